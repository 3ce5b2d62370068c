"""Restarts after the scales, the steps of differences or the functions' errors have been measured again."""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import norm_inf
from ..._core.point import Point
from ..._core.run import INTERIOR_POINT
from ..diagnostics.noise import are_differences_confirmed, is_quantised
from ..events import Event, Reason, Restart, Trigger
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..scaling.rescale import ERROR_MISMATCH, has_outgrown_scales, remeasured, rescaled

NEAR_SOLUTION = 1e-3  # Below this relative KKT error, central differences are tried before a measurement.


def confirm_measurements(run: GuardedRun, event: Event) -> Restart | None:
    """Before a point is examined, where the run has given cause to doubt what the examination relies on."""
    problem, point = event.problem, event.point
    if event.kkt is None:
        return None
    # Noise may fall with the objective, as that of a sum of squares does. A level from far above excuses too much.
    may_have_fallen = problem.noise and ERROR_MISMATCH * problem.kept_shares(point)[0] < 1
    if may_have_fallen or (point.difference_step and _are_differences_doubtful(run, event)):
        return _measure(run, event)
    # Huge multipliers may belong to gradients that are nothing but the error of forward differences.
    is_swamped = (
        norm_inf(event.kkt.multipliers[problem.n :]) * point.difference_step > NEAR_SOLUTION * point.gradient_norm > 0
    )
    if is_swamped and (central := use_central_differences(run, event)):
        return central
    is_relied_on = point.difference_step or problem.scales.x is not run.restarts[0].problem.scales.x
    return _rescale(run, event) if is_relied_on and has_outgrown_scales(problem, point, run.start) else None


def remeasure(run: GuardedRun, event: Event) -> Restart | None:
    """Where the method has stopped, crawls, or has left the range for which the problem was scaled."""
    if may_be_rough(run, event):
        return _measure(run, event)
    return _rescale(run, event) if event.kkt is None else None


def restart_in_new_units(run: GuardedRun, reason: Reason, problem: GuardedProblem, point: Point) -> Restart:
    """Without saved state, and scaled at `point`."""
    return Restart(reason, *rescaled(problem, point, run.options, run.start))


def may_be_rough(run: GuardedRun, event: Event) -> bool:
    """Whether a look for noise and kinks is worth its calls, at a point that has passed no test."""
    kkt, has_differences = event.kkt, bool(event.point.difference_step)
    if event.trigger in (Trigger.SCALING_OUTDATED, Trigger.LOCALLY_INFEASIBLE):
        return has_differences and event.is_final
    if kkt is None or kkt.ratio > NEAR_SOLUTION:
        return True
    return (event.problem.accuracy.central or not has_differences) and run.tests.acceptable(kkt) is None


def _are_differences_doubtful(run: GuardedRun, event: Event) -> bool:
    """They are if the method has just missed two lower points that examinations found.

    Nor do differences of exactly zero prove anything, or those of noise, which any multipliers fit at a vertex.
    """
    problem, point = event.problem, event.point
    if run.count(Reason.LOWER_POINT) % 2 == 0 and run.restarts[-1].reason is Reason.LOWER_POINT:
        return True
    if event.kkt is None or problem.accuracy.errors is not None or event.kkt.ratio > NEAR_SOLUTION:
        return False
    is_vertex = bool(np.count_nonzero(event.kkt.multipliers.astype(bool) | problem.equal) >= problem.n)
    return is_quantised(problem, point) or (is_vertex and not are_differences_confirmed(problem, point))


def _measure(run: GuardedRun, event: Event) -> Restart | None:
    """The whole measurement: of the functions' errors, and of the variables' lengths clear of those."""
    problem, point = remeasured(event.problem, event.point, run.options, run.start, event.roughness)
    return None if problem is event.problem else Restart(Reason.MEASUREMENTS, problem, point)


def _rescale(run: GuardedRun, event: Event) -> Restart | None:
    """Where the method has stopped, gradients may be small for that very reason. So then only the variables count."""
    if event.is_final and run.phase == INTERIOR_POINT:
        return None  # that phase has already tried a second path, and each rescaling would repeat it all
    restart = restart_in_new_units(run, Reason.MEASUREMENTS, event.problem, event.point)
    old, new = event.problem, restart.problem
    has_new_lengths = new.scales.x is not old.scales.x or new.scales.origin is not old.scales.origin
    has_first_objective = np.isnan(run.scaled_at.f) and not np.isnan(event.point.f)
    return restart if has_new_lengths or has_first_objective else None


def use_central_differences(run: GuardedRun, event: Event) -> Restart | None:
    """In place of forward differences or of the user's own steps, whose error may be what stopped the method."""
    problem, point, old = event.problem, event.point, event.problem.accuracy
    if not point.difference_step or (old.central and not (old.given_steps and problem.differences.has_given_steps)):
        return None
    central = problem.but(accuracy=old._replace(central=True, given_steps=False))
    central.differentiate(again := central.adopt(point, problem))
    return Restart(Reason.MEASUREMENTS, central, again, run.method_state.save())
