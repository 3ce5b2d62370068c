"""Minimises the largest of several functions."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from math import inf, nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._driver.output.callbacks import Callback
from ..._driver.output.result import Result
from ..._scaled.problem import NEGLIGIBLE_VIOLATION
from ..._status import Status
from ..._user.constraints import list_constraints, read_step
from ..._user.parse import read_start
from ..minimize import read_method
from .epigraph import Largest, StartsOutside

# The fields that describe a run, and not the point that it returns.
OF_THE_RUN = (
    "success", "status", "message", "nit", "niter", "nfev", "njev", "nhev", "nqp", "execution_time", "history", "state",
    "phases",
)  # fmt: skip


def minimax(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Callable[..., OptimizeResult] = "squid",
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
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
        ``weights`` each entry's share of the optimality conditions, which sum to one. ``jac`` is the gradient of the
        entries, or of their magnitudes, summed with those weights.

    Examples
    --------
    The straight line closest to exp on [0, 1]:

    >>> t = np.linspace(0, 1, 101)  # doctest: +SKIP
    >>> sqpmethods.minimax(lambda x: x[0] + x[1] * t - np.exp(t), [0, 0], absolute=True).x  # doctest: +SKIP
    array([0.894, 1.718])
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, but is {fun!r}")
    if absolute not in (True, False):
        raise ValueError(f"absolute must be True or False, but is {absolute!r}")
    solve, x0, constraints = read_method(method), read_start(x0), list_constraints(constraints)
    bounds = list(bounds) if hasattr(bounds, "__next__") else bounds
    options = {**({} if tol is None else {"tol": tol}), **(options or {})}
    for name in ("eps", "finite_diff_rel_step"):  # the extra variable needs an entry too
        if options.get(name) is not None:
            steps = read_step(options[name], x0.size, name)
            options[name] = np.append(steps, steps.min())
    watch = _Watch(callback)
    problem = (args if isinstance(args, tuple) else (args,), jac, None, None, bounds, constraints, watch)
    try:
        return watch.best_of(solve(Largest(fun, bool(absolute)), x0, *problem, **options))
    except StartsOutside:
        pass
    limits = {name: options[name] for name in ("maxiter", "maxtime", "feastol") if name in options}
    inside = solve(lambda x: 0.0, x0, jac=np.zeros_like, bounds=bounds, constraints=constraints, **limits)
    if not inside.success:
        return Result(inside, fun=nan, nfev=0, njev=0, objectives=np.zeros(0), weights=np.zeros(0))
    if options.get("maxtime") is not None:
        options["maxtime"] = max(0.0, options["maxtime"] - inside.execution_time)
    return watch.best_of(solve(Largest(fun, bool(absolute)), inside.x, *problem, **options))


class _Watch:
    """Calls the user's callback, and keeps the best iterate.

    The solver would pass it over, since an iterate's largest objective is seldom quite down to the extra variable.
    """

    def __init__(self, callback: Any) -> None:
        self.callback = None if callback is None else Callback(callback, lambda f, *args, **named: f(*args, **named))
        self.best: OptimizeResult | None = None

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        if self.best is None or _rank(intermediate_result) <= _rank(self.best):
            self.best = deepcopy(OptimizeResult(intermediate_result, history=None, state=None))
        if self.callback is not None:
            self.callback(intermediate_result.x, lambda: intermediate_result)

    def best_of(self, result: OptimizeResult) -> OptimizeResult:
        is_settled = result.status in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)
        if is_settled or self.best is None or _rank(result) <= _rank(self.best):
            return result
        return Result(self.best, **{name: result[name] for name in OF_THE_RUN})


def _rank(result: OptimizeResult) -> tuple[float, float]:
    violation, largest = np.nan_to_num([result.constr_violation, result.fun], nan=inf)
    return violation if violation > NEGLIGIBLE_VIOLATION else 0.0, largest
