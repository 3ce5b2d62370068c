"""`scipy.optimize.minimize`, with our methods' names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .argument_types import BoundsLike, ConstraintsLike, HessianLike, JacobianLike, MethodLike
from .methods import METHODS


def minimize(
    fun: Callable[..., object],
    x0: ArrayLike,
    args: object = (),
    method: MethodLike | None = "squid",
    jac: JacobianLike | None = None,
    hess: HessianLike | None = None,
    hessp: Callable[..., ArrayLike] | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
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
    return chosen(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **with_tol(options, tol))


def with_tol(options: dict[str, Any] | None, tol: float | None) -> dict[str, Any]:
    """The options, with the argument `tol` as one more unless they have their own."""
    return {"tol": tol, **(options or {})}


def read_method(method: Any) -> Callable[..., OptimizeResult]:
    """One of our five functions, given itself or its name."""
    chosen = METHODS.get(method.lower()) if isinstance(method, str) else method
    if chosen is None or chosen not in METHODS.values():
        raise ValueError(f"method must be one of {[*METHODS]}, but is {method!r}")
    return chosen
