"""The ways in which a run ends once no remedy applies."""

from __future__ import annotations

from math import isfinite

import numpy as np

from .._diagnostics.iis import find_iis
from .._differences.check import wrong_entries
from .._linalg.arrays import Array, norm_inf, pseudorandom_vector
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import is_least_violation, with_bound_multipliers
from .._sqp.penalty import least_violation_step
from .._sqp.protocol import ExitReason
from .._status import Status
from .events import Event, Finish, Trigger
from .output import messages
from .state import Run
from .termination import ACCEPTABLE

MOST_CHECKED = 30  # columns of the derivatives
HUGE = 1e6  # an objective that is this large and never changes marks a failure; a small one, a search for feasibility
BESIDE = 1e-3  # relative to the sizes: far enough to be off a kink


def success(run: Run, event: Event) -> Finish:
    problem, point, grade, judge = event.problem, event.point, event.grade, run.judge
    assert grade is not None
    f = point.f / problem.scales.f
    if not judge.steepest and f >= HUGE and not np.all(problem.xl == problem.xu):
        return Finish(Status.STALLED, messages.plateau(f))
    if (
        event.trigger is Trigger.NONSMOOTH_STATIONARY
        and event.method_exit
        and (aggregate := event.method_exit.aggregate)
    ):
        message = messages.success(aggregate.error, aggregate.tolerance, messages.KINK)
        return Finish(Status.SUCCESS, message, problem, point, aggregate.multipliers)
    if event.trigger is not Trigger.PASSED:
        tolerance = judge.last_resort(grade)
        remark = messages.limited(problem.accuracy.kind, judge.noise(grade) / problem.scales.f)
        point = _lowest_beside(problem, point)
    else:
        was_asked = run.options.ftol is not None or run.options.gtol is not None
        tolerance, remark = judge.tolerance, messages.UNPOLISHED if was_asked and not grade.is_polished else ""
    return Finish(Status.SUCCESS, messages.success(grade.ratio, tolerance, remark), problem, point, grade.multipliers)


def _lowest_beside(problem: ScaledProblem, point: Point) -> Point:
    """An acceptable grade places the answer only so finely. Within that, a point that is better in every way serves."""
    best = problem.best
    if best is None or best.J is None or not (best.f < point.f and best.v <= point.v):
        return point
    return best if norm_inf((best.x - point.x) / point.typical_x) <= ACCEPTABLE else point


def infeasibility(run: Run, event: Event) -> Finish | None:
    problem, point = event.problem, event.point
    if (found := certificate_at(run, event)) is None:
        return None
    if problem.best is not None and problem.best is not point and run.is_feasible(problem.best):
        return Finish(Status.STALLED, messages.stalled("the run keeps leaving the feasible region for good"))
    if not problem.may_call_objective(point) and run.judge.is_feasible(point, in_any_units=True):
        return Finish(Status.STALLED, messages.stalled(messages.EXIT_REASONS[ExitReason.NO_INTERIOR]))
    conflict = find_iis(problem, point, found[0])
    message = messages.infeasible(norm_inf(problem.user_violation(point)), conflict)
    return Finish(Status.INFEASIBLE, message, problem, point, conflict=conflict)


def certificate_at(run: Run, event: Event) -> tuple[Array, int] | None:
    """Multipliers which show that the violation is stationary, and the norm in which it is."""
    problem, point, method_exit = event.problem, event.point, event.method_exit
    if method_exit is None or event.grade is not None:
        return None
    if event.trigger is Trigger.LOCALLY_INFEASIBLE and method_exit.certificate is not None:
        return with_bound_multipliers(point, method_exit.certificate), method_exit.norm
    step = least_violation_step(problem, run.solver, point, point.typical_norm)
    is_least = step is not None and is_least_violation(problem, point, step.y, ACCEPTABLE)
    return (with_bound_multipliers(point, step.y), 1) if step is not None and is_least else None


def stall(run: Run, event: Event) -> Finish:
    """Says what was found in the way, if anything was."""
    problem, point, grade, method_exit = event.problem, event.point, event.grade, event.method_exit
    assert method_exit is not None
    user, is_admitted = problem.user, isfinite(point.f) and isfinite(run.start_f)
    if (
        user.constraints_first
        and user.functions
        and is_admitted
        and user.rows_read_the_objective(point.user_x, run.start_x)
    ):
        return Finish(Status.STALLED, messages.KEEPS_STATE)
    if (wrong := _wrong_derivative(problem, point)) is not None:
        return Finish(Status.STALLED, wrong)
    if grade is None:
        figure = f"the constraints are still violated by {norm_inf(problem.user_violation(point)):.3g}"
    elif run.judge.is_drowned(grade):
        figure = "the objective changes too little for its errors"
    else:
        figure = messages.against(grade.ratio, run.judge.last_resort(grade))
    advice, found = messages.SMOOTHNESS, event.roughness
    if (errors := np.maximum(problem.errors(), found.errors) / problem.value_scales()).any():
        advice = messages.rough(problem.accuracy.kind or found.kind, errors.item(0), norm_inf(errors[1:]))
    elif found.cliff or problem.accuracy.undefined is not None:
        advice = messages.cliff(problem.accuracy.undefined or found.cliff / problem.scales.f)
    elif found.kinks.any():
        advice = messages.KINKED
    return Finish(
        Status.STALLED, messages.stalled(f"{messages.EXIT_REASONS[method_exit.reason]}, and {figure}", advice)
    )


def _wrong_derivative(problem: ScaledProblem, point: Point) -> str | None:
    """A message, if a given derivative disagrees with differences just beside the point, which may be on a kink."""
    if len(problem.differences.functions) > len(problem.user.functions):
        return None
    near = problem.locate(point.x + BESIDE * pseudorandom_vector(problem.n, 0) * point.typical_x)
    x = near.user_x if problem.may_call_objective(near) else point.user_x
    columns = np.unique(np.linspace(0, problem.n - 1, MOST_CHECKED).astype(int))
    wrong = next(wrong_entries(problem.user, x, (1,), columns), None)
    return None if wrong is None else messages.wrong_derivative(wrong, problem.user)
