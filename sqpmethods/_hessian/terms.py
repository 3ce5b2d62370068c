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
from .._scaled.problem import ScaledProblem
from .._user.functions import Function
from .._user.problem import UserProblem


def detect_hessian_sparsity(problem: ScaledProblem, function: Function) -> None:
    """On the sparse path, looks once for the pattern of a Hessian that is not given. That costs calls of `jac`."""
    user, point = problem.user, problem.best
    if user.sparse and function.curvature is None and _may_difference_hessian(problem, function):
        assert point is not None
        function.curvature = find_curvature(user, function, point.user_x, problem.user_typical_x(point)) or False


def _may_difference_hessian(problem: ScaledProblem, function: Function) -> bool:
    if callable(function.hess) or function.jac is None or (function.hess is None and not problem.differences.detects):
        return False
    return problem.best is not None and (function is not problem.user.objective or isfinite(problem.best.f))


def has_hessian(problem: ScaledProblem, function: Function) -> bool:
    """Whether the Hessian is given, or can be formed from what `detect_hessian_sparsity` found."""
    if not problem.user.sparse:
        return function.hess is not None
    if callable(function.hess):
        return function.curvature is not False
    return bool(function.curvature) and _may_difference_hessian(problem, function)


def describe_hessians(user: UserProblem) -> list[dict[str, Any]]:
    """The patterns that were found, as a result lists them."""
    if not user.sparse:
        return []
    owners = [([], user.objective), *(([i], block.body) for i, block in enumerate(user.blocks))]
    found = [(indices, body.curvature.colouring) for indices, body in owners if getattr(body, "curvature", None)]
    shared = {"hessian": True, "given": False, "widenings": 0}
    return [{"constraints": i, "nonzeros": each.pattern.nnz, "colours": each.count, **shared} for i, each in found]


def hessian_terms(
    problem: ScaledProblem, point: Point, weight: float, y: Array, functions: Iterable[Function]
) -> Iterator[Any]:
    """The terms that `functions` add to the Hessian of weight * f + y @ c."""
    user, scales = problem.user, problem.scales
    weights = y if scales.c is None else y * scales.c
    for function in functions:
        own = np.array([weight * scales.f]) if function is problem.user.objective else weights[function.rows]
        if not np.count_nonzero(own):
            if user.sparse and function.curvature:
                yield function.curvature.zeros()
            elif user.sparse and not function.nhev and sp.issparse(term := function.hessian(point.user_x, own + 1)):
                yield with_data(term, np.zeros(term.data.size))  # its pattern, for the one symbolic factorisation
            continue
        if function.curvature is None:
            given = callable(function.hess)
            term = function.hessian(point.user_x, own) if given else _differenced_hessian(problem, function, point, own)
            if isinstance(term, LinearOperator) and user.sparse:
                function.curvature = (
                    find_curvature(user, function, point.user_x, problem.user_typical_x(point)) or False
                )
            elif isinstance(term, LinearOperator):
                term = np.asarray(term @ np.eye(problem.n), dtype=float)
        if function.curvature is False:
            continue
        if function.curvature:
            term = function.curvature.hessian(point.user_x, problem.user_typical_x(point), own)
        yield term if scales.x is None else scaled(term, scales.x, scales.x)


def _differenced_hessian(problem: ScaledProblem, function: Function, point: Point, weights: Array) -> Array:
    user, x = problem.user, point.user_x

    def gradient(at: Array) -> Array:
        key = at.tobytes()
        if function is not user.objective:
            return weights @ function.derivative(at, key)
        allowed = user.keep_feasible is None or user.may_call_objective(user.constraints(at, key))
        return weights * function.derivative(at, key) if allowed else np.full(problem.n, nan)

    central, movable = function.hess == "3-point", (user.xl < user.xu).nonzero()[0]
    steps = EPS ** (1 / 3 if central else 1 / 2) * problem.user_typical_x(point)
    hessian = np.zeros((problem.n, problem.n))
    hessian[movable] = problem.differences.slopes(
        lambda points: np.array([gradient(at) for at in points]).reshape(-1, problem.n),
        gradient(x), x, movable, steps, central,
    )  # fmt: skip
    function.nhev += 1
    hessian = np.where(np.isfinite(hessian), hessian, np.nan_to_num(hessian.T, posinf=0.0, neginf=0.0))
    return 0.5 * (hessian + hessian.T)
