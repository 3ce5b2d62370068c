"""The functions' Hessians in scaled units: given, differenced, or formed from an operator's products."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import isfinite, nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._differences.hessian import find_curvature
from .._linalg.arrays import EPS, Array, scaled, with_data
from .._scaled.point import Point
from .._scaled.problem import Problem
from .._user.functions import Function
from .._user.problem import Model


def has_hessian(problem: Problem, function: Function) -> bool:
    """On the sparse path, any function with a `jac` has one if it proves sparse. That is found out once."""
    model, point = problem.model, problem.best
    if not model.sparse:
        return function.hess is not None
    if callable(function.hess):
        return function.curvature is not False
    if function.hess is None and not problem.differences.detects:
        return False
    if function.jac is None or point is None or (function is model.objective and not isfinite(point.f)):
        return False
    if function.curvature is None:
        function.curvature = find_curvature(model, function, point.user_x, problem.user_sizes(point)) or False
    return bool(function.curvature)


def describe_hessians(model: Model) -> list[dict[str, Any]]:
    """The patterns that were found, as a result lists them."""
    if not model.sparse:
        return []
    owners = [([], model.objective), *(([i], block.body) for i, block in enumerate(model.blocks))]
    found = [(indices, body.curvature.colouring) for indices, body in owners if getattr(body, "curvature", None)]
    shared = {"hessian": True, "given": False, "widenings": 0}
    return [{"constraints": i, "nonzeros": each.pattern.nnz, "colours": each.count, **shared} for i, each in found]


def hessian_terms(
    problem: Problem, point: Point, weight: float, y: Array, functions: Iterable[Function]
) -> Iterator[Any]:
    """The terms that `functions` add to the Hessian of weight * f + y @ c."""
    model, scales = problem.model, problem.scales
    weights = y if scales.c is None else y * scales.c
    for function in functions:
        own = np.array([weight * scales.f]) if function is problem.model.objective else weights[function.rows]
        if not np.count_nonzero(own):
            if model.sparse and function.curvature:
                yield function.curvature.zeros()
            elif model.sparse and not function.nhev and sp.issparse(term := function.hessian(point.user_x, own + 1)):
                yield with_data(term, np.zeros(term.data.size))  # its pattern, for the one symbolic factorisation
            continue
        if function.curvature is None:
            given = callable(function.hess)
            term = function.hessian(point.user_x, own) if given else _differenced_hessian(problem, function, point, own)
            if isinstance(term, LinearOperator) and model.sparse:
                function.curvature = find_curvature(model, function, point.user_x, problem.user_sizes(point)) or False
            elif isinstance(term, LinearOperator):
                term = np.asarray(term @ np.eye(problem.n), dtype=float)
        if function.curvature is False:
            continue
        if function.curvature:
            term = function.curvature.hessian(point.user_x, problem.user_sizes(point), own)
        yield term if scales.x is None else scaled(term, scales.x, scales.x)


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
