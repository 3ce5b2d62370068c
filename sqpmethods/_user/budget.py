"""The limits on objective calls and on time, and the context in which the user's code runs."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from .._status import Status, Stop

ERRSTATE_IS_IN_CONTEXT = not np.__version__.startswith("1.")


class Budget:
    """Every call of a user's function passes here. Both limits leave room for the closing calls at the answer."""

    def __init__(self, maxfev: float = inf, maxtime: float = inf) -> None:
        self.maxfev, self.maxtime = maxfev, maxtime
        self.started = perf_counter()
        self.limited = False  # until `enforce`: the calls that read the problem are not to be cut short
        self.functions = 0
        self._durations: dict[str, float] = {}  # of each function's last call but that at x0, which may compile it
        # The solver silences NumPy's overflow warnings in its own arithmetic. The user's code runs in
        # this copy of the caller's context, where the caller's `np.errstate` still holds.
        self.run: Callable[..., Any] = copy_context().run
        if not ERRSTATE_IS_IN_CONTEXT:
            self.run = partial(_call_with, np.geterr())

    def enforce(self) -> None:
        self.limited = self.maxfev < inf or self.maxtime < inf

    def lift(self) -> None:
        self.limited = False

    def timed(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        begun = perf_counter()
        returned = self.run(function, *args)
        self._durations[name] = perf_counter() - begun
        return returned

    def check(self, nfev: int = 0) -> None:
        """Stops the run if time is up, or if it would come to more than `maxfev` objective calls."""
        if nfev > self.maxfev:
            raise Stop(
                Status.EVALUATION_LIMIT,
                f"Evaluation limit reached: maxfev = {self.maxfev:.0f} allows no further step. "
                "Raise maxfev, or resume with warm_start.",
            )
        closing = self.functions * sum(self._durations.values()) / (len(self._durations) or 1)
        if (spent := perf_counter() - self.started) + closing > self.maxtime:
            raise Stop(
                Status.TIME_LIMIT,
                f"Time limit reached: after {spent:.3g} s, maxtime = {self.maxtime:.3g} s allows no further step. "
                "Raise maxtime, or resume with warm_start.",
            )


def _call_with(settings: Any, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    with np.errstate(**settings):
        return function(*args, **keywords)
