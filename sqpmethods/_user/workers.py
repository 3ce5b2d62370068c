"""Spreads the points of a finite difference over the user's workers."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from numbers import Integral
from typing import Any

from .._linalg.arrays import Array
from .functions import Function
from .worker_exceptions import Raised

Call = tuple[Callable[..., Any], tuple[Any, ...]]
WorkersLike = int | Executor | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def is_picklable(item: Any) -> bool:
    try:
        pickle.dumps(item)
    except Exception:  # each kind of object refuses in its own way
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

    def map(self, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The task's values, in order. Its first exception is raised here, as itself."""
        assert self._map is not None
        for outcome in self._map(_Guarded(task), items):
            if isinstance(outcome, Raised):
                raise outcome.error
            yield outcome

    def can_send(self, payload: Any) -> bool:
        """What pickle refuses, threads or Dask may still take. Only a trial tells, and it runs none of the payload."""
        assert self._map is not None
        if is_picklable(payload):
            return True
        try:
            list(self._map(_Idle(payload), [None]))
        except Exception:
            return False
        return True

    def evaluate(self, functions: Sequence[Function], points: Sequence[Array]) -> None:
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
            self._portable[id(function)] = self.can_send((function.fun, function.args))
        return self._portable[id(function)]


class _Idle:
    """A task that only carries its payload to a worker."""

    def __init__(self, payload: Any) -> None:
        self.payload = payload

    def __call__(self, _: None) -> None:
        return None


class _Guarded:
    """A task whose exception comes back as a value."""

    def __init__(self, task: Callable[[Any], Any]) -> None:
        self.task = task

    def __call__(self, item: Any) -> Any:
        try:
            return self.task(item)
        except Exception as error:
            return Raised(error)


class _Task:
    """Calls every function at one point."""

    def __init__(self, calls: list[Call]) -> None:
        self.calls = calls

    def __call__(self, x: Array) -> list[Any]:
        values = []
        for fun, args in self.calls:
            value = fun(x.copy(), *args)
            values.append(value.copy() if hasattr(value, "copy") else value)  # the function may reuse its output
        return values
