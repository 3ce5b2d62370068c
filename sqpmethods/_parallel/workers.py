"""Evaluates the points of a finite difference in parallel, where that gives the values that serial calls would."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.linalg.arrays import Array, norm_inf
from .._core.user.functions import Function
from .pools import Pool
from .serialisation import Returned

# A worker's value may differ from ours by this fraction of the changes that a finite difference measures.
WORKER_MISMATCH_FRACTION = 1e-4
WORKER_ROUNDING_ERRORS = 100  # The rounding errors by which a worker's value may differ, as another machine's might.
WORKER_NOISE_MULTIPLE = 1e3  # A worker's value of a random function may be off by this multiple of two calls' spread.
MISMATCH_REASON = (
    "{} returned another value in a worker than here, at the same point. Calls that run at once must not share state "
    "or files, and a worker must see the same data as this process"
)


class Workers(Pool):
    """All the functions of a batch go to one worker together, or none does, since one may read what another left."""

    def __init__(self, workers: Any) -> None:
        super().__init__(workers)
        self._accepted: set[Function] = set()
        self._verified: set[Function] = set()

    def evaluate(self, functions: Sequence[Function], points: Sequence[Array]) -> None:
        """Puts the values of `functions` at `points` in their caches. What it leaves out, the caller computes.

        The first time, the workers also get a point whose values are known, to show that they compute the same.
        """
        keyed = {x.tobytes(): x for x in points}
        new = {key: x for key, x in keyed.items() if not any(key in function.values for function in functions)}
        if self.is_serial or not functions or not new:
            return
        task = _CallAll([(function.fun, function.args) for function in functions])
        if not self._accepted.issuperset(functions) and not self.accepts(task):
            return
        self._accepted.update(functions)
        if self.is_concurrent and not self._verified.issuperset(functions):
            self._evaluate_and_verify(task, functions, new)
        else:
            self._record(task, functions, new)

    def _record(self, task: _CallAll, functions: Sequence[Function], points: dict[bytes, Array]) -> list[list[Any]]:
        """The functions' values at each point, as the workers have returned them."""
        for function in functions:
            function.reserve(len(points))
        table = []
        for key, returned in zip(points, self.map(task, list(points.values())), strict=True):
            table.append([function.record(key, value) for function, value in zip(functions, returned, strict=True)])
            functions[0].budget.check()
        return table

    def _evaluate_and_verify(self, task: _CallAll, functions: Sequence[Function], new: dict[bytes, Array]) -> None:
        """The known point goes first, so that the call which starts beside it would overwrite any shared state."""
        known = next((key for key in reversed(functions[0].values) if all(key in f.values for f in functions)), None)
        if known is None:
            return
        x = np.frombuffer(known)
        try:
            repeated = self._record(task, functions, {known: x, **new})[0]
            functions[0].budget.uncounted_calls += 1  # `nfev` stays that of a serial run, as in scipy
            for function in functions:
                function.nfev -= 1
            self._compare(functions, x, repeated, list(new))
        finally:
            if not self._verified.issuperset(functions):
                for function in functions:
                    function.forget(new)

    def _compare(self, functions: Sequence[Function], x: Array, repeated: list[Any], keys: list[bytes]) -> None:
        for function, value in zip(functions, repeated, strict=True):
            ours = function.values.get(x.tobytes(), value)
            changes = np.abs([function.values.get(key, ours) - ours for key in keys])
            if not agrees(function, x, value, WORKER_MISMATCH_FRACTION * np.fmax.reduce(changes, initial=0.0)):
                self.give_up(MISMATCH_REASON.format(function.name.format("fun")))
                return
        self._verified.update(functions)


def agrees(function: Function, x: Array, value: Any, tolerance: Any) -> bool:
    """Whether `value`, from a worker, is the function's at x. If it seems not, one more call measures the noise."""
    key = x.tobytes()
    ours = function.value(x, key)
    magnitude = np.where(np.isfinite(ours), np.abs(ours), 0.0)
    tolerance = tolerance + WORKER_ROUNDING_ERRORS * function.precision * magnitude
    if np.allclose(value, ours, 0.0, tolerance, equal_nan=True):
        return True
    if function.preceded_by is not None:
        function.preceded_by.visit(x, key)
    noise = norm_inf(np.nan_to_num(np.atleast_1d(function.value(x, key, again=True) - ours)))
    return np.allclose(value, ours, 0.0, tolerance + WORKER_NOISE_MULTIPLE * noise, equal_nan=True)


class _CallAll:
    """Calls every function at one point, in order."""

    def __init__(self, calls: list[tuple[Callable[..., Any], tuple[Any, ...]]]) -> None:
        self.calls = calls

    def __call__(self, x: Array) -> list[Any]:
        values = Returned()
        for fun, args in self.calls:
            value = fun(x.copy(), *args)
            values.append(value.copy() if hasattr(value, "copy") else value)  # the function may reuse its output
        return values
