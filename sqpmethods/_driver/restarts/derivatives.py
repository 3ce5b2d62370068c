"""Remedies for derivatives that cannot be trusted: those of rough functions, and coarse or incomplete differences."""

from __future__ import annotations

from functools import partial
from math import isfinite

import numpy as np

from ..._auxiliary import proximal_bundle as kinks
from ..._diagnostics.noise import are_confirmed, is_staircase
from ..._linalg.arrays import norm_inf
from ..._scaled.rescale import refitted
from ..._sqp.protocol import NO_INTERIOR
from ..events import Cause, Evidence, Restart
from ..progress import MET
from ..state import Run
from ..termination import CLOSE, Grade

SLIGHT = 1e-2  # a kink's departure from a smooth curve, relative to its function's change
USELESS = 0.5  # an error, relative to its function's change, with which no step of a difference would do
POINTLESS = 1e-10  # a gain, relative to the objective
SHRUNK = 0.1  # of the objective since its errors were measured, after which they are measured again
CURVATURE = 100  # over the sizes, relative to the slope's variation over a hundredth of them
PRESSED = 1e3  # times its error, for a slope to hold its variable on a bound beyond doubt


def wider_patterns(run: Run, evidence: Evidence) -> Restart | None:
    """An entry that a sparsity pattern lacks may hide behind noise or a kink, which the running check excuses."""
    problem, point, differences = evidence.problem, evidence.point, evidence.problem.differences
    if not (differences.coloured and differences.patterns_widen(point.user_x, problem.stencil(point))):
        return None
    problem.differentiate(again := problem.adopt(point, problem))
    return Restart("wider patterns", problem, again)


def off_the_plateau(run: Run, evidence: Evidence) -> Restart | None:
    """An objective that is exactly flat here, and was far lower and sloped at x0, has returned a mark of failure."""
    problem, point, first = evidence.problem, evidence.point, run.restarts[0]
    if evidence.grade is None or point.slope or problem.resolution.undefined is not None:
        return None
    value = point.f / problem.scales.f
    if not (first.point.slope and value > run.start_f + abs(run.start_f)) or is_staircase(problem, point):
        return None
    wary = first.problem.but(resolution=problem.resolution._replace(undefined=value))
    return Restart("plateau", *refitted(wary, wary.adopt(first.point, first.problem), scaling=False))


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
    return Restart("new resolution", *refitted(coarser, coarser.adopt(point, problem), run.options.scaling))


def _may_be_rough(run: Run, evidence: Evidence) -> bool:
    """Whether a measure is worth its calls."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if evidence.cause is Cause.CONFLICT:
        return any(function.jac is None for function in problem.model.functions)
    if grade is None or (evidence.cause is not Cause.PASSED and grade.ratio > CLOSE):
        return True
    if evidence.cause is Cause.HALTED and not (point.stride and not problem.resolution.central):
        return True  # there are no finer differences to try first
    return _has_doubtful_slopes(run, grade)


def _has_doubtful_slopes(run: Run, grade: Grade) -> bool:
    """Differences that are exactly zero prove nothing. Nor do those of noise, which at a corner may pass by luck."""
    problem, point = run.problem, grade.point
    if not point.stride:
        return False
    if problem.resolution.errors is not None:  # they may have shrunk with the objective
        return run.has_gained_since("new resolution", point) or abs(point.f) < SHRUNK * abs(run.first.f)
    if grade.variation and point.g.all():
        return False
    last = next((other for other in reversed(run.judge.trail) if other.key != point.key), None)
    return is_staircase(problem, point) or not are_confirmed(problem, point, last, CURVATURE * grade.variation)


def along_the_kinks(run: Run, evidence: Evidence) -> Restart | None:
    """At a kink no one gradient shows the way, but those of nearby points together do."""
    problem, point, halt = evidence.problem, evidence.point, evidence.halt
    if not _may_be_rough(run, evidence):
        return None
    if halt is not None and (halt.reason == NO_INTERIOR or halt.mixture is not None):
        return None
    if problem.n > kinks.MOST_VARIABLES or not isfinite(point.f) or point.v > kinks.FARTHEST:
        return None
    if problem.resolution.roughness > kinks.ROUGHEST:
        return None
    if not (evidence.roughness.kinks.any() and run.has_gained_since("kinks", point)):
        return None
    forward = problem.but(resolution=problem.resolution._replace(central=False, given_steps=False))
    phase = partial(kinks.follow_kinks, run.judge.trail, 0.0 if evidence.grade is None else evidence.grade.variation)
    return Restart("kinks", forward, forward.adopt(point, problem), run.memory.save(), phase)


def finer_differences(run: Run, evidence: Evidence) -> Restart | None:
    """Central differences, with steps of our own, where the error of the present ones could matter."""
    problem, point, grade, old = evidence.problem, evidence.point, evidence.grade, evidence.problem.resolution
    if not point.stride or (old.central and not (old.given_steps and problem.differences.has_given_steps)):
        return None
    if evidence.cause is Cause.STRAINED and not (run.solver.is_degenerate and point.v <= MET):
        return None
    if grade is not None and evidence.cause is not Cause.HALTED and _is_fine_enough(run, grade):
        return None
    finer = problem.but(resolution=old._replace(central=True, given_steps=False))
    finer.differentiate(again := finer.adopt(point, problem))
    return Restart("finer differences", finer, again, run.memory.save())


def _is_fine_enough(run: Run, grade: Grade) -> bool:
    """Whether the differences' errors are too small to have made the answer, and finer ones would gain little."""
    point, curvature = grade.point, max(grade.reference, CURVATURE * grade.variation)
    error = point.blur + curvature * point.stride ** (1 + run.problem.resolution.central) / 2  # at the very worst
    if not (grade.error or norm_inf(grade.multipliers[run.problem.n :])) and np.abs(point.g).min() > PRESSED * error:
        return True  # every variable presses on a bound
    if error > 10 * run.judge.tolerance * grade.reference:
        return False
    return grade.is_polished or (grade.variation > 0 and grade.error**2 <= POINTLESS * curvature * abs(point.f))
