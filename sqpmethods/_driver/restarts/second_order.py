"""Remedies that look for a better point: by probes nearby, or by the method itself with nothing learnt."""

from __future__ import annotations

from ..._diagnostics.negative_curvature import Escape
from ..._scaled.point import Point
from ..._scaled.rescale import FAR, refitted
from ..events import Event, Reason, Restart, Trigger
from ..finish import certificate_at
from ..progress import VERY_LONG
from ..state import Run
from ..termination import CLOSE

MOST_FRESH_STARTS = 12
WORTH_A_STRETCH = 1e-4  # the share of the violation that a far move of one variable must remove
NEW_LOW = 1e-10  # relative to an earlier one: more than its rounding


def follow_descent_direction(run: Run, event: Event) -> Restart | None:
    """A maximum or a saddle passes the test too. So, on weaker evidence, may any point."""
    problem, point, grade, judge = event.problem, event.point, event.grade, run.judge
    assert grade is not None
    escape, margin = Escape(problem, run.solver, point, grade.multipliers), judge.tolerance * grade.reference
    better = far = escape.stretch(run.first, 10 * margin)
    if better is None and (event.trigger is not Trigger.PASSED or problem.accuracy.roughness):
        better = escape.downhill(judge.trail, margin + judge.noise(grade) - problem.noise)
    if better is None and not (hessian := run.method_state.hessian).is_convex_at(point, grade.multipliers):
        better = escape.descend(
            judge.trail, run.nit == 0, hessian.negative_curvature_direction(point, grade.multipliers)
        )
    if better is None or not _is_new_low(run, better):
        return None
    return Restart(Reason.DESCENT_DIRECTION, *refitted(problem, better, run.options.scaling, resurvey=far is not None))


def _is_new_low(run: Run, point: Point) -> bool:
    """A run that climbs back from each way down would otherwise go round for ever."""
    earlier = [each.point.f / each.problem.scales.f for each in run.restarts if each.reason == Reason.DESCENT_DIRECTION]
    return all(point.f / run.problem.scales.f < f - NEW_LOW * abs(f) for f in earlier)


def leave_stationary_violation(run: Run, event: Event) -> Restart | None:
    """The violation may be at a maximum or a saddle, or the run may have left a feasible point behind."""
    problem, point, best, scaling = event.problem, event.point, event.problem.best, run.options.scaling
    if event.trigger is Trigger.METHOD_STOPPED and _may_start_afresh(run, event):
        return None
    if (found := certificate_at(run, event)) is None or run.count(Reason.LESS_VIOLATION) >= MOST_FRESH_STARTS:
        return None
    escape = Escape(problem, run.solver, point, *found)
    if (better := escape.stretch(run.first, WORTH_A_STRETCH * point.v)) is not None:
        return Restart(Reason.LESS_VIOLATION, *refitted(problem, better, scaling, resurvey=True))
    if problem.user.functions and not (
        event.method_exit and event.method_exit.is_minimum
    ):  # linear rows have no saddles
        better = escape.descend((), thorough=True)
    better = better or (best if best is not None and run.is_feasible(best) else None)
    if better is None or better is point:
        return None
    fitted, better = refitted(problem, better, scaling)
    left = fitted.adopt(point, problem).v
    barred = fitted.but(max_violation=(better.v + left) / 2) if left > better.v else fitted  # bars the way back
    return Restart(Reason.LESS_VIOLATION, barred, barred.adopt(better, fitted))


def reset_method(run: Run, event: Event) -> Restart | None:
    """Drops what the method has learnt. Exact Hessians give way to a quasi-Newton model, or back, since each crawls
    where the other does not. The limited-memory model is no match for them, so the sparse path keeps them."""
    problem, point, grade = event.problem, event.point, event.grade
    if event.trigger is Trigger.POOR_MODEL:
        reason, resurvey = Reason.POOR_MODEL, point.typical_norm > FAR
    elif _may_start_afresh(run, event):
        reason, resurvey = (
            Reason.METHOD_STOPPED,
            (grade is None or grade.ratio > CLOSE) and not problem.accuracy.roughness,
        )
    else:
        return None
    other = problem.but(uses_exact_hessians=problem.uses_exact_hessians ^ (not problem.user.sparse))
    return Restart(reason, *refitted(other, other.adopt(point, problem), run.options.scaling, resurvey))


def _may_start_afresh(run: Run, event: Event) -> bool:
    """After a halt it may, for as long as that pays. An answer is tested so only after a long way down a valley."""
    grade = event.grade
    if grade is not None and event.trigger is Trigger.ACCEPTABLE and not (grade.variation and run.nit > VERY_LONG):
        return False
    return run.count(Reason.METHOD_STOPPED) < MOST_FRESH_STARTS and run.has_gained_since(
        Reason.METHOD_STOPPED, event.point
    )
