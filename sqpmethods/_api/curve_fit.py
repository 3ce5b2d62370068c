"""`scipy.optimize.curve_fit`, with constraints."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from math import sqrt
from typing import Any, Literal

from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from .._core.linalg.arrays import EPS, Array
from .._core.user.constraints import list_constraints
from .._core.user.parse import read_parameters
from .._tools.fitting.curve import Curve, default_start
from .._tools.fitting.data import as_floats, read_data
from .argument_types import ConstraintsLike, MethodLike, Scheme
from .least_squares import NO_BOUNDS, check_start, read_fit_bounds, solve_fit

LEASTSQ_TUNING = ("factor", "diag")  # Keywords that only tune scipy's method 'lm'. They are accepted and ignored.
LEAST_SQUARES_KEYWORDS = inspect.signature(solve_fit).parameters.keys()


def curve_fit(
    f: Callable[..., ArrayLike],
    xdata: object,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Bounds | Iterable[ArrayLike] = NO_BOUNDS,
    method: MethodLike | None = None,
    jac: Callable[..., ArrayLike] | Scheme | None = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    constraints: ConstraintsLike | None = (),
    options: dict[str, Any] | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``ydata = f(xdata, *params) + noise`` by least squares, subject to bounds and constraints.

    It takes the arguments of `scipy.optimize.curve_fit`, in the same order.

    Parameters
    ----------
    f, xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, jac, full_output, nan_policy
        As for `scipy.optimize.curve_fit`. Points that are masked in `xdata`, `ydata` or `sigma` are left out.
    method : str or callable, optional
        One of `METHODS`, or its name. None and scipy's 'lm', 'trf' and 'dogbox' mean 'squid'.
    constraints, options
        As for `minimize`. A constraint is a function of the vector of parameters.
    **kwargs
        Passed to `least_squares`. ``maxfev`` stands for its ``max_nfev``.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their covariance. An equality removes variance, and adds one degree of freedom. So does an active bound or
        inequality whose multiplier exceeds three of its own standard errors. The rows and columns of parameters that
        the data do not determine are infinite.
    infodict, mesg, ier
        Only with `full_output`. ``infodict`` has ``nfev``, ``fvec`` and ``result``, the result of `least_squares`.
        ``ier`` is 1, which in scipy means success.

    Raises
    ------
    RuntimeError
        If the run fails. The message is the run's.

    Warns
    -----
    OptimizeWarning
        If some of the covariance cannot be estimated, or the answer lies on a constraint whose multiplier is zero.

    Examples
    --------
    A straight line that must pass through (0, 1):

    >>> import sqpmethods
    >>> through = {"type": "eq", "fun": lambda p: p[0] - 1}
    >>> x, y = [1, 2, 3, 4], [3.1, 4.9, 7.2, 8.8]
    >>> popt, pcov = sqpmethods.curve_fit(lambda x, a, b: a + b * x, x, y, constraints=through)
    >>> popt.round(3), (pcov.diagonal() ** 0.5).round(3)
    (array([1.  , 1.99]), array([0.   , 0.033]))
    """
    if not callable(f):
        raise TypeError(f"f must be callable, but is {f!r}")
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument.")
    start = None if p0 is None else _read_p0(p0)
    n = _count_parameters(f) if start is None else start.size
    box = read_fit_bounds(bounds, n)
    start = default_start(n, box) if start is None else start
    check_start(start, box, "p0")
    xdata, ydata, sigma, rows = read_data(xdata, ydata, sigma, check_finite, nan_policy)
    constraints = list_constraints(constraints)
    size = ydata.ravel()[rows].size
    if 1 < size < n and method not in ("trf", "dogbox") and not constraints and box is None:  # as in scipy
        raise TypeError(f"The number of func parameters={n} must not exceed the number of data points={size}")
    curve = Curve(f, jac, xdata, ydata, rows, sigma, bool(kwargs.pop("col_deriv", False)))
    run, result = solve_fit(
        curve.residuals,
        start,
        curve.jacobian if callable(jac) else jac,
        box,
        method,
        constraints=constraints,
        options=options,
        **_least_squares_keywords(kwargs),
    )
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    uncertainty = run.uncertainty(bool(absolute_sigma))
    pcov = uncertainty.covariance()
    if not full_output:
        return result.x, pcov
    fit = run.final_result(result, uncertainty)
    return fit.x, pcov, {"nfev": fit.nfev, "fvec": fit.fun, "result": fit}, fit.message, 1


def _count_parameters(f: Callable[..., Any]) -> int:
    n = sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in read_parameters(f)) - 1
    if n < 1:
        raise ValueError("Unable to determine number of fit parameters. Pass p0.")
    return n


def _read_p0(p0: Any) -> Array:
    start = as_floats(p0, "p0").ravel()
    if not start.size:
        raise ValueError("p0 must hold at least one number")
    return start


def _least_squares_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """Translates the keywords of `scipy.optimize.leastsq`, which scipy's `curve_fit` calls by default."""
    translated = {name: value for name, value in keywords.items() if name not in LEASTSQ_TUNING}
    if maxfev := translated.pop("maxfev", None):  # zero means no limit of the user's
        translated.setdefault("max_nfev", maxfev)
    if epsfcn := translated.pop("epsfcn", None):  # the relative error of the model
        translated.setdefault("diff_step", sqrt(max(epsfcn, EPS)))
    if unknown := translated.keys() - LEAST_SQUARES_KEYWORDS:
        raise TypeError(f"curve_fit got an unexpected keyword argument {min(unknown)!r}")
    return translated
