"""Quasi-Newton matrices, built from steps s and the changes w of a gradient along them."""

from __future__ import annotations

from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dposv

from ...._core.hessian import POWELL_DAMPING, damped
from ...._core.linalg.arrays import Array, dense_identity, inner, norm_inf

MAX_DAMPED_GROWTH = 10.0  # The factor by which a damped update may enlarge the matrix.
MIN_FIRST_SCALING = 1e-2  # The least factor by which the first update scales the whole matrix.
MIN_SELF_SCALING = 0.3  # The least factor by which a later update scales the whole matrix.
SELF_SCALING_THRESHOLD = 0.1  # Later updates scale the matrix if the constraints cause more than this part of w.
MIN_SR1_COSINE = 0.1  # Between s and w - B s, for an SR1 update that adds curvature.
MIN_SR1_DETERMINANT = 1e-3  # After an SR1 update that removes curvature, relative to that after a BFGS update.


def _is_dominated_by_constraints(w: Array, constraint_part: Array | None) -> bool:
    return constraint_part is not None and norm_inf(constraint_part) > SELF_SCALING_THRESHOLD * norm_inf(w)


class HybridSR1BFGS:
    """SR1 updates wherever they keep the matrix safely positive definite, and damped BFGS elsewhere.

    SR1 preserves the earlier secant equations, so it finds a quadratic's Hessian without exact line searches. Each
    update makes a new array, so a factorisation can tell by identity that it is out of date.
    """

    def __init__(self, n: int, curvature: float | Array) -> None:
        self.is_fresh = isinstance(curvature, float)  # a multiple of I is only a guess of the scale
        self.matrix: Any = dense_identity(n, curvature) if isinstance(curvature, float) else np.diag(curvature)

    def update(self, s: Array, w: Array, constraint_part: Array | None = None) -> None:
        """`constraint_part` is the constraints' part of w. It changes with the multipliers."""
        Bs = self.matrix.dot(s)
        sBs, sw = inner(s, Bs), inner(s, w)
        if not (0 < sBs < inf and -inf < sw < inf):
            return
        if not self.is_fresh and self._is_sr1_safe(s, residual := w - Bs, sw, sBs):
            self.matrix = dger(1 / (sw - sBs), residual, residual, 1, 1, self.matrix.T).T
            return
        # Self-scaling, since BFGS corrects an overestimate of the curvature only slowly (Al-Baali). Negative
        # curvature shows the scale as well as positive does.
        if abs(sw) < sBs and (self.is_fresh or _is_dominated_by_constraints(w, constraint_part)):
            factor = max(abs(sw) / sBs, MIN_FIRST_SCALING if self.is_fresh else MIN_SELF_SCALING)
            self.matrix, Bs, sBs = factor * self.matrix, factor * Bs, factor * sBs
        if sw < POWELL_DAMPING * sBs:
            w, sw = self._damped(s, w, Bs, sw, sBs)
        B = dger(-1 / sBs, Bs, Bs, 1, 1, self.matrix.T)
        self.matrix, self.is_fresh = dger(1 / sw, w, w, 1, 1, B, 1, 1, 1).T, False

    def _is_sr1_safe(self, s: Array, residual: Array, sw: float, sBs: float) -> bool:
        if sw >= sBs:
            return sw > 1.001 * sBs and sw - sBs > MIN_SR1_COSINE * sqrt(inner(residual, residual) * inner(s, s))
        if sw <= 0:
            return False
        solved, failed = dposv(self.matrix, residual)[1:]
        # The determinant changes by this factor, and would by sw / sBs under BFGS.
        return not failed and 1 - inner(residual, solved) / (sBs - sw) > MIN_SR1_DETERMINANT * sw / sBs

    def _damped(self, s: Array, w: Array, Bs: Array, sw: float, sBs: float) -> tuple[Array, float]:
        """Powell's damping, made stronger if the update would inflate the matrix, and so the next multipliers."""
        w, sw = damped(w, Bs, sw, sBs)
        if (growth := inner(w, w) / sw / norm_inf(self.matrix.diagonal())) <= MAX_DAMPED_GROWTH:
            return w, sw
        w = Bs + sqrt(MAX_DAMPED_GROWTH / growth) * (w - Bs)
        return w, inner(s, w)

    def save(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def load(self, saved: dict[str, Any]) -> None:
        if "matrix" in saved:
            self.matrix, self.is_fresh = np.array(saved["matrix"], dtype=float, order="C"), False


class SR1:
    """Symmetric rank-one updates from zero, for terms of the Lagrangian that may be indefinite, or linear."""

    def __init__(self, n: int) -> None:
        self.matrix: Any = np.zeros((n, n))

    def update(self, s: Array, w: Array) -> None:
        residual = w - self.matrix.dot(s)
        denominator = float(residual.dot(s))
        if 1e-4 * sqrt(residual.dot(residual) * s.dot(s)) < abs(denominator) < inf:
            self.matrix = self.matrix + np.outer(residual, residual / denominator)

    def save(self) -> dict[str, Any]:
        return {"remainder": self.matrix}

    def load(self, saved: dict[str, Any]) -> None:
        self.matrix = saved.get("remainder", self.matrix)
