"""What may be tried before a run ends. The loop lists them in order.

Each reads the run and the evidence, may evaluate the functions, and returns a `Restart` if it applies.
"""

from __future__ import annotations

from functools import partial
from math import isfinite

import numpy as np

from .._arrays import norm_inf
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.scaling import rows_have_drifted
from .._problem.sizes import narrowed_scales, outgrown_scales
from .._status import Stop
from .._steps import kinks
from .._steps.escape import Escape
from .._steps.protocol import NO_INTERIOR
from .._steps.redundancy import redundant_rows
from .._steps.roughness import are_confirmed, is_staircase
from .decisions import Cause, Evidence, Restart
from .endings import certificate_at, wrong_derivative
from .run import Run
from .units import fit_units, with_scales
from .verdict import FEASIBLE, Grade
from .watch import STRAINED

CLOSE = 1e-3  # a grade within which the trouble is the accuracy of the last steps, not how the problem is seen
SLIGHT = 1e-2  # a kink's departure from a smooth curve, relative to its function's change
USELESS = 0.5  # an error, relative to its function's change, with which no step of a difference would do
POINTLESS = 1e-10  # a gain, relative to the objective
MOST_FRESH_STARTS = 12
LONG_RUN = 100  # iterations


def wider_patterns(run: Run, evidence: Evidence) -> Restart | None:
    """An entry that a sparsity pattern lacks may hide behind noise or a kink, which the running check excuses."""
    problem, point, differences = evidence.problem, evidence.point, evidence.problem.differences
    if not (differences.coloured and evidence.is_final):
        return None
    if not differences.patterns_widen(point.user_x, problem.stencil(point)):
        return None
    problem.differentiate(again := problem.adopt(point, problem))
    return Restart("wider patterns", problem, again)


def wider_limits(run: Run, evidence: Evidence) -> Restart | None:
    """Rows that conflict by less than the tolerance are given that much room."""
    problem, point = evidence.problem, evidence.point
    if evidence.cause is not Cause.CONFLICT or problem.widening is not None:
        return None
    if not run.judge.is_feasible(point, in_any_units=True):
        return None
    wider = problem.but(widening=(np.maximum(-1.01 * point.excess, 0.0), np.maximum(1.01 * point.excess, 0.0)))
    return Restart("wider limits", wider, wider.adopt(point, problem))


def fewer_rows(run: Run, evidence: Evidence) -> Restart | None:
    """Equalities that repeat others are set aside. If one of them then fails, all come back for good."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if problem.aside is not None:
        if evidence.cause is not Cause.HALTED or grade is not None or point.v > FEASIBLE:
            return None
        whole = problem.but(aside=None)
        return Restart("all rows", whole, whole.adopt(point, problem))
    is_strained = grade is not None and norm_inf(grade.multipliers[problem.n :]) > STRAINED * point.slope
    if not (is_strained or evidence.cause in (Cause.STRAINED, Cause.STRUGGLING, Cause.HALTED)) or _count(
        run, "all rows"
    ):
        return None
    if (rows := redundant_rows(problem, run.solver, point)) is None:
        return None
    lean = problem.but(aside=rows)
    return Restart("fewer rows", lean, lean.adopt(point, problem))


def off_the_plateau(run: Run, evidence: Evidence) -> Restart | None:
    """An objective that is exactly flat here, and was far lower and sloped at x0, has returned a mark of failure."""
    problem, point, first = evidence.problem, evidence.point, run.restarts[0]
    if evidence.grade is None or point.slope or problem.resolution.undefined is not None:
        return None
    value = point.f / problem.scales.f
    if not (first.point.slope and value > run.start_f + abs(run.start_f)) or is_staircase(problem, point):
        return None
    wary = first.problem.but(resolution=problem.resolution._replace(undefined=value))
    return _restart("plateau", wary, wary.adopt(first.point, first.problem))


def narrower_sizes(run: Run, evidence: Evidence) -> Restart | None:
    """Variables that have hardly moved may have a far origin, and so a size far below their magnitude."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if not (evidence.is_final or evidence.cause is Cause.SHORT_FIRST_STEP) or not run.options.scaling:
        return None
    if grade is not None and grade.is_polished:
        return None
    insists = evidence.is_final and (grade is None or not grade.variation)
    scales = narrowed_scales(problem, point, run.first, run.start_x, run.start_f, insists)
    return None if scales is None else Restart("narrower sizes", *with_scales(problem, point, scales))


def new_resolution(run: Run, evidence: Evidence) -> Restart | None:
    """The functions' errors are much larger than was allowed for or, this close to the answer, much smaller."""
    problem, point = evidence.problem, evidence.point
    if not _may_be_rough(run, evidence):
        return None
    old, found = problem.resolution, evidence.roughness
    scales, known = problem.value_scales(), problem.errors()
    # Planes cannot follow the kinks of an equality, so slight ones, as an integrator leaves, count as errors.
    is_error = np.append(False, problem.equal[problem.n :]) & (found.kinks < SLIGHT * found.changes)
    seen = found.errors + found.kinks * is_error
    seen = np.where(seen < USELESS * found.changes, seen, known)
    least = known / (2 if run.has_gained_since("new resolution", point) else 8)
    has_shrunk = (seen < least) & np.where(seen > 0, found.kind != "jumps", old.kind == "noise" and evidence.is_final)
    if not np.any(has_shrunk | (seen > 3 * known)):
        return None
    errors = np.where(has_shrunk, seen, np.maximum(seen, known))
    resolution = old._replace(
        central=True,
        given_steps=False,
        errors=errors / scales,
        changes=found.changes / scales,
        roughness=float(np.max(errors / np.maximum(found.changes, errors))),
        kind=found.kind if seen.any() else old.kind,
    )
    coarser = problem.but(resolution=resolution)
    return _restart("new resolution", coarser, coarser.adopt(point, problem), refit=run.options.scaling)


def _may_be_rough(run: Run, evidence: Evidence) -> bool:
    """Whether a measure is worth its calls."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if evidence.cause is Cause.PASSED:
        return _has_doubtful_slopes(run, evidence)
    if run.is_proven(evidence):
        return False
    if evidence.cause is Cause.CONFLICT:
        return any(function.jac is None for function in problem.model.functions)
    if evidence.cause is Cause.HALTED and grade is not None and grade.ratio <= CLOSE:
        is_forward = point.stride and not problem.resolution.central
        return _has_doubtful_slopes(run, evidence) if is_forward or run.is_answer(evidence) else True
    return evidence.cause in (Cause.HALTED, Cause.STRUGGLING, Cause.SLOW)


def _has_doubtful_slopes(run: Run, evidence: Evidence) -> bool:
    """Differences that are exactly zero prove nothing. Nor do those of noise, which at a corner may pass by luck."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if not point.stride or grade is None:
        return False
    if problem.resolution.errors is not None:  # they may have shrunk with the objective
        return run.has_gained_since("new resolution", point) or abs(point.f) < 0.1 * abs(run.first.f)
    if grade.variation and point.g.all():
        return False
    return is_staircase(problem, point) or not are_confirmed(problem, point, 100 * grade.variation)


def along_the_kinks(run: Run, evidence: Evidence) -> Restart | None:
    """At a kink no one gradient shows the way, but those of nearby points together do."""
    problem, point, halt = evidence.problem, evidence.point, evidence.halt
    if evidence.cause not in (Cause.HALTED, Cause.STRUGGLING, Cause.SLOW) or not _may_be_rough(run, evidence):
        return None
    if halt is not None and (halt.reason == NO_INTERIOR or halt.mixture is not None):
        return None
    if problem.n > kinks.MOST_VARIABLES or not isfinite(point.f) or point.v > kinks.FARTHEST:
        return None
    if problem.resolution.roughness > kinks.ROUGHEST:
        return None
    if not (evidence.roughness.kinks.any() and run.has_gained_since("kinks", point)) or wrong_derivative(
        problem, point
    ):
        return None
    forward = problem.but(resolution=problem.resolution._replace(central=False, given_steps=False))
    phase = partial(kinks.follow_kinks, run.judge.trail, 0.0 if evidence.grade is None else evidence.grade.variation)
    return Restart("kinks", forward, forward.adopt(point, problem), run.memory.save(), phase)


def finer_differences(run: Run, evidence: Evidence) -> Restart | None:
    """Central differences, with steps of our own, where the error of the present ones could matter."""
    problem, point, grade, old = evidence.problem, evidence.point, evidence.grade, evidence.problem.resolution
    if not point.stride or (old.central and not (old.given_steps and problem.differences.has_given_steps)):
        return None
    if not (evidence.is_final or (evidence.cause is Cause.STRAINED and run.solver.is_degenerate and point.v <= 1e-10)):
        return None
    if run.is_proven(evidence) or (grade is not None and run.is_answer(evidence) and _is_fine_enough(run, grade)):
        return None
    finer = problem.but(resolution=old._replace(central=True, given_steps=False))
    finer.differentiate(again := finer.adopt(point, problem))
    return Restart("finer differences", finer, again, run.memory.save())


def _is_fine_enough(run: Run, grade: Grade) -> bool:
    """Whether the differences' errors are too small to have made the answer, and finer ones would gain little."""
    point, curvature = grade.point, max(grade.reference, 100 * grade.variation)
    error = point.blur + curvature * point.stride ** (1 + run.problem.resolution.central) / 2  # at the very worst
    if error > 10 * run.judge.tolerance * grade.reference:
        return False
    return grade.is_polished or (grade.variation > 0 and grade.error**2 <= POINTLESS * curvature * abs(point.f))


def new_units(run: Run, evidence: Evidence) -> Restart | None:
    """The run has left the range for which its units were chosen."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if evidence.cause is Cause.DRIFTED:
        return _restart("drift", problem, point, refit=run.options.scaling, resurvey=point.size > 1e4)
    if grade is None or not run.options.scaling or not run.is_answer(evidence):
        return None
    if (x_scales := outgrown_scales(problem, point, bool(grade.variation))) is not None:
        return Restart("smaller sizes", *with_scales(problem, point, problem.scales._replace(x=x_scales)))
    if problem.scales.c is not None and point.v and rows_have_drifted(problem, point, run.first):
        return _restart("drift", problem, point, refit=True)
    return None


def way_down_nearby(run: Run, evidence: Evidence) -> Restart | None:
    """A maximum or a saddle passes the test too. So, on weaker evidence, may any point."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if grade is None or not run.is_answer(evidence):
        return None
    escape, is_far = Escape(problem, run.solver, point, grade.multipliers), False
    try:
        better = escape.stretch(run.first, 10 * run.judge.tolerance * grade.reference)
        is_far = better is not None
        if better is None and (not run.judge.passes(grade) or problem.resolution.roughness):
            better = escape.downhill(
                run.judge.trail, run.judge.tolerance * grade.reference + run.judge.noise(grade) - problem.noise
            )
        if better is None and not run.memory.hessian.is_convex_at(point, grade.multipliers):
            better = escape.descend(run.judge.trail, thorough=run.nit == 0)
    except Stop:  # the budget ends during probes that only a resumed run, close to its answer, may do without
        if run.warm is None:
            raise
        return None
    if better is None or not _is_new_low(run, better):
        return None
    return _restart("way down", problem, better, refit=run.options.scaling, resurvey=is_far)


def _is_new_low(run: Run, point: Point) -> bool:
    """A run that climbs back from each way down would otherwise go round for ever."""
    earlier = [each.point.f / each.problem.scales.f for each in run.restarts if each.reason == "way down"]
    return all(point.f / run.problem.scales.f < f - 1e-10 * abs(f) for f in earlier)


def less_violation_nearby(run: Run, evidence: Evidence) -> Restart | None:
    """The violation may be at a maximum or a saddle, or the run may have left a feasible point behind."""
    problem, point, best = evidence.problem, evidence.point, evidence.problem.best
    if evidence.cause is not Cause.CONFLICT and _may_start_afresh(run, evidence):
        return None
    if (found := certificate_at(run, evidence)) is None or _count(run, "less violation") >= MOST_FRESH_STARTS:
        return None
    escape = Escape(problem, run.solver, point, *found)
    if (better := escape.stretch(run.first, 1e-4 * point.v)) is not None:
        return _restart("less violation", problem, better, refit=run.options.scaling, resurvey=True)
    if problem.model.functions and not (evidence.halt and evidence.halt.is_minimum):  # linear rows have no saddles
        better = escape.descend((), thorough=True)
    better = better or (best if best is not None and run.is_feasible(best) else None)
    if better is None or better is point:
        return None
    restart = _restart("less violation", problem, better, refit=run.options.scaling)
    there, here = restart.problem.adopt(point, problem).v, restart.point.v
    barred = restart.problem.but(ceiling=(here + there) / 2) if there > here else restart.problem  # bars the way back
    return Restart(restart.reason, barred, barred.adopt(restart.point, restart.problem))


def fresh_models(run: Run, evidence: Evidence) -> Restart | None:
    """Drops what the method has learnt. Exact Hessians give way to a quasi-Newton model, or back, since each crawls
    where the other does not. The limited-memory model is no match for them, so the sparse path keeps them."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if evidence.cause is Cause.STRUGGLING:
        reason, resurvey = "struggling", point.size > 1e4
    elif _may_start_afresh(run, evidence):
        reason, resurvey = "halt", (grade is None or grade.ratio > CLOSE) and not problem.resolution.roughness
    else:
        return None
    other = problem.but(trusts_hessians=problem.trusts_hessians ^ (not problem.model.sparse))
    restart = _restart(reason, other, other.adopt(point, problem), refit=run.options.scaling, resurvey=resurvey)
    restart.fallback = evidence if grade is not None and run.is_answer(evidence) else None
    return restart


def _may_start_afresh(run: Run, evidence: Evidence) -> bool:
    """After a halt it may, for as long as that pays. An answer is tested so only after a long way down a valley."""
    grade = evidence.grade
    if evidence.cause is not Cause.HALTED or run.is_proven(evidence) or _count(run, "halt") >= MOST_FRESH_STARTS:
        return False
    if grade is not None and run.is_answer(evidence) and not (grade.variation and run.nit > LONG_RUN):
        return False
    return run.has_gained_since("halt", evidence.point)


def _count(run: Run, reason: str) -> int:
    return sum(restart.reason == reason for restart in run.restarts)


def _restart(reason: str, problem: Problem, point: Point, refit: bool = False, resurvey: bool = False) -> Restart:
    if point.stride and point.stride != problem.differences.stride(problem.stencil(point)):
        problem.differentiate(point)
    return Restart(reason, *(fit_units(problem, point, resurvey) if refit else (problem, point)))
