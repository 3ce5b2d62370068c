"""Compares the user's derivatives with finite differences, allowing for the errors of the differences themselves."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._core.differences.formulas import partials_along_axes
from ..._core.linalg.arrays import EPS, Array, dense
from ..._core.user.functions import Function
from ..._large.user_problem import SparseAwareProblem

ENTRY_KEYS = ("constraint", "order", "row", "column", "given", "estimated")
DERIVATIVE_TOLERANCE = 1e-4  # The relative error that an entry of a given derivative may have.
CHECK_STEPS = (1e-3, 1e-4, 1e-5, 1e-6)  # The central-difference steps that are tried, relative to a magnitude.
MAGNITUDE_RATIO = 1e-4  # Of one magnitude that is tried to the one before, so that its steps go on where those ended.
CANCELLATION_ALLOWANCE = 100  # The number of rounding errors that a computed function value may hold.
TRUNCATION_SAFETY_FACTOR = 10  # An estimate's error is taken as this multiple of its change from the previous step.


def wrong_entries(user: SparseAwareProblem, x: Array, orders: tuple[int, ...], columns: Array) -> list[dict[str, Any]]:
    """The entries in these columns of the given derivatives that disagree with finite differences at x.

    No generator may call the user's code, since it would turn their StopIteration into a RuntimeError.
    """
    owners: list[tuple[int | str, Function]] = [("objective", user.objective)]
    owners += [(i, block.body) for i, block in enumerate(user.blocks) if isinstance(block.body, Function)]
    return [
        dict(zip(ENTRY_KEYS, (owner, *entry), strict=True))
        for owner, function in owners
        if function.jac is not None and function.size
        for entry in _wrong_entries_of(user, function, x, orders, columns)
    ]


def _wrong_entries_of(
    user: SparseAwareProblem, function: Function, x: Array, orders: tuple[int, ...], columns: Array
) -> list[tuple[int, int, int, float, float]]:
    is_objective = function is user.objective
    # No weight of a constraint is one, and no two are equal, so that a Hessian that misuses them is wrong.
    weights = np.ones(1) if is_objective else 2 + np.cos(np.arange(function.size)) / 2

    def values(at: Array) -> Array:
        key = at.tobytes()
        if is_objective:
            return np.atleast_1d(user.guarded_objective(at, key))
        if key not in function.values:  # as in a solve, so that one run of a model with state serves all constraints
            user.constraint_values(at, key)
        return function.value(at, key)

    def jacobian(at: Array) -> Any:
        return function.derivative(at, at.tobytes()).reshape(function.size, user.n)

    def gradient(at: Array) -> Array:
        return weights @ jacobian(at) if np.isfinite(values(at)[0]) else np.full(user.n, np.nan)

    if is_objective and np.isnan(values(x)[0]):
        return []
    comparisons = [(1, values, jacobian(x), function.precision)]
    if 2 in orders and callable(function.hess):  # before any difference, since `hess` may read what `jac` has left
        comparisons.append((2, gradient, function.hessian(x, weights), EPS))
    return [
        (order, *entry)
        for order, differenced, matrix, precision in comparisons
        for entry in _disagreements(user, differenced, matrix, x, columns, precision)
    ]


def _disagreements(
    user: SparseAwareProblem, values: Callable[[Array], Array], matrix: Any, x: Array, columns: Array, precision: float
) -> list[tuple[int, int, float, float]]:
    """The row, column, given value and estimate of each wrong entry of `matrix`, the supposed Jacobian of `values`.

    An entry is wrong if no step confirms it, and it differs from the best estimate by more than that estimate's error.
    """
    base, entries = values(x), []
    is_operator = isinstance(matrix, LinearOperator)
    terms = np.abs(matrix @ x) if is_operator else abs(matrix) @ np.abs(x)  # their rounding can hide a derivative
    relative_error = CANCELLATION_ALLOWANCE * precision

    def sample(points: Any) -> Array:
        return np.array([values(at) for at in points])

    for j in columns.tolist():
        if not (room := user.xu[j] - user.xl[j]):
            continue
        axis = np.eye(1, user.n, j).ravel()
        given = matrix @ axis if is_operator else dense(matrix[:, [j]]).ravel()
        given_size = np.abs(given)
        best, best_error, is_confirmed = np.zeros_like(base), np.inf, np.zeros_like(base, bool)
        for magnitude in _magnitudes_to_try(x[j]):
            previous = np.inf
            for step in np.multiply(magnitude, CHECK_STEPS):
                (estimate,) = partials_along_axes(user, sample, base, x, np.array([j]), step * axis, central=True)
                rounding = relative_error * np.abs(base) / min(step, room / 4)
                tolerance = np.where(rounding <= given_size, DERIVATIVE_TOLERANCE * given_size, 0.0)
                is_confirmed |= np.abs(estimate - given) <= tolerance
                hidden = np.where(estimate, 0.0, relative_error * terms / step)
                error = TRUNCATION_SAFETY_FACTOR * np.abs(estimate - previous) + rounding + hidden
                best, best_error = np.where(error < best_error, estimate, best), np.fmin(error, best_error)
                previous = estimate
                if is_confirmed.all():
                    break
            is_wrong = ~is_confirmed & ~(np.abs(given - best) <= best_error + DERIVATIVE_TOLERANCE * np.abs(best))
            if not is_wrong.any():
                break
        entries += [(i, j, given.item(i), best.item(i)) for i in np.flatnonzero(is_wrong).tolist()]
    return entries


def _magnitudes_to_try(value: float) -> Iterable[float]:
    """A variable's value may say little about its typical magnitude, and zero says nothing."""
    if size := abs(value):
        return size, MAGNITUDE_RATIO * size, max(1.0, size / max(CHECK_STEPS))
    return MAGNITUDE_RATIO ** np.arange(4)
