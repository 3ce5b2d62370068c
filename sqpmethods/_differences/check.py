"""Compares the user's derivatives with differences, allowing for what the differences themselves get wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg.arrays import EPS, Array, dense
from .._user.functions import Function
from .._user.problem import UserProblem
from .jacobian import Differences

RELATIVE_ERROR = 1e-4  # that an entry may have
LENGTHS = (1e-3, 1e-4, 1e-5, 1e-6)  # of steps, relative to a variable's size


def wrong_entries(user: UserProblem, x: Array, orders: tuple[int, ...], columns: Array) -> Iterator[dict[str, Any]]:
    """The entries in these columns of the given derivatives that disagree with differences at x."""
    owners: list[tuple[int | str, Function]] = [("objective", user.objective)]
    owners += [(i, block.body) for i, block in enumerate(user.blocks) if isinstance(block.body, Function)]
    for owner, function in owners:
        if function.jac is None:
            continue
        is_objective = function is user.objective
        value = user.guarded_objective if is_objective else function.value
        if is_objective and np.isnan(value(x, x.tobytes())):
            continue

        def values(at: Array, value: Any = value) -> Array:
            return np.atleast_1d(value(at, at.tobytes()))

        def jacobian(at: Array, function: Function = function) -> Any:
            return function.derivative(at, at.tobytes()).reshape(function.size, user.n)

        for row, column, given, estimated in _disagreements(user, values, jacobian(x), x, columns, function.precision):
            yield _entry(owner, 1, row, column, given, estimated)
        if 2 in orders and callable(function.hess):
            weights = np.ones(1) if is_objective else 1 + np.sin(np.arange(function.size)) / 2
            hessian = function.hessian(x, weights)

            def gradient(at: Array, weights: Array = weights, jacobian: Any = jacobian, values: Any = values) -> Array:
                return weights @ jacobian(at) + 0 * values(at)[0]

            for row, column, given, estimated in _disagreements(user, gradient, hessian, x, columns, EPS):
                yield _entry(owner, 2, row, column, given, estimated)


def _entry(owner: int | str, order: int, row: int, column: int, given: float, estimated: float) -> dict[str, Any]:
    return {"constraint": owner, "order": order, "row": row, "column": column, "given": given, "estimated": estimated}


def _disagreements(
    user: UserProblem, values: Callable[[Array], Array], matrix: Any, x: Array, columns: Array, precision: float
) -> Iterator[tuple[int, int, float, float]]:
    """An entry is wrong if it differs from an estimate that two step lengths agree on, and no estimate supports it."""
    differences, base = Differences(user), values(x)
    for j in columns.tolist():
        if user.xl[j] == user.xu[j]:
            continue
        unit = np.arange(user.n) == j
        given = (
            np.ravel(matrix @ unit.astype(float))
            if isinstance(matrix, LinearOperator)
            else dense(matrix[:, [j]]).ravel()
        )
        best, doubt, supported = np.zeros(base.size), np.full(base.size, np.inf), np.zeros(base.size, dtype=bool)
        for size in _sizes_to_try(x[j]):
            earlier = None
            for step in size * np.array(LENGTHS):
                estimate = differences.slopes(
                    lambda points: np.array([values(at) for at in points]), base, x, np.array([j]), step * unit, True
                )[0]
                rounding = 100 * precision * np.abs(base) / min(step, (user.xu[j] - user.xl[j]) / 4)
                supported |= np.abs(estimate - given) <= RELATIVE_ERROR * np.abs(given) * (rounding <= np.abs(given))
                if earlier is not None:
                    spread = (
                        10 * np.abs(estimate - earlier)
                        + rounding
                        + np.where(estimate, 0.0, _unseen(step, matrix, x, precision))
                    )
                    best, doubt = np.where(spread < doubt, estimate, best), np.fmin(spread, doubt)
                earlier = estimate
                if supported.all():
                    break
            wrong = ~supported & ~(np.abs(given - best) <= doubt + RELATIVE_ERROR * np.abs(best))
            if not wrong.any():
                break
        for i in wrong.nonzero()[0].tolist():
            yield i, j, float(given[i]), float(best[i])


def _unseen(step: float, matrix: Any, x: Array, precision: float) -> Array:
    """The slope that rounding could hide, judging the size of a function's terms by its derivatives."""
    terms = np.abs(np.ravel(matrix @ x)) if isinstance(matrix, LinearOperator) else np.ravel(abs(matrix) @ np.abs(x))
    return 100 * precision * terms / step


def _sizes_to_try(value: float) -> tuple[float, ...]:
    """A variable's magnitude may say little about its unit, and zero says nothing."""
    return (abs(value), 1e-4 * abs(value), max(1.0, 1e3 * abs(value))) if value else (1.0, 1e-4, 1e-8, 1e-12)
