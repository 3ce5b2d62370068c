"""Local solves from many starts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from .._driver.output.result import Result
from .._linalg.arrays import Array
from .._user.constraints import list_constraints
from .._user.parse import count_variables, read_bounds
from .._user.ranking import rank
from .._user.worker_exceptions import Raised
from .._user.workers import Workers
from .minimize import minimize, read_method


class _Crash(NamedTuple):
    """A start that raised, and the calls of the objective that it had made."""

    raised: Raised
    nfev: int = 0


Outcome: TypeAlias = OptimizeResult | _Crash


def multistart(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    starts: Any = 16,
    rng: Any = None,
    workers: Any = 1,
    method: str | Callable[..., OptimizeResult] = "squid",
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    constraints: Any = (),
    tol: float | None = None,
    options: dict[str, Any] | None = None,
    separation: float = 1e-3,
    disp: bool = False,
) -> OptimizeResult:
    """Solve from many starts, and collect the distinct local solutions.

    Parameters
    ----------
    fun, bounds, args, jac, hess, hessp, constraints, tol, options
        As for `minimize`. To sample the starts, `bounds` must be finite and have an entry for each variable.
    starts : int or array_like of shape (k, n), default 16
        How many points of a Sobol sequence to start from, or the points themselves.
    rng : int or numpy.random.Generator, optional
        Seeds the sequence.
    workers : int, map-like callable or concurrent.futures.Executor, default 1
        Spreads the solves. -1 uses every core.
    method : str or callable, default 'squid'
        One of `METHODS`, or its name.
    separation : float, default 1e-3
        Solutions count as one if no variable differs by more than this share of its range.
    disp : bool, default False
        Whether to print a line as each start ends.

    Returns
    -------
    OptimizeResult
        The best run's, with more fields. ``minima`` holds a result for each distinct solution, best first.
        ``failures`` holds a dict for each start that raised or did not succeed, with ``start`` (its index), ``x0``,
        ``status`` (None if it raised) and ``message``. If every start raises, so does this function.
        ``total_nfev``, ``total_njev`` and ``total_nhev`` add up the counts of all starts. Of one that raised, only
        the calls of `fun` are known.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, but is {fun!r}")
    method = read_method(method)
    bounds = bounds if bounds is None or isinstance(bounds, Bounds) else list(bounds)
    points, ranges = _read_starts(starts, bounds, rng)
    constraints = list_constraints(constraints)
    keywords = {"args": args, "method": method, "jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds}
    solve = _Solve(fun, {**keywords, "constraints": constraints, "tol": tol, "options": options})
    outcomes: dict[int, Outcome] = {}
    with Workers(1 if workers is None else workers) as pool:
        for index, outcome in _outcomes(solve, points, pool):
            outcomes[index] = outcome
            if disp:
                print(f"[{len(outcomes)}/{len(points)}] start {index}: {_summary(outcome)}", flush=True)
    return _collect([outcomes[index] for index in range(len(points))], points, separation * ranges)


def _read_starts(starts: Any, bounds: Any, rng: Any) -> tuple[Array, Array]:
    """The points, and the range of each variable: that of its bounds, or of the points if that is less."""
    if not isinstance(starts, Integral):
        try:
            points = np.array(starts, dtype=float)
        except (TypeError, ValueError):
            points = np.zeros(0)
        if points.ndim != 2 or not points.size:
            raise ValueError(f"starts must be a count or an array of shape (k, n), but is {starts!r}")
        lower, upper = read_bounds(bounds, points.shape[1])
        return points, np.minimum(upper - lower, np.where(points.any(axis=0), 2 * np.abs(points).max(axis=0), 1.0))
    if int(starts) < 1:
        raise ValueError(f"starts must be at least 1, but is {starts}")
    n = count_variables(bounds)
    lower, upper = read_bounds(bounds, n)
    if not np.isfinite(upper - lower).all():
        raise ValueError("bounds must be finite to sample starts within them; or else pass the points as starts")
    from scipy.stats import qmc

    count = int(starts)  # Sobol warns of any but a power of two, though the first points of one serve here
    sample = qmc.Sobol(n, seed=np.random.default_rng(rng)).random_base2((count - 1).bit_length())[:count]
    return lower + sample * (upper - lower), upper - lower


class _Solve:
    """One start, in a form that can be sent to a worker. An exception comes back as a value."""

    def __init__(self, fun: Callable[..., Any], keywords: dict[str, Any]) -> None:
        self.fun, self.keywords = fun, keywords
        self.__name__ = "multistart"  # for Dask's messages

    def __call__(self, x0: Array) -> Outcome:
        counted = _Counted(self.fun)
        try:
            return minimize(counted, x0, **self.keywords)
        except Exception as error:
            return _Crash(Raised(error), counted.calls)


class _Counted:
    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun, self.calls = fun, 0

    def __call__(self, *args: Any) -> Any:
        self.calls += 1
        return self.fun(*args)


def _outcomes(solve: _Solve, points: Array, pool: Workers) -> Iterator[tuple[int, Outcome]]:
    """Each start's index and outcome, as it ends."""
    pool.start(solve)
    if not pool.can_send(solve):
        return enumerate(map(solve, points))
    return enumerate(pool.map(solve, list(points))) if pool.executor is None else _submitted(solve, points, pool)


def _submitted(solve: _Solve, points: Array, pool: Workers) -> Iterator[tuple[int, Outcome]]:
    assert pool.executor is not None
    lost = []
    futures = {pool.executor.submit(solve, x0): index for index, x0 in enumerate(points)}
    try:
        for future in as_completed(futures):
            if future.exception() is None:
                yield futures[future], future.result()
            else:
                lost.append(futures[future])
    finally:
        for future in futures:
            future.cancel()
    for index in sorted(lost):  # a dying worker takes innocent starts with it, so each gets a try of its own
        yield index, _alone(solve, points[index], pool)


def _alone(solve: _Solve, x0: Array, pool: Workers) -> Outcome:
    assert pool.executor is not None
    try:
        if not pool.count:
            return pool.executor.submit(solve, x0).result()
        with type(pool.executor)(1) as fresh:  # type: ignore[call-arg]  # our own pool, which is broken for good
            return fresh.submit(solve, x0).result()
    except Exception as error:
        return _Crash(Raised(error))


def _summary(outcome: Outcome) -> str:
    if isinstance(outcome, _Crash):
        return f"raised {outcome.raised.error!r}"
    return f"fun = {outcome.fun:.8g}, {'success' if outcome.success else outcome.message}"


def _collect(outcomes: list[Outcome], points: Array, tolerances: Array) -> OptimizeResult:
    results = [outcome for outcome in outcomes if not isinstance(outcome, _Crash)]
    if not results:
        assert isinstance(outcomes[0], _Crash)
        raise outcomes[0].raised.error
    failures = [
        {"start": index, "x0": points[index], "status": getattr(outcome, "status", None), "message": _summary(outcome)}
        for index, outcome in enumerate(outcomes)
        if isinstance(outcome, _Crash) or not outcome.success
    ]
    if raised := [failure for failure in failures if isinstance(outcomes[failure["start"]], _Crash)]:
        message = (
            f"{len(raised)} of {len(outcomes)} starts raised; see result.failures. The first {raised[0]['message']}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    minima: list[OptimizeResult] = []
    for result in sorted((result for result in results if result.success), key=lambda result: result.fun):
        if not any(np.all(np.abs(result.x - known.x) <= tolerances) for known in minima):
            minima.append(Result(result))
    best = minima[0] if minima else min(results, key=lambda result: rank(result.constr_violation, result.fun))
    totals = {f"total_{count}": sum(getattr(each, count, 0) for each in outcomes) for count in ("nfev", "njev", "nhev")}
    return Result(best, minima=minima, failures=failures, **totals)
