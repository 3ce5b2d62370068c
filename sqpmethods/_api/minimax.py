"""Minimises the largest of several functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from math import nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._core.linalg.arrays import Array
from .._core.options import STEP_OPTIONS, read_options
from .._core.output.result import Result
from .._core.user.budget import Budget
from .._core.user.constraints import list_constraints, read_step
from .._core.user.parse import read_start
from .._solve import Solver
from .._tools.minimax.epigraph import Epigraph, InfeasibleStart
from .._tools.minimax.lifted import LiftedWorkers
from .._tools.minimax.run import MinimaxRun
from .._tools.minimax.warm_start import Resumption, read_warm_start
from .argument_types import BoundsLike, ConstraintsLike, MethodLike, Scheme
from .minimize import read_method, with_tol


class _MinimaxSolver(Solver):
    run_class = MinimaxRun
    workers_class = LiftedWorkers


def minimax(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    args: object = (),
    method: MethodLike = "squid",
    jac: Callable[..., object] | Scheme | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: dict[str, Any] | None = None,
    absolute: bool = False,
) -> OptimizeResult:
    """Minimise the largest entry of the vector ``fun(x, *args)``.

    Each entry should be smooth. Their maximum need not be: it is solved for as a smooth problem in one more variable.

    Parameters
    ----------
    fun : callable
        Returns the m objectives.
    method : str or callable, default 'squid'
        One of `METHODS`, or its name.
    jac : callable or {'2-point', '3-point', 'cs'}, optional
        Returns the objectives' Jacobian, a dense or sparse array of shape (m, n). By default it is differenced.
    x0, args, bounds, constraints, tol, callback, options
        As for `minimize`. ``maxfev`` counts the calls of `fun`.
    absolute : bool, default False
        Whether to minimise the largest magnitude instead.

    Returns
    -------
    OptimizeResult
        The usual one, in which ``fun`` is the largest entry or magnitude. ``objectives`` is the vector, and
        ``weights`` holds each entry's Lagrange multiplier; they sum to one. ``jac`` is the gradient of the entries, or
        of their magnitudes, summed with those weights.

    Examples
    --------
    The straight line closest to exp on [0, 1]:

    >>> import numpy as np
    >>> import sqpmethods
    >>> t = np.linspace(0, 1, 101)
    >>> sqpmethods.minimax(lambda x: x[0] + x[1] * t - np.exp(t), [0, 0], absolute=True).x.round(3)
    array([0.894, 1.718])
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, but is {fun!r}")
    if absolute not in (True, False):
        raise ValueError(f"absolute must be True or False, but is {absolute!r}")
    method, start, listed = read_method(method), read_start(x0), list_constraints(constraints)
    solver = _MinimaxSolver(method.__name__)
    arguments = args if isinstance(args, tuple) else (args,)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    settings, constants = read_options(with_tol(options, tol), solver.constants_class)
    for name in STEP_OPTIONS:  # t needs an entry too
        if (given := getattr(settings, name)) is not None:
            steps = read_step(given, start.size, name)
            setattr(settings, name, np.append(steps, steps.min()))
    settings.warm_start, resumed = read_warm_start(settings.warm_start, start)

    def solve_from(x: Array, resumed: Resumption | None) -> OptimizeResult:
        def read_problem(budget: Budget) -> Epigraph:
            keeps_feasible = solver.method.keeps_feasible
            user = Epigraph(fun, x, arguments, jac, bounds, listed, bool(absolute), budget, keeps_feasible, resumed)
            user.given_start = np.append(start, user.x0[-1])  # by which a warm start recognises this call
            return user

        return solver.solve(read_problem, callback, settings, constants)

    first = start if resumed is None else resumed.x
    with suppress(InfeasibleStart):
        return solve_from(first, resumed)
    limits = {name: getattr(settings, name) for name in ("maxiter", "maxtime", "feastol")}
    feasible = method(lambda x: 0.0, first, jac=np.zeros_like, bounds=bounds, constraints=listed, **limits)
    if not feasible.success:
        feasible.state["x0"] = start
        return Result(feasible, fun=nan, nfev=0, njev=0, objectives=np.zeros(0), weights=np.zeros(0))
    if settings.maxtime is not None:
        settings.maxtime = max(0.0, settings.maxtime - feasible.execution_time)
    return solve_from(feasible.x, None)
