"""Ranks the results of many starts, and tells their solutions apart."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.spatial import KDTree

from ..._core.linalg.arrays import Array
from ..._core.point import Scales
from ..._core.status import Status
from ..._core.user.ranking import rank

ERROR_SAFETY_FACTOR = 10  # A solution's error is taken as this multiple of what its termination test measured.


def distinct_best(results: list[OptimizeResult], separation: float, ranges: Array) -> list[OptimizeResult]:
    """The distinct solutions, best first. The best failure comes before them if it beats them all."""
    solutions = sorted((result for result in results if result.success), key=lambda result: result.fun)
    failures = sorted((result for result in results if result.status), key=_rank_of_failure)
    if not solutions:
        return failures[:1]
    better = [failure for failure in failures if _is_clearly_better(failure, solutions[0])]
    return better[:1] + _distinct(solutions, separation, ranges)


def _rank_of_failure(result: OptimizeResult) -> tuple[float, float]:
    """An unbounded run counts as feasible: its violation is small beside its x."""
    return rank(0.0 if result.status == Status.UNBOUNDED else result.constr_violation, result.fun)


def _is_clearly_better(failure: OptimizeResult, solution: OptimizeResult) -> bool:
    """Whether it is feasible, and lower by more than the solution's tolerance."""
    unit = min(1.0, 1 / Scales(*solution.state["scales"]).f)
    margin = solution.termination["tolerance"] * max(abs(solution.fun), unit)
    return failure.status != Status.INFEASIBLE and _rank_of_failure(failure) < (0.0, solution.fun - margin)


def _distinct(solutions: list[OptimizeResult], separation: float, ranges: Array) -> list[OptimizeResult]:
    """Leaves out a solution if it and an earlier, kept one are within the resolution of either."""
    points = np.array([solution.x for solution in solutions])
    resolutions = np.array([_resolution(solution, separation, ranges) for solution in solutions])
    units = np.where(resolutions.any(axis=0), np.median(resolutions, axis=0), 1.0)
    tree = KDTree(points / units)
    kept: set[int] = set()
    covered: set[int] = set()
    for index, (point, resolution) in enumerate(zip(points, resolutions, strict=True)):
        if index not in covered:
            nearby = np.array(tree.query_ball_point(point / units, max(resolution / units), p=np.inf))
            same = nearby[(np.abs(points[nearby] - point) <= resolution).all(axis=1)]
            if kept.isdisjoint(same):
                kept.add(index)
                covered.update(same)
    return [solutions[index] for index in sorted(kept)]


def _resolution(solution: OptimizeResult, separation: float, ranges: Array) -> Array:
    """For each variable, the distance within which another solution is the same one."""
    scales = Scales(*solution.state["scales"])
    scale = 1.0 if scales.x is None else scales.x
    offset = solution.x if scales.origin is None else solution.x - scales.origin
    error = ERROR_SAFETY_FACTOR * solution.termination["error"] * np.maximum(np.abs(offset), scale)
    return np.minimum(separation * scale + error, separation * ranges)
