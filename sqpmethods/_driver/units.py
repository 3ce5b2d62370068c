"""Sets a problem up in good units: at the start, and again wherever those turn out to be wrong."""

from __future__ import annotations

from math import isfinite

import numpy as np

from .._arrays import Array, dense, is_finite
from .._problem.point import Point, Scales
from .._problem.problem import Problem
from .._problem.scaling import fit_function_scales, looks_misjudged, without_false_smallness
from .._problem.survey import survey
from .._status import Status, Stop
from . import messages


def first_point(problem: Problem, user_x: Array) -> Point:
    """The start, with its derivatives. Stops the run, naming the function, if any value is not finite."""
    point = problem.evaluate(problem.scaled_x(user_x))
    model, key = problem.model, point.key
    if point.v == np.inf or (problem.admits(point) and not isfinite(point.f)):
        culprits = (f for f in model.functions if not is_finite(f.value(point.user_x, key)))
        name = next(culprits, model.objective).name.format("fun") if model.functions or point.v < np.inf else "A"
        raise _undefined(f"{name} is NaN or infinite at x0")
    if not problem.differentiate(point):
        raise _undefined(_name_bad_derivative(problem, point))
    return point


def _undefined(cause: str) -> Stop:
    return Stop(Status.EVALUATION_ERROR, messages.undefined(cause))


def _name_bad_derivative(problem: Problem, point: Point) -> str:
    model = problem.model
    culprits = (f for f in model.functions if not is_finite(dense(point.J[f.rows].sum(axis=1))))
    function = next(culprits, model.objective)
    if function.jac is not None:
        return f"{function.name.format('jac')} is NaN or infinite at x0"
    if function is model.objective and problem.kept is not None:
        raise Stop(
            Status.EVALUATION_ERROR,
            "Evaluation error: fun cannot be differenced, since it is undefined nearby or the inequalities that must "
            "hold leave no interior there. Write opposite inequalities as one equality, or pass jac.",
        )
    return f"{function.name.format('fun')} is NaN or infinite on every side of x0, so it cannot be differenced"


def rescaled(problem: Problem, point: Point, scales: Scales) -> tuple[Problem, Point]:
    """The problem in other units, with its point and its best point. Nothing is evaluated again."""
    if scales.x is problem.scales.x and scales.c is problem.scales.c and scales.f == problem.scales.f:
        return problem, point
    new = Problem(problem.model, problem.differences, scales)
    new.noise = problem.noise * scales.f / problem.scales.f
    if problem.best is not None and problem.best is not point:
        new.adopt(problem.best, problem)
    return new, new.adopt(point, problem)


def fit_units(problem: Problem, point: Point, resurvey: bool = False) -> tuple[Problem, Point]:
    """Scales the functions to their slopes at `point`, and first the variables if they seem to need it."""
    problem, point = _fit_functions(problem, point)
    if resurvey or looks_misjudged(problem, point):
        return with_variable_scales(problem, point, survey(problem, point))
    if (x_scales := without_false_smallness(problem, point)) is not problem.scales.x:
        return with_variable_scales(problem, point, x_scales)
    return problem, point


def with_variable_scales(problem: Problem, point: Point, x_scales: Array | None) -> tuple[Problem, Point]:
    problem, point = rescaled(problem, point, problem.scales._replace(x=x_scales))
    if problem.differences.real:
        problem.differentiate(point)
    return _fit_functions(problem, point)


def _fit_functions(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """A difference needs the scale for its step, and the scale needs a difference, so this may take a few rounds."""
    differences = problem.differences
    for _ in range(4):
        scales = fit_function_scales(problem, point)
        if not differences.real:
            return rescaled(problem, point, scales)
        size, step, objective = abs(point.f), differences.step(), problem.model.objective
        if objective.jac is None and point.slope * step < 1e3 * objective.precision * size and size < 1e10:
            # The objective's change is lost in rounding, so assume that it is small.
            scales = scales._replace(f=problem.scales.f * 2.0 ** np.ceil(np.log2(max(1e5, 1e5 / size))))
        problem, point = rescaled(problem, point, scales)
        differences.noise = problem.differenced_error(point)
        if 1 / 30 < differences.step() / step < 30:
            break
        problem.differentiate(point)
    return rescaled(problem, point, fit_function_scales(problem, point)) if abs(point.f) > 1e4 else (problem, point)
