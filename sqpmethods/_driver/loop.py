"""The main loop: takes a method's iterates and, at each event, applies the first restart strategy that suits."""

from __future__ import annotations

from collections.abc import Iterator
from traceback import walk_tb
from typing import Any

from scipy.optimize import OptimizeResult

from .._auxiliary.interior_point import interior_start
from .._scaled.problem import ScaledProblem
from .._sqp.protocol import ExitReason, Iterate, MethodExit
from .._status import Stop
from .._user.functions import Function
from .events import Event, Finish, Restart
from .progress import ProgressMonitor
from .restarts import STRATEGIES
from .start import start
from .state import BUNDLE, INTERIOR_POINT, Run


def run_solver(run: Run, constants: Any) -> OptimizeResult:
    try:
        decision = start(run)
        while isinstance(decision, Restart):
            run.apply(decision)
            decision = _decide(run, _follow(run, decision, constants))
    except Stop as stop:
        decision = Finish(stop.status, stop.message)
    return run.finish(decision)


def _decide(run: Run, events: Iterator[Event]) -> Restart | Finish:
    for event in events:
        for strategy, triggers in STRATEGIES:
            if event.trigger in triggers and (decision := strategy(run, event)) is not None:
                return decision
    raise AssertionError("the last three strategies end any run whose method has ended")


def _follow(run: Run, restart: Restart, constants: Any) -> Iterator[Event]:
    """Takes the method's iterates for as long as no event leads to a decision. The last event is final."""
    point = restart.point
    is_interior_point = run.starts_with_interior_point(restart)
    if (phase := interior_start if is_interior_point else restart.phase) is not None:
        run.phase = INTERIOR_POINT if is_interior_point else BUNDLE
        steps, blanks = phase(run.problem, run.solver, point, run.method_state), (None,) * len(run.method.columns)
        while isinstance(outcome := _advance(run, steps), Iterate):  # a phase's column of the log follows the method's
            run.visit(
                outcome.point, outcome.step.multipliers, blanks + (outcome.notes or ()), counts=not is_interior_point
            )
            run.check_limits(outcome.point)
        if isinstance(outcome, MethodExit):
            yield ProgressMonitor(run, outcome.point).on_exit(outcome)
            return
        point = outcome
    run.phase = run.method.name
    iterates, monitor = (
        run.method.iterate(run.problem, run.solver, point, run.method_state, constants),
        ProgressMonitor(run, point),
    )
    while isinstance(outcome := _advance(run, iterates), Iterate):
        run.visit(outcome.point, outcome.step.multipliers, outcome.notes, counts=monitor.count > 0)
        if (event := monitor.read(outcome)) is not None:
            yield event
        run.check_limits(outcome.point)
    run.visit(outcome.point, None, None, counts=False)
    yield monitor.on_exit(outcome)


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
