"""Curve fits without derivatives: NIST's certified regressions and other residual models, as CUTEst has them."""

from __future__ import annotations

import zlib

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, least_squares

from . import cutest
from .model import compiled

UNCHANGED, SMALL_RESIDUALS, OTHER_UNITS, CONSTRAINED = FORMS = (
    "unchanged",
    "residuals × 1e-4",
    "in other units",
    "with an active constraint",
)
SIGNIFICANT_CHANGE = 0.01  # Of the sum of squares, and of a parameter: descent that changes both shows a false success.


class Fit:
    """One model in one of the `FORMS`. `best` is its best known fit, which the constraint of the last form cuts off."""

    def __init__(self, name: str, form: str, best: list[float]) -> None:
        model, rng = cutest.load(name), np.random.default_rng(zlib.crc32(name.encode()))
        x, _, residuals = model.symbols()
        self._residuals, self._jacobian = compiled([x], residuals - model.cl), compiled([x], ca.jacobian(residuals, x))
        self._model, self._start = model, np.clip(model.x0, model.xl, model.xu)
        self._units, self._factor = np.ones(model.x0.size), 1e-4 if form == SMALL_RESIDUALS else 1.0
        if form == OTHER_UNITS:
            self._units, self._factor = 10 ** rng.uniform(-3, 3, model.x0.size), 10 ** rng.uniform(-4, 4)
        self._normal, self._limit, self.constraints = np.zeros(model.x0.size), 0.0, []
        if form == CONSTRAINED:
            np.divide(1, best, out=self._normal, where=np.abs(best) > 1e-9)
            self._limit = 0.98 * self._normal @ best
            self.constraints = [LinearConstraint(self._normal, -np.inf, self._limit)]
        self.p0, self.bounds = self._start / self._units, Bounds(model.xl / self._units, model.xu / self._units)
        self.calls = 0

    def residuals(self, p: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._factor * self._residuals(p * self._units).ravel()

    def sum_of_squares(self, p: np.ndarray) -> float:
        return float(np.sum(self.residuals(p) ** 2))

    def verdict(self, p: np.ndarray, claim: str) -> str:
        if claim != "success":
            return "failed"
        return "wrong" if self._can_be_improved(p * self._units) else "solved"

    def _can_be_improved(self, x: np.ndarray) -> bool:
        """By descent on exact derivatives, with the constraint as a penalty. So another local minimum is no fault."""
        model, squares = self._model, np.sum(self._residuals(x) ** 2)
        if not np.isfinite(squares) or self._normal @ x > self._limit + 1e-4:
            return True
        normal, limit = (1e5 * np.sqrt(squares) * each for each in (self._normal, self._limit))

        def penalised(p: np.ndarray) -> np.ndarray:
            return np.append(self._residuals(p), max(0.0, normal @ p - limit))

        def jacobian(p: np.ndarray) -> np.ndarray:
            return np.vstack([np.nan_to_num(self._jacobian(p)), normal if normal @ p > limit else 0 * normal])

        scales = np.maximum(np.abs(x), 1e-3 * np.abs(self._start) + 1e-12)
        settings = {"x_scale": scales, "ftol": 1e-12, "xtol": 1e-12, "gtol": None, "max_nfev": 300}
        lower = least_squares(penalised, np.clip(x, model.xl, model.xu), jacobian, (model.xl, model.xu), **settings)
        sizes = np.maximum(np.abs(lower.x), 0.1 * np.abs(self._start) + 1e-3 * np.abs(lower.x).min() + 1e-6)
        has_moved = np.any(np.abs(lower.x - x) > SIGNIFICANT_CHANGE * sizes)
        return bool(has_moved and 2 * lower.cost < (1 - SIGNIFICANT_CHANGE) * squares)
