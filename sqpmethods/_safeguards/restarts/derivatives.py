"""Restarts for derivatives that cannot be trusted: those at a kink, and those from an incomplete sparsity pattern."""

from __future__ import annotations

from functools import partial
from math import isfinite

from ..._core.method import ExitReason
from ..events import Event, Reason, Restart
from ..proximal_bundle import can_use_bundle, proximal_bundle
from ..run import GuardedRun
from .measurements import may_be_rough


def extend_sparsity_patterns(run: GuardedRun, event: Event) -> Restart | None:
    """An entry that a sparsity pattern lacks may hide behind noise or a kink, which the running check excuses."""
    problem, point, differences = event.problem, event.point, event.problem.differences
    if not (differences.coloured and differences.patterns_widen(point.user_x, problem.stencil(point))):
        return None
    problem.differentiate(again := problem.adopt(point, problem))
    return Restart(Reason.MEASUREMENTS, problem, again)


def start_bundle_method(run: GuardedRun, event: Event) -> Restart | None:
    """At a kink no single gradient gives a descent direction, but an aggregate subgradient does."""
    problem, point, method_exit = event.problem, event.point, event.method_exit
    if method_exit is not None and (method_exit.reason is ExitReason.NO_INTERIOR or method_exit.aggregate is not None):
        return None
    if not (isfinite(point.f) and can_use_bundle(problem, point) and may_be_rough(run, event)):
        return None
    # A difference across a discontinuity is no subgradient.
    if run.fruitless(Reason.BUNDLE_METHOD) or not event.roughness.kinks.any() or event.roughness.discontinuity:
        return None
    # Beside the zero of a norm every forward difference crosses the apex, so central ones have their turn first.
    is_near_zero = abs(point.f) < run.tests.step_tolerance * point.gradient_norm
    if is_near_zero and point.difference_step and not problem.accuracy.central:
        return None
    forward = problem.but(accuracy=problem.accuracy._replace(central=False, given_steps=False))
    ftol = 0.0 if run.options.ftol is None else run.options.ftol * problem.scales.f
    phase = partial(proximal_bundle, run.recent.points, run.tests.bundle_tolerance, ftol)
    forward.differentiate(again := forward.adopt(point, problem))
    return Restart(Reason.BUNDLE_METHOD, forward, again, run.method_state.save(), phase)
