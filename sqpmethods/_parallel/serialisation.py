"""Serialises what goes to a worker, and brings a user's exception back from one as itself."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable
from functools import partial
from io import BytesIO
from traceback import format_exception
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle

# For each class that has been pickled by value, the id of the process that defined it, or None if it is a copy.
_OWNERS: WeakKeyDictionary[type, int | None] = WeakKeyDictionary()


def serialised(item: Any, prefers_names: bool = True) -> bytes:
    """By pickle or by cloudpickle, whichever can.

    pickle refers to a function or a class by its name. cloudpickle copies those of a script or a notebook, with the
    globals that they use, so a new process needs no such name. But it cannot if one of those is a lock or a handle.
    """
    first, second = (pickle.dumps, _by_value) if prefers_names else (_by_value, pickle.dumps)
    try:
        return first(item)
    except Exception:  # each kind of object refuses in its own way
        return second(item)


def _by_value(item: Any) -> bytes:
    file = BytesIO()
    _Pickler(file).dump(item)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Its pickles leave a class as it is when they are loaded in the process that defined that class.

    There cloudpickle finds the original, and would replace its methods by copies whose globals are frozen.
    """

    def reducer_override(self, item: Any) -> Any:
        match super().reducer_override(item):
            case (create, args, state, None, None, set_state) if isinstance(item, type):
                _OWNERS.setdefault(item, os.getpid())
                return create, args, state, None, None, partial(_set_state_of_copy, set_state)
            case reduced:
                return reduced


def _set_state_of_copy(set_state: Callable[[type, Any], Any], kind: type, state: Any) -> None:
    if _OWNERS.setdefault(kind, None) != os.getpid():
        set_state(kind, state)


class Returned(list[Any]):
    """The values of the user's functions. They may be of the user's classes, so no pool is left to pickle them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (serialised(list(self)),)


class Raised:
    """An exception as a value. Between threads it is the very object; between processes, a faithful copy.

    Pickle rebuilds an exception by calling its class with its `args`. That fails, and breaks a process pool, for any
    class whose `__init__` takes something else.
    """

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        sent = error if _can_be_pickled(error) else _Parts(error)
        return _with_traceback, (serialised(sent), "".join(format_exception(error)))


class WorkerTraceback(Exception):
    """Shows, as the cause of an exception, where it arose in another process."""


def _with_traceback(data: bytes, traceback: str) -> Raised:
    error = pickle.loads(data)
    error.__cause__ = WorkerTraceback("\n" + traceback)
    return Raised(error)


def _can_be_pickled(item: Any) -> bool:
    """Whether `item` can be pickled and unpickled, and if it is an exception, still says the same."""
    try:
        copy = pickle.loads(serialised(item))
        return not isinstance(item, Exception) or (type(copy), str(copy)) == (type(item), str(item))
    except Exception:  # each kind of object refuses in its own way
        return False


class _Parts:
    """Unpickles as the exception, without a call of its own `__init__`. An unpicklable part becomes its repr."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self.error)
        builtin: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        args = [_itself_or_repr(item) for item in builtin.__reduce__(self.error)[1]]
        return _rebuilt, (kind, builtin, args, {name: _itself_or_repr(item) for name, item in vars(self.error).items()})


def _itself_or_repr(item: Any) -> Any:
    return item if _can_be_pickled(item) else repr(item)


def _rebuilt(kind: type, builtin: Any, args: list[Any], attributes: dict[str, Any]) -> Exception:
    error = builtin.__new__(kind, *args)
    builtin.__init__(error, *args)
    vars(error).update(attributes)
    return error
