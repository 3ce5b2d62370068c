"""Verdicts on a solver's answer, from the returned point alone: no multiplier of the solver's is trusted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .model import Model, compiled

JUDGED_VIOLATION = 1e-5  # The violation allowed, relative to max(1, |bound|).
JUDGED_ERROR = 1e-4  # The relative gap to the best known objective, or the relative KKT error, that is allowed.
MISLEADING_ERROR = 1e-2  # With a larger violation or error, a claim of success is false.
JUDGED_ACTIVE_DISTANCE = 1e-4  # A constraint this close to its bound may have a multiplier.
LARGEST_KKT_CHECK = 3000  # A problem with more variables is judged by its best known value alone.


@dataclass(frozen=True)
class Point:
    """Every finite bound of a variable or a constraint, as `excess <= 0`, with its gradient in `normals`."""

    f: float
    excess: np.ndarray
    gradient: np.ndarray
    normals: sp.csr_array

    @property
    def violation(self) -> float:
        return float(self.excess.max(initial=0.0))

    def stationarity(self) -> float:
        """How far the gradient is from the cone of the active constraints' normals."""
        return _distance_to_cone(
            self.gradient, _unit_rows(self.normals[self.excess >= -JUDGED_ACTIVE_DISTANCE], shortest=1e-8)
        )

    def is_least_violation(self) -> bool:
        """Whether no direction lowers one violation without raising another, to first order."""
        normals = _unit_rows(self.normals, shortest=1.0)
        gradient = normals.T @ (self.excess > JUDGED_VIOLATION)
        return (
            self.violation > JUDGED_VIOLATION
            and _distance_to_cone(gradient, normals[self.excess >= -JUDGED_ACTIVE_DISTANCE]) <= 1e-3
        )


def _unit_rows(rows: sp.csr_array, shortest: float) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(1 / np.maximum(shortest, abs(rows).sum(axis=1))) @ rows)


def _distance_to_cone(vector: np.ndarray, rows: sp.csr_array) -> float:
    """The least 1-norm of vector + rows.T @ w over w >= 0, relative to max(1, that of vector)."""
    if vector.size > LARGEST_KKT_CHECK or not (np.isfinite(vector).all() and np.isfinite(rows.data).all()):
        return np.inf
    vector = vector / max(1.0, np.abs(vector).sum())
    count, identity = rows.shape[0], sp.eye_array(vector.size)
    cost = np.append(np.full(count, 1e-12), np.ones(2 * vector.size))
    matrix, distance = sp.hstack([rows.T, identity, -identity]), float(np.abs(vector).sum())
    # Any weights give an upper bound, and each of these settings breaks down on some problem.
    for method, presolve in (("highs-ds", False), ("highs-ds", True), ("highs-ipm", False)):
        fit = linprog(cost, A_eq=matrix, b_eq=-vector, method=method, options={"presolve": presolve, "time_limit": 10})
        if fit.success:
            distance = min(distance, float(np.abs(vector + rows.T @ np.maximum(fit.x[:count], 0)).sum()))
        if distance <= JUDGED_ERROR:
            break
    return distance


def inspector(model: Model) -> Callable[[np.ndarray], Point]:
    """A function that evaluates the model and its exact derivatives at a point."""
    symbol, objective, rows = model.symbols()
    gradient = compiled([symbol], ca.gradient(objective, symbol))
    jacobian = compiled([symbol], ca.jacobian(ca.vertcat(symbol, rows), symbol), sparse=True)
    limits = np.concatenate([model.xl, model.cl, model.xu, model.cu])
    finite = np.isfinite(limits)
    signs, limits = np.repeat([-1.0, 1.0], limits.size // 2)[finite], limits[finite]

    def inspect(x: np.ndarray) -> Point:
        f, c = (value.full().ravel() for value in model.graph(x))
        excess = signs * (np.concatenate([x, c, x, c])[finite] - limits) / np.maximum(1.0, np.abs(limits))
        upward = jacobian(x)
        normals = sp.csr_array(sp.vstack([-upward, upward]))[finite]
        return Point(f.item(), np.nan_to_num(excess, nan=np.inf), gradient(x).ravel(), normals)

    return inspect


def claim(success: bool, infeasible: bool) -> str:
    if success:
        return "success"
    return "infeasible" if infeasible else "failure"


def verdict(point: Point, claim: str, best: float | None) -> str:
    """Holds a `claim` (success, infeasible or failure) against the point.

    solved: feasible, and as low as the best known value or a KKT point
    inexact, wrong: success claimed near a solution, or far from one
    infeasible: claimed, and the point is one of least violation
    failed: anything else
    """
    if claim == "infeasible":
        return "infeasible" if point.is_least_violation() else "failed"
    if claim != "success":
        return "failed"
    gap = np.inf if best is None else (point.f - best) / max(1.0, abs(best))
    error = gap if gap <= JUDGED_ERROR else min(gap, point.stationarity())
    if point.violation <= JUDGED_VIOLATION and error <= JUDGED_ERROR:
        return "solved"
    return "inexact" if point.violation <= MISLEADING_ERROR and error <= MISLEADING_ERROR else "wrong"
