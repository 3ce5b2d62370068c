"""Runs the solves, here or in workers, so that one that raises or kills its worker costs no other."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, as_completed
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._core.linalg.arrays import Array
from ..._core.user.budget import Budget
from ..._core.user.constraints import read_constraints
from ..._core.user.functions import Function
from ..._core.user.parse import read_objective
from ..._parallel.pools import Pool, Task
from ..._parallel.serialisation import Raised
from ..._parallel.workers import agrees

# A value at a worker's solution may differ from ours by this much: absolutely below one, and relatively above.
SOLUTION_MISMATCH_TOLERANCE = 1e-9


@dataclass
class Solve:
    """A solve from any start, in a form that can be sent to a worker. An exception comes back in a result."""

    method: Callable[..., OptimizeResult]
    fun: Callable[..., Any]
    args: Any
    jac: Any
    constraints: list[Any]
    keywords: dict[str, Any]  # the method's other arguments, and its options
    is_cancelled: bool = False  # ends the solves in this process's threads, which nothing else can interrupt

    def __call__(self, x0: Array) -> OptimizeResult:
        counted = _CountedObjective(self)
        try:
            return self.method(counted, x0, self.args, self.jac, constraints=self.constraints, **self.keywords)
        except Exception as error:
            return _result_of_exception(Raised(error), counted.calls)


@dataclass(eq=False)
class _CountedObjective:
    solve: Solve
    calls: int = 0

    def __call__(self, *args: Any) -> Any:
        if self.solve.is_cancelled:
            raise CancelledError
        self.calls += 1
        return self.solve.fun(*args)


def _result_of_exception(raised: Raised, nfev: int = 0) -> OptimizeResult:
    """It has no status and no point."""
    message = f"raised {raised.error!r}"
    return OptimizeResult(raised=raised, success=False, status=None, message=message, nfev=nfev, njev=0, nhev=0)


def summary(result: OptimizeResult) -> str:
    if "raised" in result:
        return result.message
    return f"fun = {result.fun:.8g}, {'success' if result.success else result.message}"


def solve_all(solve: Solve, points: Array, pool: Pool, disp: bool) -> list[OptimizeResult]:
    """The results, in the order of the points."""
    results: dict[int, OptimizeResult] = {}
    try:
        for count, (index, outcome) in enumerate(_as_they_end(solve, points, pool), start=1):
            results[index] = result = _result_of_exception(outcome) if isinstance(outcome, Raised) else outcome
            if disp:
                print(f"[{count}/{len(points)}] start {index}: {summary(result)}", flush=True)
    except BaseException:
        solve.is_cancelled = True
        raise
    return [results[index] for index in sorted(results)]


def _as_they_end(solve: Solve, points: Array, pool: Pool) -> Iterator[tuple[int, OptimizeResult | Raised]]:
    """Each start's index and outcome."""
    if not pool.accepts(solve):
        return enumerate(map(solve, points))
    if pool.executor is None:
        return enumerate(pool.map(solve, list(points)))
    return _submitted(pool.task(solve), points, pool)


def _submitted(task: Task, points: Array, pool: Pool) -> Iterator[tuple[int, OptimizeResult | Raised]]:
    """A worker that dies takes other starts with it, so each start that is lost is tried again alone."""
    executor = pool.started()
    pending = {executor.submit(task, x0): index for index, x0 in enumerate(points)}
    try:
        for future in as_completed(pending):
            if future.exception() is None:
                yield pending.pop(future), future.result()
    finally:
        for future in () if pool.process_count else pending:  # our own pool drops them as it closes
            future.cancel()
    for index in pending.values():
        yield index, _alone(task, points[index], pool)


def _alone(task: Task, x0: Array, pool: Pool) -> OptimizeResult | Raised:
    try:
        with Pool(pool.process_count or pool.executor) as retry:  # our own pool is broken for good, so this is another
            return retry.started().submit(task, x0).result()
    except Exception as error:
        return Raised(error)


def first_mismatch(solve: Solve, results: list[OptimizeResult]) -> tuple[str | None, int]:
    """Evaluates the workers' solutions here. Returns the name of a function that disagrees, and the calls of `fun`."""
    counted = _CountedObjective(solve)
    for result in reversed(results):  # so that a model that keeps state is left at the best
        if not np.isfinite(result.fun):  # the objective may not have been allowed there
            continue
        objective = read_objective(counted, solve.args, solve.jac, None, None, result.x.size, Budget())
        blocks = read_constraints(solve.constraints, result.x, objective.budget, objective)
        functions = [objective, *(block.body for block in blocks)]
        for function, value in zip(functions, [result.fun, *result.constr], strict=False):
            tolerance = SOLUTION_MISMATCH_TOLERANCE * np.fmax(1.0, np.abs(value))
            if isinstance(function, Function) and not agrees(function, result.x, value, tolerance):
                return function.name.format("fun"), counted.calls
    return None, counted.calls
