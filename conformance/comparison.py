"""Solves a problem set with several variants of our methods, in this process, and judges every answer."""

from __future__ import annotations

import signal
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from sqpmethods import Status
from sqpmethods._solve import Solver

from . import problems
from .benchmark.bench import Row, Rows
from .benchmark.runs import VARIANTS, Run
from .problems import judge
from .problems.model import scipy_arguments

Method = Callable[..., OptimizeResult]  # as `minimize` takes it


class Timeout(BaseException):
    """No `except Exception` in a solver catches it."""


class Unchanged(Exception):
    """A variant would only repeat the run of the first method."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Counts processor time, so that a busy machine changes no verdict."""

    def interrupt(*_: Any) -> None:
        raise Timeout

    previous = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds)  # again, if a finaliser has swallowed the exception
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def method_of(solver: Solver) -> Method:
    """The public form of a solver whose classes the caller has replaced."""

    def method(fun: Any, x0: Any, callback: Any, **given: Any) -> OptimizeResult:
        others = [given.pop(key) for key in ("args", "jac", "hess", "hessp", "bounds", "constraints")]
        return solver.minimize((fun, x0, *others), callback, given)

    return method


def compare(run: Run, methods: dict[str, Method], only: Collection[str] | None = None) -> Rows:
    """The rows of each method, for all the problems of the set or for those of them in `only`."""
    rows: Rows = {label: {} for label in methods}
    for name, best in problems.best_values(run.problem_set).items():
        if only is None or name in only:
            for label, row in _rows_of_problem(run, name, best, methods):
                rows[label][name] = row or next(iter(rows.values()))[name]
    return rows


def _rows_of_problem(run: Run, name: str, best: float, methods: dict[str, Method]) -> Iterator[tuple[str, Row | None]]:
    original, calls = problems.load(name), Counter[str]()
    model = VARIANTS[run.variant](original)
    inspect = judge.inspector(model if run.wanted == "infeasible" else original)
    arguments = scipy_arguments(model, run.order, run.sparse, calls)
    verdicts: dict[tuple[bytes, str], str] = {}  # many variants end at the same point, and judging is slow
    for label, method in methods.items():
        calls.clear()
        try:
            with time_limit(run.limit), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = minimize(method=method, **arguments)
        except Unchanged:
            yield label, None
            continue
        except Timeout:
            yield label, Row("timeout")
            continue
        except Exception:
            yield label, Row("crashed")
            continue
        claim = judge.claim(result.success, result.status == Status.INFEASIBLE)
        if (key := (result.x.tobytes(), claim)) not in verdicts:
            with np.errstate(all="ignore"):
                verdicts[key] = judge.verdict(inspect(result.x * model.units), claim, best)
        yield label, Row(verdicts[key], calls=max(1, calls["f"]), iterations=max(1, result.nit))
