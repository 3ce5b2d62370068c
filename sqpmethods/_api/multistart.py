"""Local solves from many starts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._core.linalg.arrays import Array
from .._core.options import WorkersLike
from .._core.user.constraints import list_constraints
from .._core.user.parse import count_variables, read_bounds
from .._tools.multistart.search import search
from .._tools.multistart.solves import Solve
from .._tools.multistart.starts import extent, sobol_points
from .argument_types import BoundsLike, ConstraintsLike, HessianLike, JacobianLike, MethodLike
from .minimize import read_method, with_tol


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
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    keywords = {**with_tol(options, tol), "hess": hess, "hessp": hessp, "bounds": bounds}
    solve = Solve(read_method(method), fun, args, jac, list_constraints(constraints), keywords)
    points, ranges = _read_starts(starts, bounds, rng)
    return search(solve, points, ranges, separation, 1 if workers is None else workers, disp)


def _read_starts(starts: Any, bounds: Any, rng: Any) -> tuple[Array, Array]:
    """The points, and the range of each variable: that of its bounds, or of given points if that is less."""
    if isinstance(starts, Integral) and int(starts) >= 1:
        lower, upper = read_bounds(bounds, count_variables(bounds))
        if not np.isfinite(ranges := upper - lower).all():
            raise ValueError("bounds must be finite to sample starts within them; or else pass the points as starts")
        return sobol_points(lower, upper, int(starts), rng), ranges
    try:
        points = np.array(starts, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or not points.size:
        raise ValueError(f"starts must be a count of at least 1 or an array of shape (k, n), but is {starts!r}")
    lower, upper = read_bounds(bounds, points.shape[1])
    return points, np.minimum(upper - lower, extent(points))
