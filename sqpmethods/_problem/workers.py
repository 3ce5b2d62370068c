"""Spreads the points of a finite difference over the user's workers."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from numbers import Integral
from typing import Any

from .._arrays import Array
from .functions import Function

Call = tuple[Callable[..., Any], tuple[Any, ...]]


def is_picklable(item: Any) -> bool:
    try:
        pickle.dumps(item)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


class Workers(ExitStack):
    """The `workers` option as one `map`. A pool that it starts itself is shut down on exit."""

    def __init__(self, workers: Any) -> None:
        super().__init__()
        self.count = 0
        self.executor: Executor | None = None
        self._map: Callable[..., Iterable[Any]] | None = None
        self._portable: dict[int, bool] = {}
        if isinstance(workers, Integral):
            self.count = (os.cpu_count() or 1) if workers == -1 else int(workers)
            if self.count < 1:
                raise ValueError(f"workers must be -1 or at least 1, but is {workers}")
        elif isinstance(workers, Executor):
            self.executor, self._map = workers, workers.map
        elif type(getattr(workers, "__self__", workers)).__module__.startswith("distributed.client"):
            raise TypeError("workers must be an Executor, not a Dask client or its map: pass client.get_executor()")
        elif callable(workers):
            self._map = workers
        else:
            raise TypeError(f"workers must be an int, a map-like callable or an Executor, but is {workers!r}")

    def start(self, payload: Any) -> None:
        """Starts the pool that an int asks for: processes if `payload` can be sent to them, or else threads."""
        if self._map is None and self.count == 1:
            self._map = map
        elif self._map is None:
            from concurrent.futures import ProcessPoolExecutor

            pool = (ProcessPoolExecutor if is_picklable(payload) else ThreadPoolExecutor)(self.count)
            self.callback(pool.shutdown, cancel_futures=True)
            self.executor, self._map = pool, pool.map

    def map(self, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        assert self._map is not None
        return self._map(task, items)

    def fill(self, functions: Sequence[Function], points: Sequence[Array]) -> None:
        """Evaluates `functions` at `points` in parallel, and leaves the values in their memos."""
        self.start([(function.fun, function.args) for function in functions])
        functions = [function for function in functions if self._can_send(function)]
        fresh = {key: x for x in points if (key := x.tobytes()) and all(f.values.get(key) is None for f in functions)}
        if not functions or not fresh:
            return
        for function in functions:
            function.reserve(len(fresh))
        task = _Task([(function.fun, function.args) for function in functions])
        for key, returned in zip(fresh, self.map(task, list(fresh.values())), strict=True):
            for function, value in zip(functions, returned, strict=True):
                function.record(key, value)
            functions[0].budget.check()

    def _can_send(self, function: Function) -> bool:
        """A process pool cannot take a lambda. scipy sends it no constraints, so such a one stays here."""
        if id(function) not in self._portable:
            call = (function.fun, function.args)
            self._portable[id(function)] = is_picklable(call) or self._accepts(call)
        return self._portable[id(function)]

    def _accepts(self, call: Call) -> bool:
        try:
            list(self.map(_Task([call]), [None]))
        except (pickle.PicklingError, AttributeError, TypeError):
            return False
        return True


class _Task:
    """Calls every function at one point. Given None it calls nothing, which shows that it can be sent."""

    def __init__(self, calls: list[Call]) -> None:
        self.calls = calls

    def __call__(self, x: Array | None) -> list[Any]:
        return [] if x is None else list(self._values(x))

    def _values(self, x: Array) -> Iterator[Any]:
        for fun, args in self.calls:
            value = fun(x.copy(), *args)
            yield value.copy() if hasattr(value, "copy") else value  # the function may reuse its output
