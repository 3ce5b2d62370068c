"""Sets a problem up in good units: at the start, and again wherever those turn out to be wrong."""

from __future__ import annotations

from .function_scaling import fit_function_scales
from .measure_scales import survey
from .point import Point, Scales
from .problem import ScaledProblem
from .variable_scaling import (
    is_far_from_origin,
    looks_misjudged,
    narrowed_scales,
    widened_to_bounds,
    without_false_largeness,
    without_false_smallness,
)

FAR = 1e4  # a distance from the origin, in the present units, at which they are surveyed anew
STALE = 30.0  # the factor by which the right step must differ from the one taken, for a difference to be taken again


def first_units(problem: ScaledProblem, point: Point) -> tuple[ScaledProblem, Point]:
    """At x0, where a variable at zero shows nothing of its size, and a steep one may have a far origin."""
    problem, point = _fit_functions(problem, point)
    for correct in (without_false_largeness, widened_to_bounds) if 0.0 in point.offset.tolist() else ():
        if (x_scales := correct(problem, point)) is not problem.scales.x:
            problem, point = with_scales(problem, point, problem.scales._replace(x=x_scales))
    is_misjudged = looks_misjudged(problem, point)
    if is_misjudged or is_far_from_origin(problem, point):
        scales = narrowed_scales(problem, point, point, point.user_x, point.f / problem.scales.f)
        if scales is not None:
            return _fit_units(*with_scales(problem, point, scales))
    x_scales = survey(problem, point) if is_misjudged else without_false_smallness(problem, point)
    if x_scales is problem.scales.x:
        return problem, point
    return with_scales(problem, point, problem.scales._replace(x=x_scales))


def refitted(
    problem: ScaledProblem, point: Point, scaling: bool, resurvey: bool = False
) -> tuple[ScaledProblem, Point]:
    """For a new start at `point`: with differences at the present resolution and, if allowed, in fresh units."""
    if point.difference_step and point.difference_step != problem.differences.difference_step(problem.stencil(point)):
        problem.differentiate(point)
    return _fit_units(problem, point, resurvey) if scaling else (problem, point)


def _fit_units(problem: ScaledProblem, point: Point, resurvey: bool = False) -> tuple[ScaledProblem, Point]:
    """Scales the functions to their slopes at `point`, and the variables too if they seem to need it."""
    problem, point = _fit_functions(problem, point)
    if not (resurvey or looks_misjudged(problem, point)):
        return problem, point
    return with_scales(problem, point, problem.scales._replace(x=survey(problem, point)))


def with_scales(problem: ScaledProblem, point: Point, scales: Scales) -> tuple[ScaledProblem, Point]:
    """With the variables' scales and origins as given, and those of the functions to suit."""
    problem, point = _rescaled(problem, point, scales)
    if point.difference_step:
        problem.differentiate(point)
    return _fit_functions(problem, point)


def _fit_functions(problem: ScaledProblem, point: Point) -> tuple[ScaledProblem, Point]:
    """A difference needs the scale for its step, and the scale needs a difference, so this may take a few rounds."""
    for _ in range(4):
        problem, point = _rescaled(problem, point, fit_function_scales(problem, point))
        if (
            not point.difference_step
            or 1 / STALE < problem.differences.difference_step(problem.stencil(point)) / point.difference_step < STALE
        ):
            break
        problem.differentiate(point)
    return problem, point


def _rescaled(problem: ScaledProblem, point: Point, scales: Scales) -> tuple[ScaledProblem, Point]:
    """Nothing is evaluated again."""
    old = problem.scales
    if scales.x is old.x and scales.c is old.c and scales.f == old.f and scales.origin is old.origin:
        return problem, point
    new = problem.but(scales=scales, skipping=point)
    return new, new.adopt(point, problem)
