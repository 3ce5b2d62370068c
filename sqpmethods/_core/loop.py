"""The one loop: takes iterates until a judge decides what is to happen next."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from traceback import walk_tb
from typing import Any, TypeVar

from numpy.linalg import LinAlgError

from .method import ExitReason, Iterate, MethodExit
from .output.callbacks import Callback
from .problem import Problem
from .run import INTERIOR_POINT, Run
from .user.functions import Function

Decision = TypeVar("Decision")
ARITHMETIC_ERRORS = OverflowError, ZeroDivisionError, LinAlgError


def follow(iterates: Iterator[Iterate], run: Run, judge: Callable[[Iterate | MethodExit], Decision | None]) -> Decision:
    """Counts and logs each iterate, calls back, asks the judge, and checks the budgets, which may raise `Stop`.

    The judge must decide once `iterates` has returned its exit.
    """
    has_yielded = False
    while isinstance(outcome := _advance(run, iterates), Iterate):
        run.visit(
            outcome.point, outcome.step.multipliers, outcome.notes, counts=has_yielded and run.phase != INTERIOR_POINT
        )
        if (decision := judge(outcome)) is not None:
            return decision
        run.check_limits(outcome.point)
        has_yielded = True
    if run.phase == run.method.name:
        run.visit(outcome.point, None, None, counts=False)
    decision = judge(outcome)
    assert decision is not None
    return decision


def _advance(run: Run, iterates: Iterator[Any]) -> Any:
    """The next iterate, or what the generator returns."""
    try:
        return next(iterates)
    except StopIteration as end:
        return end.value
    except ARITHMETIC_ERRORS as error:
        if not is_our_arithmetic(error) or run.point is None:
            raise
        return MethodExit(run.point, ExitReason.OVERFLOW)


def is_our_arithmetic(error: Exception) -> bool:
    """Python's floats raise where NumPy's give inf, and LAPACK on NaN. The user's errors pass through these."""
    owners = [frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__)]
    return not any(isinstance(owner, Function | Problem | Callback) for owner in owners)
