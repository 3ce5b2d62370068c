"""The `workers` option as one `map`, over processes of our own or over whatever the user has passed."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import lru_cache, partial
from numbers import Integral
from threading import Thread, get_ident
from typing import Any

import numpy as np

from .._core.output.warning import warn
from .._core.user.budget import call_with_errstate
from .serialisation import Raised, serialised

MAX_WINDOWS_PROCESSES = 61  # The most that a ProcessPoolExecutor takes there.


class Pool:
    """A context manager. An int stands for processes, never threads, so each worker has its own copy of the model."""

    def __init__(self, workers: Any) -> None:
        self.process_count = 0  # of a pool that is our own
        self.executor: Executor | None = None
        self.is_serial = False  # whether the caller is to do the work itself
        self.is_concurrent = True  # False for a map that turns out to call its task in the calling thread
        self._map: Callable[..., Iterable[Any]] | None = None
        self._context: _RecordingContext | None = None
        self._errstate = {**np.geterr(), "call": np.geterrcall()}  # the caller's, which the workers take on
        if isinstance(workers, Integral):
            self.process_count = _usable_cores() if workers == -1 else int(workers)
            if sys.platform == "win32":
                self.process_count = min(self.process_count, MAX_WINDOWS_PROCESSES)
            if self.process_count < 1:
                raise ValueError(f"workers must be -1 or at least 1, but is {workers}")
            self.is_serial = self.process_count == 1
        elif isinstance(workers, Executor):
            self.executor, self._map = workers, workers.map
        elif type(getattr(workers, "__self__", workers)).__module__.startswith("distributed.client"):
            raise TypeError("workers must be an Executor, not a Dask client or its map: pass client.get_executor()")
        elif callable(workers):
            self._map = workers
        else:
            raise TypeError(f"workers must be an int, a map-like callable or an Executor, but is {workers!r}")

    def __enter__(self) -> Any:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Ends our own processes. After Ctrl-C they are not waited for."""
        if self._context is None or self.executor is None:
            return
        if error is not None and not isinstance(error, Exception):
            for process in self._context.processes:
                if process.is_alive():
                    process.terminate()
        self.executor.shutdown(cancel_futures=True)

    def accepts(self, payload: Any) -> bool:
        """Whether the workers can receive `payload`, which is found by sending it. If they cannot, this warns."""
        if self.is_serial:
            return False
        if self.process_count and multiprocessing.current_process().daemon:
            self.give_up("this process is itself a pool's worker, and may not start others")
            return False
        try:
            if self.process_count:
                self.started()
        except (OSError, EOFError) as error:
            self.give_up(f"no process could be started ({error!r})")
            return False
        try:
            (outcome,) = self._submit_all(_Trial(payload), [None])
        except Exception as error:  # each kind of object and of pool refuses in its own way
            outcome = Raised(error)
        if isinstance(outcome, Raised):
            self.give_up(f"the functions could not be sent to them ({outcome.error!r})")
            return False
        self.is_concurrent = outcome != _this_thread()
        return True

    def give_up(self, reason: str) -> None:
        self.is_serial = True
        message = f"workers is ignored, and the functions are called one at a time in this process, because {reason}."
        warn(message, RuntimeWarning)

    def map(self, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The task's values, in order. Its first exception is raised here, as itself."""
        for outcome in self._submit_all(task, items):
            if isinstance(outcome, Raised):
                raise outcome.error
            yield outcome

    def started(self) -> Executor:
        """The executor. If it is to be our own, this starts its processes with an empty task.

        In a worker that is importing a script without ``if __name__ == "__main__"``, this raises Python's advice.
        """
        if self.executor is None:
            context: Any = _RecordingContext()
            self._context = context
            self.executor = ProcessPoolExecutor(self.process_count, context, initializer=_exit_with_parent)
            self.executor.submit(int)
        return self.executor

    def task(self, function: Callable[[Any], Any]) -> Task:
        """A process that we have forked knows every name that we do, and need not be sent the script's data."""
        is_forked = self._context is not None and self._context.get_start_method() == "fork"
        return Task(partial(call_with_errstate, self._errstate, function), prefers_names=is_forked)

    def _submit_all(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        task = self.task(function)
        if self._map is not None:
            return self._map(task, items)
        task.serialise()  # an error in the executor's own thread would be harder to recover from
        futures = [self.started().submit(task, item) for item in items]
        return (future.result() for future in futures)


class Task:
    """A function for a worker, whose exception comes back as a value.

    Any pool can send it, lambdas and a notebook's functions included, since it pickles as bytes. Those are only loaded
    in the call, because a failure to unpickle would hang some pools.
    """

    def __init__(self, function: Callable[[Any], Any] | None, data: bytes = b"", prefers_names: bool = False) -> None:
        self.function, self.data, self.prefers_names = function, data, prefers_names
        self.__name__ = "sqpmethods"  # for Dask's messages

    def serialise(self) -> bytes:
        self.data = self.data or serialised(self.function, self.prefers_names)
        return self.data

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (None, self.serialise())

    def __call__(self, item: Any) -> Any:
        try:
            return (self.function or _loaded(self.data, get_ident()))(item)
        except Exception as error:
            return Raised(error)


@lru_cache(maxsize=1)
def _loaded(data: bytes, thread: int) -> Callable[[Any], Any]:
    """A worker keeps its last function, which may have compiled itself. Two threads never get the same copy."""
    return pickle.loads(data)


class _Trial:
    """Carries a payload to a worker without calling it, and reports where it ran."""

    def __init__(self, payload: Any) -> None:
        self.payload = payload

    def __call__(self, _: None) -> tuple[int, int]:
        return _this_thread()


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _this_thread() -> tuple[int, int]:
    return os.getpid(), get_ident()


class _RecordingContext:
    """The default multiprocessing context, which also lists its processes: before Python 3.14 no executor ends them."""

    def __init__(self) -> None:
        self._default = multiprocessing.get_context()
        self.processes: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._default, name)

    def Process(self, *args: Any, **keywords: Any) -> Any:
        self.processes.append(self._default.Process(*args, **keywords))
        return self.processes[-1]


def _exit_with_parent() -> None:
    """Runs in each of our workers, so that none is left waiting for work from a process that has been killed."""

    def wait() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None and parent.sentinel is not None:  # joblib's start method gives no sentinel
            parent.join()
            os._exit(1)

    Thread(target=wait, daemon=True).start()
