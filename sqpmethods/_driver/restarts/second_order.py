"""Remedies that look for a better point: by probes nearby, or by the method itself with nothing learnt."""

from __future__ import annotations

from ..._diagnostics.negative_curvature import Escape
from ..._scaled.point import Point
from ..._scaled.rescale import FAR, refitted
from ..events import Cause, Evidence, Restart
from ..finish import certificate_at
from ..progress import VERY_LONG
from ..state import Run
from ..termination import CLOSE

MOST_FRESH_STARTS = 12
WORTH_A_STRETCH = 1e-4  # the share of the violation that a far move of one variable must remove
NEW_LOW = 1e-10  # relative to an earlier one: more than its rounding


def way_down_nearby(run: Run, evidence: Evidence) -> Restart | None:
    """A maximum or a saddle passes the test too. So, on weaker evidence, may any point."""
    problem, point, grade, judge = evidence.problem, evidence.point, evidence.grade, run.judge
    assert grade is not None
    escape, margin = Escape(problem, run.solver, point, grade.multipliers), judge.tolerance * grade.reference
    better = far = escape.stretch(run.first, 10 * margin)
    if better is None and (evidence.cause is not Cause.PASSED or problem.resolution.roughness):
        better = escape.downhill(judge.trail, margin + judge.noise(grade) - problem.noise)
    if better is None and not (hessian := run.memory.hessian).is_convex_at(point, grade.multipliers):
        better = escape.descend(judge.trail, run.nit == 0, hessian.bent_down(point, grade.multipliers))
    if better is None or not _is_new_low(run, better):
        return None
    return Restart("way down", *refitted(problem, better, run.options.scaling, resurvey=far is not None))


def _is_new_low(run: Run, point: Point) -> bool:
    """A run that climbs back from each way down would otherwise go round for ever."""
    earlier = [each.point.f / each.problem.scales.f for each in run.restarts if each.reason == "way down"]
    return all(point.f / run.problem.scales.f < f - NEW_LOW * abs(f) for f in earlier)


def less_violation_nearby(run: Run, evidence: Evidence) -> Restart | None:
    """The violation may be at a maximum or a saddle, or the run may have left a feasible point behind."""
    problem, point, best, scaling = evidence.problem, evidence.point, evidence.problem.best, run.options.scaling
    if evidence.cause is Cause.HALTED and _may_start_afresh(run, evidence):
        return None
    if (found := certificate_at(run, evidence)) is None or run.count("less violation") >= MOST_FRESH_STARTS:
        return None
    escape = Escape(problem, run.solver, point, *found)
    if (better := escape.stretch(run.first, WORTH_A_STRETCH * point.v)) is not None:
        return Restart("less violation", *refitted(problem, better, scaling, resurvey=True))
    if problem.model.functions and not (evidence.halt and evidence.halt.is_minimum):  # linear rows have no saddles
        better = escape.descend((), thorough=True)
    better = better or (best if best is not None and run.is_feasible(best) else None)
    if better is None or better is point:
        return None
    fitted, better = refitted(problem, better, scaling)
    left = fitted.adopt(point, problem).v
    barred = fitted.but(ceiling=(better.v + left) / 2) if left > better.v else fitted  # bars the way back
    return Restart("less violation", barred, barred.adopt(better, fitted))


def fresh_models(run: Run, evidence: Evidence) -> Restart | None:
    """Drops what the method has learnt. Exact Hessians give way to a quasi-Newton model, or back, since each crawls
    where the other does not. The limited-memory model is no match for them, so the sparse path keeps them."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if evidence.cause is Cause.STRUGGLING:
        reason, resurvey = "struggling", point.size > FAR
    elif _may_start_afresh(run, evidence):
        reason, resurvey = "halt", (grade is None or grade.ratio > CLOSE) and not problem.resolution.roughness
    else:
        return None
    other = problem.but(trusts_hessians=problem.trusts_hessians ^ (not problem.model.sparse))
    return Restart(reason, *refitted(other, other.adopt(point, problem), run.options.scaling, resurvey))


def _may_start_afresh(run: Run, evidence: Evidence) -> bool:
    """After a halt it may, for as long as that pays. An answer is tested so only after a long way down a valley."""
    grade = evidence.grade
    if grade is not None and evidence.cause is Cause.ACCEPTABLE and not (grade.variation and run.nit > VERY_LONG):
        return False
    return run.count("halt") < MOST_FRESH_STARTS and run.has_gained_since("halt", evidence.point)
