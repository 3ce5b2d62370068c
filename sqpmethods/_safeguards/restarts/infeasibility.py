"""At a stationary point of the violation: looks for less violation, and failing that reports the infeasibility."""

from __future__ import annotations

from contextlib import suppress
from math import inf, sqrt

from ..._core.linalg.arrays import Array, norm_1, norm_inf
from ..._core.method import ExitReason
from ..._core.output import messages
from ..._core.penalty import least_violation_step
from ..._core.point import Point
from ..._core.run import INTERIOR_POINT, Finish
from ..._core.status import Status
from ..._methods.common.kkt_error import INFEASIBILITY_TOLERANCE, is_least_violation, with_bound_multipliers
from ..diagnostics.iis import find_iis
from ..diagnostics.least_violation import minimise_unscaled_violation
from ..events import Event, Reason, Restart, Trigger
from ..examination.exploration import doubtful_directions
from ..examination.neighbourhood import Neighbourhood
from ..examination.reduced_model import Measurement, NotMeasurable
from ..examination.searches import Search
from ..problem import GuardedProblem
from ..run import GuardedRun
from .measurements import restart_in_new_units
from .resets import MAX_RESETS, may_reset

MIN_VIOLATION_GAIN = 1e-4  # The share of the violation that a move must remove, to refute a stationary point.
HIDDEN_SLOPE_FACTOR = 10.0  # The slope of the violation that a method cannot follow, over the root of its errors.
MAX_HIDDEN_GAIN = 0.05  # The most of the violation that such a slope may seem to remove.


def leave_stationary_violation(run: GuardedRun, event: Event) -> Restart | None:
    """The violation may be at a maximum or a saddle, or the run may have left a feasible point behind."""
    problem, point, best = event.problem, event.point, event.problem.best
    if event.trigger is Trigger.METHOD_STOPPED and may_reset(run):
        return None
    if (found := _certificate(run, event)) is None or run.count(Reason.LESS_VIOLATION) >= MAX_RESETS:
        return None
    near = Neighbourhood(problem, run.solver, point, found[0], point.typical_x, 0.0, found[1])
    search = Search(near, MIN_VIOLATION_GAIN * point.v)
    if better := search.along_flat_variables((), point.x)[0]:
        return restart_in_new_units(run, Reason.LESS_VIOLATION, problem, better)
    if problem.user.functions and not (event.method_exit and event.method_exit.is_minimum):
        with suppress(NotMeasurable):
            model = Measurement(near).sample(doubtful_directions(near, (), inf))
            better = Search(near, INFEASIBILITY_TOLERANCE * point.v).along_curvature(model)
    if better is None and best is not None and best is not point and run.is_feasible(best):
        better = best
    if better is None:
        return None
    return _restart_away_from(run, event, problem, better)


def _restart_away_from(run: GuardedRun, event: Event, problem: GuardedProblem, better: Point) -> Restart:
    restart = restart_in_new_units(run, Reason.LESS_VIOLATION, problem, better)
    left = restart.problem.adopt(event.point, event.problem).v
    if left > restart.point.v:  # a cap on the violation bars the way back
        restart.max_violation = (restart.point.v + left) / 2
    return restart


def finish_infeasible(run: GuardedRun, event: Event) -> Finish | Restart | None:
    """Steps on the violation alone come first, unless the method has shown it to be least in the user's units."""
    problem, point, found = event.problem, event.point, _certificate(run, event)
    if event.kkt is not None:
        return None
    if problem.best is not None and problem.best is not point and run.is_feasible(problem.best):
        return found and Finish(Status.STALLED, messages.stalled("the run keeps leaving the feasible region for good"))
    if not problem.may_call_objective(point) and run.tests.is_feasible(point):
        return Finish(Status.STALLED, messages.stalled(messages.EXIT_REASONS[ExitReason.NO_INTERIOR]))
    if found is None or problem.scales.c is not None:
        even, least, certificate = minimise_unscaled_violation(problem, run.solver, point)
        is_lower = norm_1(even.user_violation(least)) < (1 - MIN_VIOLATION_GAIN) * norm_1(problem.user_violation(point))
        # A method that weighs the constraints otherwise comes back, and so does the interior-point phase.
        comes_back = run.fruitless(Reason.LESS_VIOLATION) or (run.phase == INTERIOR_POINT and 2 * least.v > point.v)
        if certificate is not None and (is_lower or found is None) and not run.is_feasible(least):
            problem, point, found = even, least, (with_bound_multipliers(least, certificate), 1)
        elif is_lower and not comes_back:
            return (
                _restart_away_from(run, event, even, least) if run.count(Reason.LESS_VIOLATION) < MAX_RESETS else None
            )
    if found is None:
        return None
    conflict, violations = find_iis(problem, point, found[0]), problem.user_violation(point)
    message = messages.infeasible(norm_1(violations), norm_inf(violations), found[1], conflict)
    return Finish(Status.INFEASIBLE, message, problem, point, conflict=conflict)


def _certificate(run: GuardedRun, event: Event) -> tuple[Array, int] | None:
    """Multipliers which show that the violation is stationary, and the norm in which it is."""
    problem, point, method_exit = event.problem, event.point, event.method_exit
    if method_exit is None or event.kkt is not None:
        return None
    if event.trigger is Trigger.LOCALLY_INFEASIBLE and method_exit.certificate is not None:
        return with_bound_multipliers(point, method_exit.certificate), method_exit.norm
    step = least_violation_step(problem, run.solver, point, point.typical_norm)
    # Errors in the values hide slopes of about their square root.
    hidden = HIDDEN_SLOPE_FACTOR * sqrt(norm_1(problem.constraint_errors(point))) / (point.v or inf)
    if step is None or not is_least_violation(
        problem, point, step.y, MIN_VIOLATION_GAIN + min(hidden, MAX_HIDDEN_GAIN)
    ):
        return None
    return with_bound_multipliers(point, step.y), 1
