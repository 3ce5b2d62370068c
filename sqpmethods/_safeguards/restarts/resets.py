"""Starts the method afresh, with the problem scaled again at the present point."""

from __future__ import annotations

from ..events import Event, Reason, Restart, Trigger
from ..run import GuardedRun
from .measurements import restart_in_new_units

MAX_RESETS = 12  # The most restarts for one reason, if each has brought a gain.


def reset_method(run: GuardedRun, event: Event) -> Restart | None:
    """Resets the method's state.

    Exact Hessians give way to a quasi-Newton matrix, or back, since each can crawl where the other does not. L-BFGS is
    no match for them, so the sparse path keeps them.
    """
    problem = event.problem
    if event.trigger is Trigger.METHOD_STOPPED and not may_reset(run):
        return None
    other = problem.but(uses_exact_hessians=problem.user.sparse or not problem.uses_exact_hessians)
    point = other.adopt(event.point, problem)
    return restart_in_new_units(run, Reason.SPOILT_MODEL, other, point)


def may_reset(run: GuardedRun) -> bool:
    """After the method has stopped it may, for as long as that pays."""
    return run.count(Reason.SPOILT_MODEL) < MAX_RESETS and not run.fruitless(Reason.SPOILT_MODEL)
