"""Minimises the largest of several functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._core.user.constraints import list_constraints
from .._core.user.parse import read_start
from .._tools.minimax.solve import solve_minimax
from .argument_types import BoundsLike, ConstraintsLike, MethodLike, Scheme
from .minimize import read_method, with_tol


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
    args = args if isinstance(args, tuple) else (args,)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    return solve_minimax(method, fun, start, args, jac, bounds, listed, absolute, callback, with_tol(options, tol))
