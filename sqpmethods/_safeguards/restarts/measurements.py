"""Restarts after the scales, the steps of differences or the functions' errors have been measured again."""

from __future__ import annotations

import numpy as np

from ..._core.point import Point
from ..._core.run import INTERIOR_POINT
from ..diagnostics.noise import are_differences_confirmed, is_quantised
from ..events import Event, Reason, Restart, Trigger
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..scaling.rescale import rescaled, rescaled_if_outdated

SLIGHT_KINK = 1e-2  # An equality's kink below this share of its change counts as noise.
USELESS_NOISE = 0.5  # With noise of this share of a function's change, no step of a difference would do.
NEAR_SOLUTION = 1e-3  # Below this relative KKT error, central differences are tried before a look for noise.
RECENT_GRADIENTS = 8  # The number of latest iterates whose gradients show the variables' influence.
MAX_RESCALINGS_AT_STOP = 3  # The most restarts for the scaling alone, at points where the method has stopped.


def remeasure(run: GuardedRun, event: Event) -> Restart | None:
    """A restart if the scales, the noise levels or the steps of differences are no longer what was measured."""
    trigger = event.trigger
    if trigger is Trigger.SCALING_OUTDATED:
        return rescale(run, event)
    if trigger is Trigger.CONVERGED:
        return avoid_sentinel_value(run, event) or update_noise_level(run, event)
    if not event.is_final:
        return update_noise_level(run, event)
    return (
        avoid_sentinel_value(run, event)
        or rescale(run, event)
        or update_noise_level(run, event)
        or use_central_differences(run, event)
    )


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
    reason = Reason.MEASUREMENTS
    if not run.options.scaling or (has_stopped and run.count(reason) >= 3 * MAX_RESCALINGS_AT_STOP):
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


def avoid_sentinel_value(run: GuardedRun, event: Event) -> Restart | None:
    """An objective that is exactly flat here, and was far lower and sloped at x0, has returned a mark of failure."""
    problem, point, first = event.problem, event.point, run.restarts[0]
    if event.kkt is None or point.gradient_norm or problem.accuracy.undefined is not None:
        return None
    value = point.f / problem.scales.f
    if not (first.point.gradient_norm and value > run.start_f + abs(run.start_f)) or is_quantised(problem, point):
        return None
    guarded = first.problem.but(accuracy=problem.accuracy._replace(undefined=value))
    return Restart(Reason.MEASUREMENTS, guarded, guarded.adopt(first.point, first.problem))


def update_noise_level(run: GuardedRun, event: Event) -> Restart | None:
    """The functions' errors are much larger than was allowed for or, this close to the solution, much smaller."""
    problem, point = event.problem, event.point
    if not may_be_rough(run, event):
        return None
    old, found = problem.accuracy, event.roughness
    scales, known = problem.value_scales(), problem.errors()
    # Cutting planes cannot follow the kinks of an equality, so slight ones, as an integrator leaves, count as noise.
    is_noise = np.append(False, problem.equal[problem.n :]) & (found.kinks < SLIGHT_KINK * found.changes)
    seen = found.errors + np.where(is_noise, found.kinks, 0.0)
    seen = np.where(seen < USELESS_NOISE * found.changes, seen, known)
    least = known / (2 if run.has_gained_since(Reason.MEASUREMENTS, point) else 8)
    has_shrunk = (seen < least) & np.where(seen > 0, found.kind != "jumps", old.kind == "noise" and event.is_final)
    if not np.any(has_shrunk | (seen > 3 * known)):
        return None
    errors = np.where(has_shrunk, seen, np.maximum(seen, known))
    accuracy = old._replace(
        central=True,
        given_steps=False,
        errors=errors / scales,
        changes=found.changes / scales,
        relative_noise=float(np.max(errors / np.maximum(found.changes, errors))),
        kind=found.kind if seen.any() else old.kind,
    )
    noisy = problem.but(accuracy=accuracy)
    return restart_in_new_units(run, Reason.MEASUREMENTS, noisy, noisy.adopt(point, problem))


def may_be_rough(run: GuardedRun, event: Event) -> bool:
    """Whether a look for noise and kinks is worth its calls."""
    problem, point, kkt = event.problem, event.point, event.kkt
    if event.trigger is Trigger.LOCALLY_INFEASIBLE:
        return any(function.jac is None for function in problem.user.functions)
    if event.trigger is Trigger.CONVERGED:
        return bool(point.difference_step) and _may_pass_by_luck(run, event)
    if kkt is None or kkt.ratio > NEAR_SOLUTION:
        return True
    if point.difference_step and not problem.accuracy.central:
        return _may_pass_by_luck(run, event)
    return run.tests.acceptable(kkt) is None


def _may_pass_by_luck(run: GuardedRun, event: Event) -> bool:
    """Differences that are exactly zero prove nothing. Nor do those of noise, which any multipliers fit at a vertex."""
    problem, point, kkt = event.problem, event.point, event.kkt
    assert kkt is not None
    if problem.accuracy.errors is not None:
        return False
    if is_quantised(problem, point):
        return True
    is_vertex = np.count_nonzero(kkt.multipliers) >= problem.n or np.count_nonzero(problem.equal) >= problem.n
    return bool(is_vertex) and not are_differences_confirmed(problem, point, run.recent.points)


def use_central_differences(run: GuardedRun, event: Event) -> Restart | None:
    """In place of forward differences or of the user's own steps, whose error may be what stopped the method."""
    problem, point, old = event.problem, event.point, event.problem.accuracy
    if not point.difference_step or (old.central and not (old.given_steps and problem.differences.has_given_steps)):
        return None
    central = problem.but(accuracy=old._replace(central=True, given_steps=False))
    central.differentiate(again := central.adopt(point, problem))
    return Restart(Reason.MEASUREMENTS, central, again, run.method_state.save())
