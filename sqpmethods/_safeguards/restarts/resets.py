"""Starts the method afresh, with the problem scaled again at the present point."""

from __future__ import annotations

from itertools import takewhile

from ..._core.point import Point
from ..._core.run import INTERIOR_POINT
from ..events import Event, Reason, Restart, Trigger
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..scaling.rescale import rescaled, rescaled_if_outdated

MAX_RESETS = 12  # The most restarts for one reason, if each has brought a gain.
RECENT_GRADIENTS = 8  # The number of latest iterates whose gradients show the variables' influence.
MAX_RESCALINGS_AT_STOP = 3  # The most restarts for the scaling alone, at points where the method has stopped.


def restart_in_new_units(
    run: GuardedRun, reason: Reason, problem: GuardedProblem, point: Point, is_thorough: bool = False
) -> Restart:
    """Without saved state, with differences at the problem's present accuracy and, if allowed, scaled at `point`."""
    if point.difference_step and point.difference_step != problem.differences.difference_step(problem.stencil(point)):
        problem.differentiate(point)
    if run.options.scaling:
        problem, point = rescaled(problem, point, run.start_in(problem), is_thorough)
    return Restart(reason, problem, point)


def rescale(run: GuardedRun, event: Event) -> Restart | None:
    """The run may have left the range for which it was scaled, or have stopped because a scale factor is far off."""
    problem, point = event.problem, event.point
    has_stopped = event.trigger is not Trigger.SCALING_OUTDATED
    reason = Reason.SCALING_AT_STOP if has_stopped else Reason.SCALING
    if not run.options.scaling or (has_stopped and _recent_rescalings_at_stop(run) >= MAX_RESCALINGS_AT_STOP):
        return None
    if event.trigger is Trigger.LOCALLY_INFEASIBLE and run.phase == INTERIOR_POINT:
        return None  # that phase has already tried a second path, and each rescaling would repeat it all
    if run.scaled_at.f != run.scaled_at.f and point.f == point.f:  # the objective had no say in the scaling
        return restart_in_new_units(run, reason, problem, point)
    if has_stopped and problem.accuracy.relative_noise:  # the measurement needs accurate gradients
        return None
    found = rescaled_if_outdated(
        problem, point, run.start_in(problem), list(run.recent.points)[-RECENT_GRADIENTS:], has_stopped
    )
    return None if found is None else Restart(reason, *found)


def _recent_rescalings_at_stop(run: GuardedRun) -> int:
    """Since the run last drifted out of range. Scales from such an excursion must not outlast it."""
    reasons = takewhile(lambda reason: reason is not Reason.SCALING, (each.reason for each in reversed(run.restarts)))
    return sum(reason is Reason.SCALING_AT_STOP for reason in reasons)


def reset_method(run: GuardedRun, event: Event) -> Restart | None:
    """Resets the method's state.

    Exact Hessians give way to a quasi-Newton matrix, or back, since each can crawl where the other does not. L-BFGS is
    no match for them, so the sparse path keeps them.
    """
    problem = event.problem
    if event.trigger is Trigger.METHOD_STOPPED and not may_reset(run, event):
        return None
    reason = Reason.POOR_MODEL if event.trigger is Trigger.POOR_MODEL else Reason.METHOD_STOPPED
    other = problem.but(uses_exact_hessians=problem.user.sparse or not problem.uses_exact_hessians)
    point = other.adopt(event.point, problem)
    return restart_in_new_units(run, reason, other, point, is_thorough=not problem.accuracy.relative_noise)


def may_reset(run: GuardedRun, event: Event) -> bool:
    """After the method has stopped it may, for as long as that pays."""
    return run.count(Reason.METHOD_STOPPED) < MAX_RESETS and run.has_gained_since(Reason.METHOD_STOPPED, event.point)
