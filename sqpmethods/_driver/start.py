"""The first decision of a run: where, and in which units, the method begins."""

from __future__ import annotations

from math import isfinite

import numpy as np

from .._diagnostics.iis import crossed_bounds
from .._linalg.arrays import dense, is_finite, norm_1
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._scaled.rescale import rescaled
from .._status import Status
from .events import Finish, Reason, Restart
from .output import messages
from .state import Run


def start(run: Run) -> Restart | Finish:
    user, problem, warm = run.user, run.problem, run.warm
    user.budget.enforce()
    if not isfinite(norm_1(user.x0)):
        return Finish(Status.EVALUATION_ERROR, messages.undefined("x0 holds NaN or inf"))
    point = problem.evaluate(problem.scaled_x(user.x0 if warm is None else warm.x))
    if conflict := crossed_bounds(user):
        return Finish(Status.INFEASIBLE, messages.crossed_bounds(conflict), problem, point, conflict=conflict)
    if (fault := _undefined_value(problem, point) or _undefined_derivative(problem, point)) is not None:
        return Finish(Status.EVALUATION_ERROR, fault)
    if warm is not None and (saved_state := warm.saved_state(run.method.name, problem, point)) is not None:
        return Restart(Reason.START, problem, point, saved_state)
    if run.options.scaling:
        problem, point = rescaled(problem, point)
    return Restart(Reason.START, problem, point)


def _undefined_value(problem: ScaledProblem, point: Point) -> str | None:
    if point.v < np.inf and (isfinite(point.f) or not problem.may_call_objective(point)):
        return None
    user = problem.user
    culprits = (f for f in user.functions if not is_finite(f.value(point.user_x, point.key)))
    name = next(culprits, user.objective).name.format("fun") if user.functions or point.v < np.inf else "A"
    return messages.undefined(f"{name} is NaN or infinite at x0")


def _undefined_derivative(problem: ScaledProblem, point: Point) -> str | None:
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
