"""Ends a run that can get no further, and says what was found in its way."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice
from math import isfinite

import numpy as np

from ..._core.linalg.arrays import norm_inf, pseudorandom_vector
from ..._core.output import messages
from ..._core.point import Point
from ..._core.run import Finish
from ..._core.status import Status, Stop
from .. import findings
from ..diagnostics.derivative_check import CHECK_STEPS, wrong_entries
from ..events import Event
from ..problem import GuardedProblem
from ..run import GuardedRun

MAX_CHECKED_COLUMNS = 30  # The most columns of the given derivatives that are compared with differences.
CHECK_OFFSET = 1e-3  # The distance at which they are compared, relative to the typical x: far enough to be off a kink.
MIN_CRAWLING_STEPS = 5  # Steps that the line search has cut short, after which a derivative is under suspicion.
WALL_DISTANCE = 1e-3  # An undefined value this near, relative to the typical x, is what stopped the run.
WALL_CALLS = 1000  # The latest calls, among which it is looked for.


def finish_stopped(run: GuardedRun, stop: Stop) -> Finish:
    """More iterations would not help a run that has crawled to their limit on a wrong derivative."""
    if stop.status is Status.ITERATION_LIMIT and run.short_steps() >= MIN_CRAWLING_STEPS:
        with suppress(Stop):  # the calls or the time may have run out too
            if (wrong := _wrong_derivative(run.problem, run.problem.best or run.scaled_at)) is not None:
                return Finish(stop.status, f"Iteration limit reached: maxiter = {run.maxiter:.0f}, and {wrong}")
    return Finish(stop.status, stop.message)


def finish_stalled(run: GuardedRun, event: Event) -> Finish:
    problem, point, user = event.problem, event.point, event.problem.user
    assert event.method_exit is not None
    may_read_objective = user.constraints_first and user.functions and isfinite(point.f) and isfinite(run.start_f)
    if may_read_objective and user.constraints_depend_on_objective_call(point.user_x, run.start_x):
        return Finish(Status.STALLED, messages.CONSTRAINTS_DEPEND_ON_OBJECTIVE_CALL)
    if (wrong := _wrong_derivative(problem, problem.best or point)) is not None:
        return Finish(Status.STALLED, f"Stalled: {wrong}")
    advice = _wall(problem, problem.best or point) or _advice(event)  # its calls may still find a better point
    reason = messages.EXIT_REASONS[event.method_exit.reason]
    return Finish(Status.STALLED, messages.stalled(f"{reason}, and {_failed_test(run, event)}", advice))


def _failed_test(run: GuardedRun, event: Event) -> str:
    """At the best point, which the run returns. The method may have stopped elsewhere."""
    problem, best = event.problem, event.problem.best or event.point
    kkt = event.kkt if best is event.point else run.error_at_best()
    if kkt is not None:
        return findings.failed_tests(kkt.ratio, run.tests.acceptable_tolerance)
    if not run.is_feasible(best) and (violation := norm_inf(problem.user_violation(best))):
        return messages.still_violated(violation)
    return findings.UNDEFINED_DERIVATIVES


def _wall(problem: GuardedProblem, point: Point) -> str | None:
    """Advice, if a function was undefined at a trial point just beside `point`."""
    reach = WALL_DISTANCE * problem.user_typical_x(point)
    for function in (problem.user.objective, *problem.user.functions):
        for key, value in islice(reversed(function.values.items()), WALL_CALLS):
            if not np.all(np.isfinite(value)) and np.all(np.abs(np.frombuffer(key) - point.user_x) <= reach):
                return findings.wall(function.name.format("fun"))
    return None


def _advice(event: Event) -> str:
    problem, found = event.problem, event.roughness
    if (errors := np.maximum(problem.errors(), found.errors) / problem.value_scales()).any():
        return findings.noise_found(problem.accuracy.kind or found.kind, errors.item(0), norm_inf(errors[1:]))
    if found.discontinuity:
        return findings.discontinuity(found.discontinuity / problem.scales.f)
    return findings.KINK_ADVICE if found.kinks.any() else messages.SMOOTHNESS_ADVICE


def _wrong_derivative(problem: GuardedProblem, point: Point) -> str | None:
    """A message, if a given derivative disagrees with differences just beside the point."""
    if len(problem.differences.functions) > len(problem.user.functions):
        return None
    near = problem.locate(point.x + CHECK_OFFSET * pseudorandom_vector(problem.n, 0) * point.typical_x)
    x = near.user_x if problem.may_call_objective(near) else point.user_x
    columns = np.unique(np.linspace(0, problem.n - 1, MAX_CHECKED_COLUMNS).astype(int))
    hidden = norm_inf(problem.errors() / problem.value_scales()) / (min(CHECK_STEPS) * problem.user_typical_x(point))
    entries = wrong_entries(problem.user, x, (1,), columns)
    wrong = [each for each in entries if abs(each["given"] - each["estimated"]) > hidden[each["column"]]]
    return findings.wrong_derivative(wrong[0], problem.user) if wrong else None
