"""The limits on objective calls and on time, and the context in which the user's code runs."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from ..status import ADVICE, Status, Stop

ERRSTATE_IS_IN_CONTEXT = not np.__version__.startswith("1.")  # NumPy 2 keeps its error state in a context variable.


class Budget:
    """Every call of a user's function passes here. Both limits leave room for the final calls at the solution."""

    def __init__(self, maxfev: float = inf, maxtime: float = inf) -> None:
        self.maxfev, self.maxtime = maxfev, maxtime
        self.started = perf_counter()
        self.limited = False  # until `enforce`: the calls that read the problem are not to be cut short
        self.functions = 0  # the number of the user's functions
        self.uncounted_calls = 0  # those that check the workers, which count towards `maxfev` but not in `nfev`
        self._durations: dict[str, float] = {}  # of each function's last call but that at x0, which may compile it
        self._total_duration = 0.0
        # The solver silences NumPy's overflow warnings in its own arithmetic. The user's code runs in
        # this copy of the caller's context, where the caller's `np.errstate` still holds.
        self.run: Callable[..., Any] = copy_context().run
        if not ERRSTATE_IS_IN_CONTEXT:
            self.run = partial(call_with_errstate, np.geterr())

    def enforce(self) -> None:
        self.limited = self.maxfev < inf or self.maxtime < inf

    def stop_enforcing(self) -> None:
        self.limited = False

    def timed(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        begun = perf_counter()
        returned = self.run(function, *args)
        duration = perf_counter() - begun
        self._total_duration += duration - self._durations.get(name, 0.0)
        self._durations[name] = duration
        return returned

    def check(self, nfev: int = 0) -> None:
        """Stops the run if time is up, or if it would come to more than `maxfev` objective calls."""
        if not self.limited:
            return
        if nfev + self.uncounted_calls > self.maxfev:
            cause = f"Evaluation limit reached: maxfev = {self.maxfev:.0f} allows no further step."
            raise Stop(Status.EVALUATION_LIMIT, f"{cause} {ADVICE[Status.EVALUATION_LIMIT]}")
        final_calls = self.functions * self._total_duration / (len(self._durations) or 1)
        if (spent := perf_counter() - self.started) + final_calls > self.maxtime:
            cause = f"Time limit reached: after {spent:.3g} s, maxtime = {self.maxtime:.3g} s allows no further step."
            raise Stop(Status.TIME_LIMIT, f"{cause} {ADVICE[Status.TIME_LIMIT]}")


def call_with_errstate(settings: Any, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    with np.errstate(**settings):
        return function(*args, **keywords)
