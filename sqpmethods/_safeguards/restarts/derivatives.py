"""Restarts for derivatives that cannot be trusted: those of noisy or kinked functions, and coarse differences."""

from __future__ import annotations

from functools import partial
from math import isfinite

import numpy as np

from ..._core.method import ExitReason
from ..diagnostics.noise import are_differences_confirmed, is_quantised
from ..events import Event, Reason, Restart, Trigger
from ..progress import CONVERGED_VIOLATION
from ..proximal_bundle import can_use_bundle, proximal_bundle
from ..run import GuardedRun
from .resets import restart_in_new_units

SLIGHT_KINK = 1e-2  # An equality's kink below this share of its change counts as noise.
USELESS_NOISE = 0.5  # With noise of this share of a function's change, no step of a difference would do.
NEAR_SOLUTION = 1e-3  # Below this relative KKT error, central differences are tried before a look for noise.


def extend_sparsity_patterns(run: GuardedRun, event: Event) -> Restart | None:
    """An entry that a sparsity pattern lacks may hide behind noise or a kink, which the running check excuses."""
    problem, point, differences = event.problem, event.point, event.problem.differences
    if not (differences.coloured and differences.patterns_widen(point.user_x, problem.stencil(point))):
        return None
    problem.differentiate(again := problem.adopt(point, problem))
    return Restart(Reason.SPARSITY, problem, again)


def avoid_sentinel_value(run: GuardedRun, event: Event) -> Restart | None:
    """An objective that is exactly flat here, and was far lower and sloped at x0, has returned a mark of failure."""
    problem, point, first = event.problem, event.point, run.restarts[0]
    if event.kkt is None or point.gradient_norm or problem.accuracy.undefined is not None:
        return None
    value = point.f / problem.scales.f
    if not (first.point.gradient_norm and value > run.start_f + abs(run.start_f)) or is_quantised(problem, point):
        return None
    guarded = first.problem.but(accuracy=problem.accuracy._replace(undefined=value))
    return Restart(Reason.SENTINEL_VALUE, guarded, guarded.adopt(first.point, first.problem))


def update_noise_level(run: GuardedRun, event: Event) -> Restart | None:
    """The functions' errors are much larger than was allowed for or, this close to the solution, much smaller."""
    problem, point = event.problem, event.point
    if not _may_be_rough(run, event):
        return None
    old, found = problem.accuracy, event.roughness
    scales, known = problem.value_scales(), problem.errors()
    # Cutting planes cannot follow the kinks of an equality, so slight ones, as an integrator leaves, count as noise.
    is_noise = np.append(False, problem.equal[problem.n :]) & (found.kinks < SLIGHT_KINK * found.changes)
    seen = found.errors + np.where(is_noise, found.kinks, 0.0)
    seen = np.where(seen < USELESS_NOISE * found.changes, seen, known)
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
        relative_noise=float(np.max(errors / np.maximum(found.changes, errors))),
        kind=found.kind if seen.any() else old.kind,
    )
    noisy = problem.but(accuracy=accuracy)
    return restart_in_new_units(run, Reason.NOISE_LEVEL, noisy, noisy.adopt(point, problem))


def _may_be_rough(run: GuardedRun, event: Event) -> bool:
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


def start_bundle_method(run: GuardedRun, event: Event) -> Restart | None:
    """At a kink no single gradient gives a descent direction, but an aggregate subgradient does."""
    problem, point, method_exit = event.problem, event.point, event.method_exit
    if method_exit is not None and (method_exit.reason is ExitReason.NO_INTERIOR or method_exit.aggregate is not None):
        return None
    if not (isfinite(point.f) and can_use_bundle(problem, point) and _may_be_rough(run, event)):
        return None
    if not (event.roughness.kinks.any() and run.has_gained_since(Reason.BUNDLE_METHOD, point)):
        return None
    forward = problem.but(accuracy=problem.accuracy._replace(central=False, given_steps=False))
    ftol = 0.0 if run.options.ftol is None else run.options.ftol * problem.scales.f
    phase = partial(proximal_bundle, run.recent.points, run.tests.bundle_tolerance, ftol)
    return Restart(Reason.BUNDLE_METHOD, forward, forward.adopt(point, problem), run.method_state.save(), phase)


def use_central_differences(run: GuardedRun, event: Event) -> Restart | None:
    """In place of forward differences or of the user's own steps, whose error may be what stopped the method."""
    problem, point, old = event.problem, event.point, event.problem.accuracy
    if not point.difference_step or (old.central and not (old.given_steps and problem.differences.has_given_steps)):
        return None
    if event.trigger is Trigger.LARGE_MULTIPLIERS and not (run.solver.is_degenerate and point.v <= CONVERGED_VIOLATION):
        return None
    central = problem.but(accuracy=old._replace(central=True, given_steps=False))
    central.differentiate(again := central.adopt(point, problem))
    return Restart(Reason.CENTRAL_DIFFERENCES, central, again, run.method_state.save())
