"""Follows the method from each start, and at each event applies the first restart strategy that suits."""

from __future__ import annotations

from math import isfinite
from typing import Any

from scipy.optimize import OptimizeResult

from .._core.loop import ARITHMETIC_ERRORS, follow, is_our_arithmetic
from .._core.method import ExitReason, Iterate, MethodExit
from .._core.output import messages
from .._core.point import Point
from .._core.run import BUNDLE, INTERIOR_POINT, Finish
from .._core.status import Status, Stop
from .._large.interior_point.handover import Handover
from .._large.interior_point.phase import interior_start, resume_interior_point
from .events import Event, Phase, Restart, Trigger
from .progress import ProgressMonitor
from .restarts import STRATEGIES
from .restarts.failures import finish_stopped
from .run import GuardedRun
from .start import start


def run_solver(run: GuardedRun, constants: Any) -> OptimizeResult:
    handover = Handover(run.solver)
    try:
        decision = start(run)
        while isinstance(decision, Restart):
            run.apply(decision)
            decision = _follow_from(run, decision, constants, handover)
    except Stop as stop:
        decision = finish_stopped(run, stop)
    except ARITHMETIC_ERRORS as error:
        if not is_our_arithmetic(error):
            raise
        decision = Finish(Status.STALLED, messages.stalled(messages.EXIT_REASONS[ExitReason.OVERFLOW]))
    return run.finish(decision)


def _follow_from(run: GuardedRun, restart: Restart, constants: Any, handover: Handover) -> Restart | Finish:
    """The method and the interior-point phase hand a point to each other until something else is decided."""
    outcome: Restart | Finish | Point = restart.point
    phase = interior_start if run.starts_with_interior_point(restart) else restart.phase
    while isinstance(outcome, Point):
        if phase is not None:
            run.phase = BUNDLE if phase is restart.phase else INTERIOR_POINT
            outcome = _follow_phase(run, phase, outcome, handover)
        if isinstance(outcome, Point):
            run.phase = run.method.name
            outcome = _follow_method(run, outcome, constants, handover)
        phase = resume_interior_point
    return outcome


def _follow_method(run: GuardedRun, point: Point, constants: Any, handover: Handover) -> Restart | Finish | Point:
    monitor, may_hand_over = ProgressMonitor(run, point), run.may_use_interior_point()

    def judge(outcome: Iterate | MethodExit) -> Restart | Finish | Point | None:
        if isinstance(outcome, MethodExit):
            return _decide(run, monitor.on_exit(outcome))
        if (restart := run.own_restart(outcome.point)) is not None:
            return restart
        if (event := monitor.read(outcome)) is not None and (decision := _decide(run, event)) is not None:
            return decision
        point = outcome.point
        if not (may_hand_over and handover.is_due(outcome.step) and monitor.candidate is None and isfinite(point.f)):
            return None
        if not run.hessian.is_exact:
            return _decide(run, Event(Trigger.COSTLY_STEPS, run.problem, point))
        run.check_limits(point)
        return point

    method = run.method(run.problem, run.solver, run.new_hessian, run.method_state, constants, run.options.tolerance)
    return follow(method.iterate(point), run, judge)


def _follow_phase(run: GuardedRun, phase: Phase, point: Point, handover: Handover) -> Restart | Finish | Point:
    """The interior-point phase or the bundle method."""
    is_interior_point = run.phase == INTERIOR_POINT

    def judge(outcome: Iterate | MethodExit | Point) -> Restart | Finish | Point | None:
        if isinstance(outcome, Iterate):
            event = (
                ProgressMonitor(run, outcome.point).read(outcome) if is_interior_point and outcome.may_stop else None
            )
            return None if event is None else _decide(run, event)
        # A quadratic program skips the first phase. After any other, the method must take a step.
        if phase is resume_interior_point or (is_interior_point and run.phases[INTERIOR_POINT]):
            handover.end_phase(isinstance(outcome, MethodExit))
        return (
            outcome
            if isinstance(outcome, Point)
            else _decide(run, ProgressMonitor(run, outcome.point).on_exit(outcome))
        )

    return follow(phase(run.problem, run.solver, point, run.method_state), run, judge)


def _decide(run: GuardedRun, event: Event) -> Restart | Finish | None:
    for strategy, triggers in STRATEGIES:
        decision = strategy(run, event) if event.trigger in triggers else None
        if isinstance(decision, Finish) or (decision is not None and not run.would_repeat(decision)):
            return decision
    return None
