"""The scaling procedure: at the start, and again wherever the run has left the range for which it was made."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.linalg.arrays import Array, norm_inf, row_maxima
from ..._core.point import Point, Scales
from ..problem import GuardedProblem
from .function_scaling import function_scales
from .variable_scaling import is_plainly_balanced, measure_scales

MAX_DRIFT = 1e3  # The factor by which x may grow, or a scale factor be off, before the problem is scaled again.
MAX_STEP_MISMATCH = 30.0  # The factor by which a difference's step may be off before it is taken again.


def rescaled(
    problem: GuardedProblem, point: Point, start: Point | None = None, is_thorough: bool = False
) -> tuple[GuardedProblem, Point]:
    """The problem scaled at `point`, and that point in the new units. `start` is x0, if the run has left it."""
    scales = function_scales(problem, point)
    if start is None:
        problem, point = _with_function_scales(problem, point, scales)
        if is_plainly_balanced(problem, point):
            return problem, point
    measured = measure_scales(problem, point, start or point, is_thorough)
    if measured.x is not problem.scales.x or measured.origin is not problem.scales.origin:
        return with_variable_scales(problem, point, measured)
    return (problem, point) if start is None else _with_function_scales(problem, point, scales)


def with_variable_scales(problem: GuardedProblem, point: Point, scales: Scales) -> tuple[GuardedProblem, Point]:
    """With the variables' scale factors and origins as given, and those of the functions to suit."""
    problem, point = with_scales(problem, point, scales)
    if point.difference_step:
        problem.differentiate(point)
    return _with_function_scales(problem, point, function_scales(problem, point))


def _with_function_scales(problem: GuardedProblem, point: Point, scales: Scales) -> tuple[GuardedProblem, Point]:
    """A difference needs the scale for its step, and the scale needs a difference, so this may take a few rounds."""
    for _ in range(4):
        problem, point = with_scales(problem, point, scales)
        if not point.difference_step:
            break
        mismatch = problem.differences.difference_step(problem.stencil(point)) / point.difference_step
        if 1 / MAX_STEP_MISMATCH < mismatch < MAX_STEP_MISMATCH:
            break
        problem.differentiate(point)
        scales = function_scales(problem, point)
    return problem, point


def with_scales(problem: GuardedProblem, point: Point, scales: Scales) -> tuple[GuardedProblem, Point]:
    """Nothing is evaluated again."""
    old = problem.scales
    if scales.x is old.x and scales.c is old.c and scales.f == old.f and scales.origin is old.origin:
        return problem, point
    new = problem.but(scales=scales, skipping=point)
    return new, new.adopt(point, problem)


def rescaled_if_outdated(
    problem: GuardedProblem, point: Point, start: Point, recent: Sequence[Point], has_stopped: bool
) -> tuple[GuardedProblem, Point] | None:
    """The same as `rescaled`, if that changes some scale factor by MAX_DRIFT, or a typical x by a tenth of that."""
    old, measured = problem.scales, measure_scales(problem, point, start, False, recent)
    if measured.x is not old.x or measured.origin is not old.origin:
        factors, offset = (
            _or_ones(measured.x, problem.n),
            point.user_x - (0.0 if measured.origin is None else measured.origin),
        )
        typical_change = _greatest_ratio(np.maximum(np.abs(offset), factors), problem.user_typical_x(point))
        if 10 * typical_change > MAX_DRIFT or 2 * _greatest_ratio(factors, _or_ones(old.x, problem.n)) > MAX_DRIFT:
            return with_variable_scales(problem, point, measured)
    if has_stopped:  # the gradients may then be small only because this is a solution
        return None
    scales = function_scales(problem, point)
    if _greatest_ratio(np.append(scales.f, _or_ones(scales.c, problem.m)), problem.value_scales()) > 10 * MAX_DRIFT:
        return _with_function_scales(problem, point, scales)
    return None


def _or_ones(factors: Array | None, size: int) -> Array:
    return np.ones(size) if factors is None else factors


def _greatest_ratio(one: Array, other: Array) -> float:
    return max(norm_inf(one / other), norm_inf(other / one))


def has_drifted(problem: GuardedProblem, point: Point, scaled_at: Point) -> bool:
    """Whether x has grown by MAX_DRIFT, or the objective's or a nearly active constraint's gradient by its square."""
    if point.typical_norm > MAX_DRIFT:
        return True
    now, then = np.array([point.gradient_norm]), np.array([scaled_at.gradient_norm])
    if problem.m:
        slopes = row_maxima(point.J)
        is_near = np.minimum(-point.lower, point.upper)[problem.n :] < slopes
        now, then = np.append(now, slopes[is_near]), np.append(then, row_maxima(scaled_at.J)[is_near])
    return bool(np.any((now > MAX_DRIFT**2 * np.maximum(then, 1.0)) | ((MAX_DRIFT**2 * now < then) & (now > 0))))
