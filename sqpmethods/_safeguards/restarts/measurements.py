"""Restarts after the scales, the steps of differences or the functions' errors have been measured again."""

from __future__ import annotations

import numpy as np

from ..._core.point import Point
from ..._core.run import INTERIOR_POINT
from ..diagnostics.noise import are_differences_confirmed, is_quantised
from ..events import Event, Reason, Restart, Trigger
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..scaling.rescale import ERROR_MISMATCH, has_outgrown_scales, remeasured, rescaled
from ..scaling.scale_factors import greatest_ratio
from ..scaling.variable_scaling import Start

NEAR_SOLUTION = 1e-3  # Below this relative KKT error, central differences are tried before a measurement.
STALE_FUNCTION_SCALE = 1e4  # The factor by which a function's scale must be off, to be worth a restart by itself.


def remeasure(run: GuardedRun, event: Event) -> Restart | None:
    """A restart if the scales, the noise levels or the steps of differences are no longer what was measured."""
    if may_be_rough(run, event):
        restart = update_noise_level(run, event)
    else:
        restart = _rescale(run, event) if event.kkt is None or _has_doubtful_scales(run, event) else None
    if restart is None and event.is_final and event.verdict is None:
        return use_central_differences(run, event)
    return restart


def update_noise_level(run: GuardedRun, event: Event) -> Restart | None:
    """The whole measurement: of the functions' errors, and of the variables' lengths clear of those."""
    problem, point = remeasured(event.problem, event.point, run.options, _start(run), event.roughness)
    return None if problem is event.problem else Restart(Reason.MEASUREMENTS, problem, point)


def update_outdated_noise_level(run: GuardedRun, event: Event) -> Restart | None:
    """Noise may fall with the objective, as that of a sum of squares does. A level from far above excuses too much."""
    problem = event.problem
    if not problem.noise:
        return None
    then = next(each for each in run.restarts if each.problem.accuracy.errors is problem.accuracy.errors)
    has_fallen = ERROR_MISMATCH * abs(event.point.f / problem.scales.f) < abs(then.point.f / then.problem.scales.f)
    return update_noise_level(run, event) if has_fallen else None


def _rescale(run: GuardedRun, event: Event) -> Restart | None:
    """Where the method has stopped, gradients may be small for that very reason. So then only the variables count."""
    if event.is_final and run.phase == INTERIOR_POINT:
        return None  # that phase has already tried a second path, and each rescaling would repeat it all
    problem, restart = event.problem, restart_in_new_units(run, Reason.MEASUREMENTS, event.problem, event.point)
    has_first_objective = run.scaled_at.f != run.scaled_at.f and event.point.f == event.point.f
    is_stale = greatest_ratio(restart.problem.value_scales(), problem.value_scales()) > STALE_FUNCTION_SCALE
    is_worthwhile = (
        restart.problem.scales.x is not problem.scales.x or restart.problem.scales.origin is not problem.scales.origin
    )
    return restart if is_worthwhile or has_first_objective or (is_stale and not event.is_final) else None


def restart_in_new_units(run: GuardedRun, reason: Reason, problem: GuardedProblem, point: Point) -> Restart:
    """Without saved state, and scaled at `point`."""
    return Restart(reason, *rescaled(problem, point, run.options, _start(run)))


def _start(run: GuardedRun) -> Start:
    return Start(run.start_x, run.first_typical_x)


def _has_doubtful_scales(run: GuardedRun, event: Event) -> bool:
    """Lengths that the start did not vouch for, or that set the steps of differences, must suit a solution too."""
    is_relied_on = event.point.difference_step or event.problem.scales.x is not run.restarts[0].problem.scales.x
    return bool(is_relied_on) and has_outgrown_scales(event.problem, event.point, _start(run))


def may_be_rough(run: GuardedRun, event: Event) -> bool:
    """Whether a look for noise and kinks is worth its calls."""
    problem, point, kkt = event.problem, event.point, event.kkt
    if event.trigger is Trigger.SCALING_OUTDATED:
        return False
    if event.trigger is Trigger.LOCALLY_INFEASIBLE:
        return bool(point.difference_step)
    if event.trigger is not Trigger.CONVERGED:
        if kkt is None or kkt.ratio > NEAR_SOLUTION:
            return True
        if problem.accuracy.central or not point.difference_step:
            return run.tests.acceptable(kkt) is None
    if kkt is None or not point.difference_step or problem.accuracy.errors is not None:
        return False
    # Differences that are exactly zero prove nothing. Nor do those of noise, which any multipliers fit at a vertex.
    is_vertex = bool(max(np.count_nonzero(kkt.multipliers), np.count_nonzero(problem.equal)) >= problem.n)
    return is_quantised(problem, point) or (is_vertex and not are_differences_confirmed(problem, point))


def use_central_differences(run: GuardedRun, event: Event) -> Restart | None:
    """In place of forward differences or of the user's own steps, whose error may be what stopped the method."""
    problem, point, old = event.problem, event.point, event.problem.accuracy
    if not point.difference_step or (old.central and not (old.given_steps and problem.differences.has_given_steps)):
        return None
    central = problem.but(accuracy=old._replace(central=True, given_steps=False))
    central.differentiate(again := central.adopt(point, problem))
    return Restart(Reason.MEASUREMENTS, central, again, run.method_state.save())
