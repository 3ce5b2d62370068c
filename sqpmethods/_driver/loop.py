"""The main loop: takes a method's iterates and, at each event, applies the first restart strategy that suits."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import isfinite
from traceback import walk_tb
from typing import Any

from scipy.optimize import OptimizeResult

from .._auxiliary.handover import Handover
from .._auxiliary.interior_point import interior_start, resume_interior_point
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.protocol import ExitReason, Iterate, MethodExit
from .._status import Stop
from .._user.functions import Function
from .events import Event, Finish, Phase, Restart
from .progress import ProgressMonitor
from .restarts import STRATEGIES
from .start import start
from .state import BUNDLE, INTERIOR_POINT, Run


def run_solver(run: Run, constants: Any) -> OptimizeResult:
    run.solver.budget, handover = run.user.budget, Handover(run.solver)
    try:
        decision = start(run)
        while isinstance(decision, Restart):
            run.apply(decision)
            decision = _decide(run, _follow(run, decision, constants, handover))
    except Stop as stop:
        decision = Finish(stop.status, stop.message)
    return run.finish(decision)


def _decide(run: Run, events: Iterator[Event]) -> Restart | Finish:
    for event in events:
        for strategy, triggers in STRATEGIES:
            if event.trigger in triggers and (decision := strategy(run, event)) is not None:
                return decision
    raise AssertionError("the last three strategies end any run whose method has ended")


def _follow(run: Run, restart: Restart, constants: Any, handover: Handover) -> Iterator[Event]:
    """Takes iterates for as long as no event leads to a decision. The last event is final."""
    point: Point | None = restart.point
    phase = interior_start if run.starts_with_interior_point(restart) else restart.phase
    while point is not None:
        if phase is not None:
            run.phase = BUNDLE if phase is restart.phase else INTERIOR_POINT
            outcome = yield from _follow_phase(run, phase, point, handover)
            if isinstance(outcome, MethodExit):
                yield ProgressMonitor(run, outcome.point).on_exit(outcome)
                return
            point = outcome
        run.phase = run.method.name
        point = yield from _follow_method(run, point, constants, handover)
        phase = resume_interior_point


def _follow_phase(
    run: Run, phase: Phase, point: Point, handover: Handover
) -> Generator[Event, None, Point | MethodExit]:
    """The interior-point phase or the bundle method. Its column of the log comes after those of the SQP method."""
    iterates, blanks = phase(run.problem, run.solver, point, run.method_state), (None,) * len(run.method.columns)
    is_interior_point = run.phase == INTERIOR_POINT
    while isinstance(outcome := _advance(run, iterates), Iterate):
        notes = blanks + (outcome.notes or ())
        run.visit(outcome.point, outcome.step.multipliers, notes, counts=not is_interior_point)
        may_stop = is_interior_point and outcome.may_stop
        if may_stop and (event := ProgressMonitor(run, outcome.point).read(outcome)) is not None:
            yield event
        run.check_limits(outcome.point)
    # A quadratic program skips the first phase. After any other, even one that took no step, the method must take one.
    if phase is resume_interior_point or (is_interior_point and run.phases[INTERIOR_POINT]):
        handover.end_phase(isinstance(outcome, MethodExit))
    return outcome


def _follow_method(run: Run, point: Point, constants: Any, handover: Handover) -> Generator[Event, None, Point | None]:
    """Returns the point at which the interior-point phase is to take over, or None after a final event."""
    iterates = run.method.iterate(run.problem, run.solver, point, run.method_state, constants)
    monitor = ProgressMonitor(run, point)
    may_hand_over = run.may_use_interior_point()
    while isinstance(outcome := _advance(run, iterates), Iterate):
        run.visit(outcome.point, outcome.step.multipliers, outcome.notes, counts=monitor.count > 0)
        if (event := monitor.read(outcome)) is not None:
            yield event
        run.check_limits(outcome.point)
        is_due = may_hand_over and handover.is_due(outcome.step) and run.method_state.hessian.is_exact
        if is_due and monitor.candidate is None and isfinite(outcome.point.f):
            return outcome.point
    run.visit(outcome.point, None, None, counts=False)
    yield monitor.on_exit(outcome)
    return None


def _advance(run: Run, iterates: Iterator[Any]) -> Any:
    """The next iterate, or what the generator returns."""
    try:
        return next(iterates)
    except StopIteration as end:
        return end.value
    except (OverflowError, ZeroDivisionError) as error:
        if not _is_our_arithmetic(error) or run.point is None:
            raise
        return MethodExit(run.point, ExitReason.OVERFLOW)


def _is_our_arithmetic(error: ArithmeticError) -> bool:
    """Python's floats raise where NumPy's give inf. An error from the user's code has passed through a `Function`."""
    owners = [frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__)]
    return not any(isinstance(owner, Function | ScaledProblem) for owner in owners)
