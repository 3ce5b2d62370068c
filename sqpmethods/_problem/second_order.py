"""The user's Hessians in scaled units, given or differenced."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import nan
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._arrays import EPS, Array, scaled
from .functions import Function
from .point import Point
from .problem import Problem


def _scaled_operator(operator: LinearOperator, scales: Array) -> LinearOperator:
    return LinearOperator(operator.shape, lambda p: scales * (operator @ (scales * p)), dtype=float)


def hessian_terms(
    problem: Problem, point: Point, weight: float, y: Array, functions: Iterable[Function]
) -> Iterator[Any]:
    """The terms that `functions` add to the Hessian of weight * f + y @ c, as matrices or operators."""
    scales = problem.scales
    weights = y if scales.c is None else y * scales.c
    for function in functions:
        own = np.array([weight * scales.f]) if function is problem.model.objective else weights[function.rows]
        if not np.count_nonzero(own):
            continue
        if callable(function.hess):
            term = function.hessian(point.user_x, own)
        else:
            term = _differenced_hessian(problem, function, point, own)
        if isinstance(term, LinearOperator) and not problem.model.sparse:
            term = np.asarray(term @ np.eye(problem.n), dtype=float)
        if scales.x is None:
            yield term
        elif isinstance(term, LinearOperator):
            yield _scaled_operator(term, scales.x)
        else:
            yield scaled(term, scales.x, scales.x)


def _differenced_hessian(problem: Problem, function: Function, point: Point, weights: Array) -> Array:
    model, x = problem.model, point.user_x

    def gradient(at: Array) -> Array:
        key = at.tobytes()
        if function is not model.objective:
            return weights @ function.derivative(at, key)
        allowed = model.kept is None or model.admits(model.constraints(at, key))
        return weights * function.derivative(at, key) if allowed else np.full(problem.n, nan)

    central, movable = function.hess == "3-point", (model.xl < model.xu).nonzero()[0]
    steps = EPS ** (1 / 3 if central else 1 / 2) * problem.user_sizes(point)
    hessian = np.zeros((problem.n, problem.n))
    hessian[movable] = problem.differences.slopes(
        lambda points: np.array([gradient(at) for at in points]).reshape(-1, problem.n),
        gradient(x), x, movable, steps, central,
    )  # fmt: skip
    function.nhev += 1
    hessian = np.where(np.isfinite(hessian), hessian, np.nan_to_num(hessian.T, posinf=0.0, neginf=0.0))
    return 0.5 * (hessian + hessian.T)
