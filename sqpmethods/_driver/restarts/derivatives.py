"""Remedies for derivatives that cannot be trusted: those of rough functions, and coarse or incomplete differences."""

from __future__ import annotations

from functools import partial
from math import isfinite

import numpy as np

from ..._auxiliary import proximal_bundle as kinks
from ..._diagnostics.noise import are_confirmed, is_staircase
from ..._linalg.arrays import norm_inf
from ..._scaled.rescale import refitted
from ..._sqp.protocol import ExitReason
from ..events import Event, Reason, Restart, Trigger
from ..progress import MET
from ..state import Run
from ..termination import CLOSE, Grade

SLIGHT = 1e-2  # a kink's departure from a smooth curve, relative to its function's change
USELESS = 0.5  # an error, relative to its function's change, with which no step of a difference would do
POINTLESS = 1e-10  # a gain, relative to the objective
SHRUNK = 0.1  # of the objective since its errors were measured, after which they are measured again
CURVATURE = 100  # over the sizes, relative to the slope's variation over a hundredth of them
PRESSED = 1e3  # times its error, for a slope to hold its variable on a bound beyond doubt


def extend_sparsity_patterns(run: Run, event: Event) -> Restart | None:
    """An entry that a sparsity pattern lacks may hide behind noise or a kink, which the running check excuses."""
    problem, point, differences = event.problem, event.point, event.problem.differences
    if not (differences.coloured and differences.patterns_widen(point.user_x, problem.stencil(point))):
        return None
    problem.differentiate(again := problem.adopt(point, problem))
    return Restart(Reason.SPARSITY, problem, again)


def avoid_sentinel_value(run: Run, event: Event) -> Restart | None:
    """An objective that is exactly flat here, and was far lower and sloped at x0, has returned a mark of failure."""
    problem, point, first = event.problem, event.point, run.restarts[0]
    if event.grade is None or point.gradient_norm or problem.accuracy.undefined is not None:
        return None
    value = point.f / problem.scales.f
    if not (first.point.gradient_norm and value > run.start_f + abs(run.start_f)) or is_staircase(problem, point):
        return None
    wary = first.problem.but(accuracy=problem.accuracy._replace(undefined=value))
    return Restart(Reason.SENTINEL_VALUE, *refitted(wary, wary.adopt(first.point, first.problem), scaling=False))


def update_noise_level(run: Run, event: Event) -> Restart | None:
    """The functions' errors are much larger than was allowed for or, this close to the answer, much smaller."""
    problem, point = event.problem, event.point
    if not _may_be_rough(run, event):
        return None
    old, found = problem.accuracy, event.roughness
    scales, known = problem.value_scales(), problem.errors()
    # Planes cannot follow the kinks of an equality, so slight ones, as an integrator leaves, count as errors.
    is_error = np.append(False, problem.equal[problem.n :]) & (found.kinks < SLIGHT * found.changes)
    seen = found.errors + found.kinks * is_error
    seen = np.where(seen < USELESS * found.changes, seen, known)
    least = known / (2 if run.has_gained_since(Reason.NOISE_LEVEL, point) else 8)
    has_shrunk = (seen < least) & np.where(seen > 0, found.kind != "jumps", old.kind == "noise" and event.is_final)
    if not np.any(has_shrunk | (seen > 3 * known)):
        return None
    errors = np.where(has_shrunk, seen, np.maximum(seen, known))
    accuracy = old._replace(
        central=True,
        given_steps=False,
        errors=errors / scales,
        changes=found.changes / scales,
        roughness=float(np.max(errors / np.maximum(found.changes, errors))),
        kind=found.kind if seen.any() else old.kind,
    )
    coarser = problem.but(accuracy=accuracy)
    return Restart(Reason.NOISE_LEVEL, *refitted(coarser, coarser.adopt(point, problem), run.options.scaling))


def _may_be_rough(run: Run, event: Event) -> bool:
    """Whether a measure is worth its calls."""
    problem, point, grade = event.problem, event.point, event.grade
    if event.trigger is Trigger.LOCALLY_INFEASIBLE:
        return any(function.jac is None for function in problem.user.functions)
    if grade is None or (event.trigger is not Trigger.PASSED and grade.ratio > CLOSE):
        return True
    if event.trigger is Trigger.METHOD_STOPPED and not (point.difference_step and not problem.accuracy.central):
        return True  # there are no finer differences to try first
    return _has_doubtful_slopes(run, grade)


def _has_doubtful_slopes(run: Run, grade: Grade) -> bool:
    """Differences that are exactly zero prove nothing. Nor do those of noise, which at a corner may pass by luck."""
    problem, point = run.problem, grade.point
    if not point.difference_step:
        return False
    if problem.accuracy.errors is not None:  # they may have shrunk with the objective
        return run.has_gained_since(Reason.NOISE_LEVEL, point) or abs(point.f) < SHRUNK * abs(run.first.f)
    if grade.variation and point.g.all():
        return False
    last = next((other for other in reversed(run.judge.trail) if other.key != point.key), None)
    return is_staircase(problem, point) or not are_confirmed(problem, point, last, CURVATURE * grade.variation)


def start_bundle_method(run: Run, event: Event) -> Restart | None:
    """At a kink no one gradient shows the way, but those of nearby points together do."""
    problem, point, method_exit = event.problem, event.point, event.method_exit
    if not _may_be_rough(run, event):
        return None
    if method_exit is not None and (method_exit.reason == ExitReason.NO_INTERIOR or method_exit.aggregate is not None):
        return None
    if problem.n > kinks.MOST_VARIABLES or not isfinite(point.f) or point.v > kinks.FARTHEST:
        return None
    if problem.accuracy.roughness > kinks.ROUGHEST:
        return None
    if not (event.roughness.kinks.any() and run.has_gained_since(Reason.BUNDLE_METHOD, point)):
        return None
    forward = problem.but(accuracy=problem.accuracy._replace(central=False, given_steps=False))
    phase = partial(kinks.proximal_bundle, run.judge.trail, 0.0 if event.grade is None else event.grade.variation)
    return Restart(Reason.BUNDLE_METHOD, forward, forward.adopt(point, problem), run.method_state.save(), phase)


def use_central_differences(run: Run, event: Event) -> Restart | None:
    """Central differences, with steps of our own, where the error of the present ones could matter."""
    problem, point, grade, old = event.problem, event.point, event.grade, event.problem.accuracy
    if not point.difference_step or (old.central and not (old.given_steps and problem.differences.has_given_steps)):
        return None
    if event.trigger is Trigger.LARGE_MULTIPLIERS and not (run.solver.is_degenerate and point.v <= MET):
        return None
    if grade is not None and event.trigger is not Trigger.METHOD_STOPPED and _is_fine_enough(run, grade):
        return None
    finer = problem.but(accuracy=old._replace(central=True, given_steps=False))
    finer.differentiate(again := finer.adopt(point, problem))
    return Restart(Reason.CENTRAL_DIFFERENCES, finer, again, run.method_state.save())


def _is_fine_enough(run: Run, grade: Grade) -> bool:
    """Whether the differences' errors are too small to have made the answer, and finer ones would gain little."""
    point, curvature = grade.point, max(grade.reference, CURVATURE * grade.variation)
    error = (
        point.gradient_error + curvature * point.difference_step ** (1 + run.problem.accuracy.central) / 2
    )  # at the very worst
    if not (grade.error or norm_inf(grade.multipliers[run.problem.n :])) and np.abs(point.g).min() > PRESSED * error:
        return True  # every variable presses on a bound
    if error > 10 * run.judge.tolerance * grade.reference:
        return False
    return grade.is_polished or (grade.variation > 0 and grade.error**2 <= POINTLESS * curvature * abs(point.f))
