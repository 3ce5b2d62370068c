"""Local solves from many starts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, as_completed
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult
from scipy.spatial import KDTree

from .._core.linalg.arrays import Array
from .._core.options import WorkersLike
from .._core.output.result import Result
from .._core.point import Scales
from .._core.status import Status
from .._core.user.budget import Budget
from .._core.user.constraints import list_constraints, read_constraints
from .._core.user.functions import Function
from .._core.user.parse import count_variables, read_bounds, read_objective
from .._core.user.ranking import rank
from .._parallel.pools import Pool, Task
from .._parallel.serialisation import Raised
from .._parallel.workers import MISMATCH_REASON, agrees
from .argument_types import BoundsLike, ConstraintsLike, HessianLike, JacobianLike, MethodLike
from .minimize import minimize, read_method

TOTALLED_FIELDS = ("nfev", "njev", "nhev")
FAILURE_FIELDS = ("status", "x", "fun", "constr_violation")
# A value at a worker's solution may differ from ours by this much: absolutely below one, and relatively above.
SOLUTION_MISMATCH_TOLERANCE = 1e-9
ERROR_SAFETY_FACTOR = 10  # A solution's error is taken as this multiple of what its termination test measured.


class _Crash(NamedTuple):
    """A start that raised, and the calls of the objective that it had made."""

    raised: Raised
    nfev: int = 0


Outcome: TypeAlias = OptimizeResult | _Crash


def multistart(
    fun: Callable[..., object],
    bounds: BoundsLike | None,
    *,
    starts: int | ArrayLike = 16,
    rng: int | np.random.Generator | None = None,
    workers: WorkersLike | None = 1,
    method: MethodLike = "squid",
    args: object = (),
    jac: JacobianLike | None = None,
    hess: HessianLike | None = None,
    hessp: Callable[..., ArrayLike] | None = None,
    constraints: ConstraintsLike | None = (),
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
        Runs the solves in parallel. An int is a number of processes, and -1 is one for each core.
    method : str or callable, default 'squid'
        One of `METHODS`, or its name.
    separation : float, default 1e-3
        Solutions count as one if no variable differs by more than this fraction of its scale, plus the error
        of the solution. The scale is the one that the run measured, and at most the variable's range.
    disp : bool, default False
        Whether to print a line as each start ends.

    Returns
    -------
    OptimizeResult
        The best run's, with more fields. That is a failed run if one was unbounded, or ended at a feasible point
        clearly below every solution. ``minima`` holds a result for each distinct solution, best first.
        ``failures`` holds a dict for each start that raised or did not succeed, with ``start`` (its index), ``x0``,
        ``message``, and its run's ``status``, ``x``, ``fun`` and ``constr_violation``, which are None if it raised.
        If every start raises, so does this function.
        ``total_nfev``, ``total_njev`` and ``total_nhev`` add up the counts of all starts. Of one that raised, only
        the calls of `fun` are known.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, but is {fun!r}")
    if not (isinstance(separation, Real) and 0 <= separation < np.inf):
        raise ValueError(f"separation must be a finite number that is not negative, but is {separation!r}")
    method = read_method(method)
    bounds = bounds if bounds is None or isinstance(bounds, Bounds) else list(bounds)
    points, ranges = _read_starts(starts, bounds, rng)
    constraints = list_constraints(constraints)
    keywords = {"args": args, "method": method, "jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds}
    solve = _Solve(fun, {**keywords, "constraints": constraints, "tol": tol, "options": options})
    spent = dict.fromkeys(TOTALLED_FIELDS, 0)
    with Pool(1 if workers is None else workers) as pool:
        outcomes = _solve_all(solve, points, pool, disp)
        if pool.is_concurrent and not pool.is_serial:
            culprit, spent["nfev"] = _first_mismatch(solve, _distinct_best(outcomes, separation, ranges))
            if culprit is not None:
                pool.give_up(MISMATCH_REASON.format(culprit))
                spent = _totals(outcomes, spent)
                outcomes = _solve_all(solve, points, pool, disp)
    failures, best = _failures(outcomes, points), _distinct_best(outcomes, separation, ranges)
    minima = [Result(result) for result in best if result.success]
    totals = {f"total_{name}": count for name, count in _totals(outcomes, spent).items()}
    return Result(best[0], minima=minima, failures=failures, **totals)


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
        self.is_cancelled = False  # ends the solves in this process's threads, which nothing else can interrupt

    def __call__(self, x0: Array) -> Outcome:
        counted = _Counted(self)
        try:
            return minimize(counted, x0, **self.keywords)
        except Exception as error:
            return _Crash(Raised(error), counted.calls)


class _Counted:
    def __init__(self, solve: _Solve) -> None:
        self.solve, self.calls = solve, 0

    def __call__(self, *args: Any) -> Any:
        if self.solve.is_cancelled:
            raise CancelledError
        self.calls += 1
        return self.solve.fun(*args)


def _solve_all(solve: _Solve, points: Array, pool: Pool, disp: bool) -> list[Outcome]:
    outcomes: dict[int, Outcome] = {}
    try:
        for index, outcome in _as_they_end(solve, points, pool):
            outcomes[index] = _Crash(outcome) if isinstance(outcome, Raised) else outcome
            if disp:
                print(f"[{len(outcomes)}/{len(points)}] start {index}: {_summary(outcomes[index])}", flush=True)
    except BaseException:
        solve.is_cancelled = True
        raise
    return [outcomes[index] for index in range(len(points))]


def _as_they_end(solve: _Solve, points: Array, pool: Pool) -> Iterator[tuple[int, Outcome | Raised]]:
    """Each start's index and outcome."""
    if not pool.accepts(solve):
        return enumerate(map(solve, points))
    if pool.executor is None:
        return enumerate(pool.map(solve, list(points)))
    return _submitted(pool.task(solve), points, pool)


def _submitted(task: Task, points: Array, pool: Pool) -> Iterator[tuple[int, Outcome | Raised]]:
    assert pool.executor is not None
    lost = []
    futures = {pool.executor.submit(task, x0): index for index, x0 in enumerate(points)}
    try:
        for future in as_completed(futures):
            if future.exception() is None:
                yield futures[future], future.result()
            else:
                lost.append(futures[future])
    finally:
        for future in () if pool.process_count else futures:  # our own pool drops them as it closes
            future.cancel()
    for index in sorted(lost):  # a worker that dies takes other starts with it, so each is tried again alone
        yield index, _alone(task, points[index], pool)


def _alone(task: Task, x0: Array, pool: Pool) -> Outcome | Raised:
    try:
        with Pool(pool.process_count or pool.executor) as retry:  # our own pool is broken for good, so this is another
            return retry.started().submit(task, x0).result()
    except Exception as error:
        return Raised(error)


def _first_mismatch(solve: _Solve, results: list[OptimizeResult]) -> tuple[str | None, int]:
    """Evaluates the workers' solutions here. Returns the name of a function that disagrees, and the calls of `fun`."""
    given, counted = solve.keywords, _Counted(solve)
    paired_jac = True if given["jac"] is True else None
    for result in reversed(results):  # so that a model that keeps state is left at the best
        if not np.isfinite(result.fun):  # the objective may not have been allowed there
            continue
        budget = Budget()
        objective = read_objective(counted, given["args"], paired_jac, None, None, result.x.size, budget)
        objective.visit(result.x, result.x.tobytes())
        blocks = read_constraints(given["constraints"], result.x, budget, objective)
        for function, value in [
            (objective, result.fun),
            *zip((block.body for block in blocks), result.constr, strict=False),
        ]:
            tolerance = SOLUTION_MISMATCH_TOLERANCE * np.fmax(1.0, np.abs(value))
            if isinstance(function, Function) and not agrees(function, result.x, value, tolerance):
                return function.name.format("fun"), counted.calls
    return None, counted.calls


def _summary(outcome: Outcome) -> str:
    if isinstance(outcome, _Crash):
        return f"raised {outcome.raised.error!r}"
    return f"fun = {outcome.fun:.8g}, {'success' if outcome.success else outcome.message}"


def _failures(outcomes: list[Outcome], points: Array) -> list[dict[str, Any]]:
    """Lists the starts that did not succeed. Warns if some raised, and raises if all did."""
    crashes = [outcome for outcome in outcomes if isinstance(outcome, _Crash)]
    if len(crashes) == len(outcomes):
        raise crashes[0].raised.error
    if crashes:
        message = f"{len(crashes)} of {len(outcomes)} starts raised; see result.failures."
        warnings.warn(f"{message} The first {_summary(crashes[0])}", RuntimeWarning, stacklevel=3)
    return [
        {"start": index, "x0": points[index], "message": _summary(outcome)}
        | {name: getattr(outcome, name, None) for name in FAILURE_FIELDS}
        for index, outcome in enumerate(outcomes)
        if isinstance(outcome, _Crash) or not outcome.success
    ]


def _distinct_best(outcomes: list[Outcome], separation: float, ranges: Array) -> list[OptimizeResult]:
    """The distinct solutions, best first. The best failure comes before them if it beats them all."""
    results = [outcome for outcome in outcomes if not isinstance(outcome, _Crash)]
    solutions = sorted((result for result in results if result.success), key=lambda result: result.fun)
    failures = sorted((result for result in results if not result.success), key=_rank_of_failure)
    if not solutions:
        return failures[:1]
    better = [failure for failure in failures if _is_clearly_better(failure, solutions[0])]
    return better[:1] + _distinct(solutions, separation, ranges)


def _rank_of_failure(result: OptimizeResult) -> tuple[float, float]:
    """An unbounded run counts as feasible: its violation is small beside its x."""
    return rank(0.0 if result.status == Status.UNBOUNDED else result.constr_violation, result.fun)


def _is_clearly_better(failure: OptimizeResult, solution: OptimizeResult) -> bool:
    """Whether it is feasible, and lower by more than the solution's tolerance."""
    violation, f = _rank_of_failure(failure)
    unit = min(1.0, 1 / Scales(*solution.state["scales"]).f)
    margin = solution.termination["tolerance"] * max(abs(solution.fun), unit)
    return not violation and failure.status != Status.INFEASIBLE and f < solution.fun - margin


def _distinct(solutions: list[OptimizeResult], separation: float, ranges: Array) -> list[OptimizeResult]:
    """Leaves out a solution if it and an earlier, kept one are within the resolution of either."""
    points = np.array([solution.x for solution in solutions])
    resolutions = np.array([_resolution(solution, separation, ranges) for solution in solutions])
    units = np.where(resolutions.any(axis=0), np.median(resolutions, axis=0), 1.0)
    tree = KDTree(points / units)
    is_kept, is_covered = np.zeros((2, len(solutions)), dtype=bool)
    for i, (point, resolution) in enumerate(zip(points, resolutions, strict=True)):
        if is_covered[i]:
            continue
        nearby = np.array(tree.query_ball_point(point / units, (resolution / units).max(), p=np.inf))
        same = nearby[(np.abs(points[nearby] - point) <= resolution).all(axis=1)]
        if not is_kept[same].any():
            is_kept[i] = is_covered[same] = True
    return [solutions[i] for i in np.flatnonzero(is_kept)]


def _resolution(solution: OptimizeResult, separation: float, ranges: Array) -> Array:
    """For each variable, the distance within which another solution is the same one."""
    scales = Scales(*solution.state["scales"])
    scale = 1.0 if scales.x is None else scales.x
    offset = solution.x if scales.origin is None else solution.x - scales.origin
    error = ERROR_SAFETY_FACTOR * solution.termination["error"] * np.maximum(np.abs(offset), scale)
    return np.minimum(separation * scale + error, separation * ranges)


def _totals(outcomes: list[Outcome], earlier: dict[str, int]) -> dict[str, int]:
    return {name: earlier[name] + sum(getattr(outcome, name, 0) for outcome in outcomes) for name in TOTALLED_FIELDS}
