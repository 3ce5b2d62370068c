"""Evaluates the first point, and says what is wrong with it if no method can begin there."""

from __future__ import annotations

from math import isfinite

import numpy as np

from .linalg.arrays import Array, dense, is_finite, norm_1
from .output import messages
from .output.conflict import crossed_sides
from .point import Point
from .problem import Problem
from .run import Finish
from .status import Status


def first_point(problem: Problem, user_x: Array) -> Point | Finish:
    """The point with its derivatives."""
    user = problem.user
    user.budget.enforce()
    if not isfinite(norm_1(user.x0)):
        return Finish(Status.EVALUATION_ERROR, messages.undefined("x0 holds NaN or inf"))
    point = problem.evaluate(problem.scaled_x(user_x))
    if conflict := crossed_sides(user):
        return Finish(Status.INFEASIBLE, messages.crossed_bounds(conflict), problem, point, conflict=conflict)
    if (fault := _undefined_value(problem, point) or _undefined_derivative(problem, point)) is not None:
        return Finish(Status.EVALUATION_ERROR, fault)
    return point


def _undefined_value(problem: Problem, point: Point) -> str | None:
    if point.v < np.inf and (isfinite(point.f) or not problem.may_call_objective(point)):
        return None
    user = problem.user
    culprits = (f for f in user.functions if not is_finite(f.value(point.user_x, point.key)))
    name = next(culprits, user.objective).name.format("fun") if user.functions or point.v < np.inf else "A"
    return messages.undefined(f"{name} is NaN or infinite at x0")


def _undefined_derivative(problem: Problem, point: Point) -> str | None:
    if problem.differentiate(point):
        return None
    user = problem.user
    culprits = (f for f in user.functions if not is_finite(dense(point.J[f.rows].sum(axis=1))))
    function = next(culprits, user.objective)
    if function.jac is not None:
        return messages.undefined(f"{function.name.format('jac')} is NaN or infinite at x0")
    if function is user.objective and problem.keep_feasible is not None:
        return messages.NO_ROOM_TO_DIFFERENCE
    name = function.name.format("fun")
    return messages.undefined(f"{name} is NaN or infinite on every side of x0, so it cannot be differenced")
