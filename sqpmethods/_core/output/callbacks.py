"""Calls the user's callback in the style that its signature asks for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from ..linalg.arrays import Array
from ..status import Status, Stop
from ..user.parse import read_parameters


class Callback:
    def __init__(self, function: Any, run: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"callback must be callable, but is {function!r}")
        self.function, self.run = function, run
        parameters = read_parameters(function)
        self.wants_result = [parameter.name for parameter in parameters] == ["intermediate_result"]
        required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        self.wants_state = len(required) == 2  # trust-constr's (xk, state)

    def __call__(self, x: Array, state: Callable[[], OptimizeResult]) -> None:
        try:
            if self.wants_result:
                self.run(self.function, intermediate_result=state())
            elif not self.wants_state:
                self.run(self.function, x.copy())
            elif self.run(self.function, x.copy(), state()):
                raise StopIteration
        except StopIteration:
            raise Stop(Status.CALLBACK_STOP, "`callback` raised `StopIteration`.") from None
