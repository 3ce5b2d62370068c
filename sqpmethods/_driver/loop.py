"""Follows a method's iterates, and whenever there is something to decide, applies the first remedy that suits."""

from __future__ import annotations

from collections.abc import Iterator
from traceback import walk_tb
from typing import Any

from scipy.optimize import OptimizeResult

from .._auxiliary.interior_point import interior_start
from .._scaled.problem import Problem
from .._sqp.protocol import Halt, Iterate
from .._status import Stop
from .._user.functions import Function
from .events import Evidence, Finish, Restart
from .progress import Watch
from .restarts import REMEDIES
from .start import start
from .state import Run


def run_solver(run: Run, constants: Any) -> OptimizeResult:
    try:
        decision = start(run)
        while isinstance(decision, Restart):
            run.apply(decision)
            decision = _decide(run, _follow(run, decision, constants))
    except Stop as stop:
        decision = Finish(stop.status, stop.message)
    return run.finish(decision)


def _decide(run: Run, doubts: Iterator[Evidence]) -> Restart | Finish:
    for evidence in doubts:
        for remedy, causes in REMEDIES:
            if evidence.cause in causes and (decision := remedy(run, evidence)) is not None:
                return decision
    raise AssertionError("the last three remedies end any run whose method has ended")


def _follow(run: Run, restart: Restart, constants: Any) -> Iterator[Evidence]:
    """Takes the method's iterates for as long as nothing comes of the evidence. The last evidence is final."""
    point = restart.point
    is_inside = run.starts_inside(restart)
    if (phase := interior_start if is_inside else restart.phase) is not None:
        steps, blanks = phase(run.problem, run.solver, point, run.memory), (None,) * len(run.method.columns)
        while isinstance(outcome := _advance(run, steps), Iterate):  # a phase's column of the log follows the method's
            run.visit(outcome.point, outcome.step.multipliers, blanks + (outcome.notes or ()), counts=not is_inside)
            run.check_limits(outcome.point)
        if isinstance(outcome, Halt):
            yield Watch(run, outcome.point).halted(outcome)
            return
        point = outcome
    iterates, watch = run.method.iterate(run.problem, run.solver, point, run.memory, constants), Watch(run, point)
    while isinstance(outcome := _advance(run, iterates), Iterate):
        run.visit(outcome.point, outcome.step.multipliers, outcome.notes, counts=watch.count > 0)
        if (evidence := watch.read(outcome)) is not None:
            yield evidence
        run.check_limits(outcome.point)
    run.visit(outcome.point, None, None, counts=False)
    yield watch.halted(outcome)


def _advance(run: Run, iterates: Iterator[Any]) -> Any:
    """The next iterate, or what the generator returns."""
    try:
        return next(iterates)
    except StopIteration as end:
        return end.value
    except (OverflowError, ZeroDivisionError) as error:
        if not _is_our_arithmetic(error) or run.point is None:
            raise
        return Halt(run.point, "the method's arithmetic overflowed")


def _is_our_arithmetic(error: ArithmeticError) -> bool:
    """Python's floats raise where NumPy's give inf. An error from the user's code has passed through a `Function`."""
    owners = [frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__)]
    return not any(isinstance(owner, Function | Problem) for owner in owners)
