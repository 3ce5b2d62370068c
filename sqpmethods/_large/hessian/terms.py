"""The functions' sparse Hessians in scaled units: given, differenced, or formed from an operator's products."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import isfinite
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._core.linalg.arrays import Array, scaled, with_data
from ..._core.point import Point
from ..._core.user.functions import Function
from ..differences.hessian import NotSparse, SparseCurvature
from ..problem import LargeProblem
from ..user_problem import SparseAwareProblem, refuse_dense_hessian

MAX_SEPARATE_HESSIANS = 3  # More constraints than this share one search for their pattern, and one set of differences.


def detect_hessian_sparsity(problem: LargeProblem, functions: list[Function]) -> None:
    """On the sparse path, looks for the patterns of the Hessians that are not given. That costs calls of `jac`."""
    user, point = problem.user, problem.best
    if not user.sparse or user.defers_hessians or point is None:
        return
    unknown = [each for each in functions if each.curvature is None and _may_difference_hessian(problem, each)]
    if user.objective in unknown:
        unknown.remove(user.objective)
        _find_pattern(problem, point, [user.objective])
    # The objective is called before the constraints at every new point, so separate searches would multiply its calls.
    groups = [unknown] if len(unknown) > MAX_SEPARATE_HESSIANS else [[function] for function in unknown]
    while groups:
        group = groups.pop()
        if not _find_pattern(problem, point, group) and len(group) > 1:
            groups += [group[: len(group) // 2], group[len(group) // 2 :]]


def _find_pattern(problem: LargeProblem, point: Point, functions: list[Function]) -> bool:
    curvature = SparseCurvature(problem.user, functions)
    is_sparse = curvature.find_pattern(point.user_x, problem.user_typical_x(point))
    for function in functions:
        function.curvature = curvature if is_sparse else False
    return is_sparse


def _may_difference_hessian(problem: LargeProblem, function: Function) -> bool:
    if callable(function.hess) or function.jac is None or (function.hess is None and not problem.differences.detects):
        return False
    return problem.best is not None and (function is not problem.user.objective or isfinite(problem.best.f))


def has_hessian(problem: LargeProblem, function: Function) -> bool:
    """Whether the Hessian is given, or can be formed from what `detect_hessian_sparsity` found."""
    if not problem.user.sparse:
        return function.hess is not None
    if callable(function.hess):
        return function.curvature is not False
    return bool(function.curvature) and _may_difference_hessian(problem, function)


def describe_hessians(user: SparseAwareProblem) -> list[dict[str, Any]]:
    """The patterns that were found, as a result lists them."""
    if not user.sparse:
        return []
    found: dict[SparseCurvature, list[int]] = {user.objective.curvature: []} if user.objective.curvature else {}
    for index, block in enumerate(user.blocks):
        if curvature := getattr(block.body, "curvature", None):
            found.setdefault(curvature, []).append(index)
    return [
        {
            "constraints": indices,
            "nonzeros": curvature.colouring.pattern.nnz,
            "colours": curvature.colouring.count,
            "hessian": True,
            "given": False,
            "widenings": curvature.revisions,
        }
        for curvature, indices in found.items()
    ]


def sparse_hessian_terms(
    problem: LargeProblem, point: Point, weight: float, y: Array, functions: Iterable[Function]
) -> Iterator[Any]:
    """The terms that `functions` add to the Hessian of weight * f + y @ c.

    A function whose Hessian proves to be dense adds none, and its `curvature` becomes False.
    """
    scales = problem.scales
    for function in functions:
        term = (
            _direct_term(problem, point, function, problem.weights_of(function, weight, y))
            if function.curvature is None
            else None
        )
        if function.curvature and function is function.curvature.functions[0]:
            weights = np.concatenate([problem.weights_of(member, weight, y) for member in function.curvature.functions])
            term = _coloured_term(problem, point, function.curvature, weights)
        if term is not None:
            yield scaled(term, scales.x, scales.x)


def _direct_term(problem: LargeProblem, point: Point, function: Function, weights: Array) -> Any:
    """From `hess`. An operator gives None, and gets a pattern."""
    x = point.user_x
    if not np.count_nonzero(weights):
        if not function.nhev and sp.issparse(term := function.hessian(x, weights + 1)):
            return with_data(term, np.zeros(term.data.size))  # its pattern, for the one symbolic factorisation
        return None
    term = function.hessian(x, weights)
    if isinstance(term, LinearOperator):
        _find_pattern(problem, point, [function])
        return None
    refuse_dense_hessian(function, term)
    return term


def _coloured_term(problem: LargeProblem, point: Point, curvature: SparseCurvature, weights: Array) -> Any:
    if not np.count_nonzero(weights):
        return curvature.zeros()
    try:
        return curvature.hessian(point.user_x, problem.user_typical_x(point), weights)
    except NotSparse:
        for function in curvature.functions:
            function.curvature = False
        return None
