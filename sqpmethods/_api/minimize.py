"""`scipy.optimize.minimize`, with our methods' names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import scipy.optimize
from scipy.optimize import OptimizeResult

from .methods import METHODS


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Callable[..., OptimizeResult] | None = "squid",
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function, as `scipy.optimize.minimize` does, with a method of this package by default.

    Unlike scipy's function, it passes ``jac='3-point'`` and ``jac='cs'`` on to our methods.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback, options
        As for `scipy.optimize.minimize`.
    method : str or callable, default 'squid'
        A name in `METHODS`, in any letter case, or one of its functions. Any other method goes to scipy.

    Returns
    -------
    OptimizeResult
    """
    method = "squid" if method is None else method
    chosen = METHODS.get(method.lower()) if isinstance(method, str) else method
    if chosen is None or chosen not in METHODS.values():
        try:
            return scipy.optimize.minimize(
                fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
            )
        except ValueError as error:
            if isinstance(method, str) and error.args == (f"Unknown solver {method}",):
                raise ValueError(f"Unknown solver {method}: method must be scipy's, or one of {[*METHODS]}") from None
            raise
    keywords = {**({} if tol is None else {"tol": tol}), **(options or {})}
    return chosen(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **keywords)


def read_method(method: Any) -> Callable[..., OptimizeResult]:
    """One of our five functions, given itself or its name."""
    chosen = METHODS.get(method.lower()) if isinstance(method, str) else method
    if chosen is None or chosen not in METHODS.values():
        raise ValueError(f"method must be one of {[*METHODS]}, but is {method!r}")
    return chosen
