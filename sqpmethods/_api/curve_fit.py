"""`scipy.optimize.curve_fit`, with constraints."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from math import sqrt
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky
from scipy.optimize import Bounds

from .._core.linalg.arrays import EPS, Array
from .._core.user.constraints import list_constraints
from .._core.user.parse import read_parameters
from .._tools.fitting.curve import Curve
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
    start = _default_start(n, box) if start is None else start
    check_start(start, box, "p0")
    xdata, ydata, sigma, rows = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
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
    uncertainty = run.uncertainty(result, bool(absolute_sigma))
    uncertainty.warn(stacklevel=3)
    if not full_output:
        return result.x, uncertainty.covariance()
    fit = run.final_result(result, uncertainty)
    return fit.x, uncertainty.covariance(), {"nfev": fit.nfev, "fvec": fit.fun, "result": fit}, fit.message, 1


def _count_parameters(f: Callable[..., Any]) -> int:
    n = sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in read_parameters(f)) - 1
    if n < 1:
        raise ValueError("Unable to determine number of fit parameters. Pass p0.")
    return n


def _default_start(n: int, box: Bounds | None) -> Array:
    """Ones, as in scipy. A bounded parameter starts in the middle of its range, or at distance one from its bound."""
    if box is None:
        return np.ones(n)
    has_lower, has_upper = np.isfinite([box.lb, box.ub])
    middle = 0.5 * np.add(box.lb, box.ub, where=has_lower & has_upper, out=np.zeros(n))
    return np.select([has_lower & has_upper, has_lower, has_upper], [middle, box.lb + 1, box.ub - 1], 1.0)


def _read_p0(p0: Any) -> Array:
    start = _as_floats(p0, "p0").ravel()
    if not start.size:
        raise ValueError("p0 must hold at least one number")
    return start


def _as_floats(values: Any, name: str) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def _read_data(xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> tuple[Any, Array, Any, Any]:
    """The `xdata`, `ydata`, `sigma` and `rows` of a `Curve`. An `xdata` that is no array is left as it is.

    The model gets the whole of `xdata`, unless some of that is masked or `nan_policy` omits points.
    """
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, but is {nan_policy!r}")
    refuses_nonfinite = nan_policy is None if check_finite is None else check_finite
    ydata, is_missing = _read_values(ydata, "ydata", refuses_nonfinite, nan_policy)
    is_kept = ~is_missing.ravel()
    if np.ma.is_masked(sigma) and sigma.shape == is_kept.shape:
        is_kept &= ~sigma.mask
    is_array = isinstance(xdata, list | tuple | np.ndarray)
    if is_array or nan_policy == "omit":
        points, is_missing = _read_values(xdata, "xdata", refuses_nonfinite, nan_policy)
        xdata = points if is_array else xdata
        if is_missing.any() or (nan_policy == "omit" and np.isnan(ydata).any()):
            _check_points_match(points, ydata)
            is_kept &= ~is_missing.reshape(-1, ydata.size).any(axis=0)
            xdata, ydata = points[..., is_kept.reshape(ydata.shape)], ydata.ravel()[is_kept]
    if not is_kept.any():
        raise ValueError("`ydata` must not be empty! Masked and omitted points do not count.")
    rows = slice(None) if np.count_nonzero(is_kept) == ydata.size else is_kept
    return xdata, ydata, _read_sigma(sigma, is_kept), rows


def _read_values(given: Any, name: str, refuses_nonfinite: Any, nan_policy: Any) -> tuple[Array, Array]:
    """The values, and a mask of those to leave out."""
    values = _as_floats(given, name)
    is_masked = np.ma.getmaskarray(given if isinstance(given, np.ndarray) else np.ma.asarray(given))
    if refuses_nonfinite and not (np.isfinite(values) | is_masked).all():
        raise ValueError(f"{name} must not contain infs or NaNs. To leave out NaNs, pass nan_policy='omit'.")
    if nan_policy == "raise" and np.isnan(values[~is_masked]).any():
        raise ValueError(f"The input contains nan values, in {name}")
    return values, is_masked | np.isnan(values) if nan_policy == "omit" else is_masked


def _check_points_match(xdata: Array, ydata: Array) -> None:
    if xdata.shape[-ydata.ndim :] != ydata.shape:
        raise ValueError(
            "To leave out points, there must be one ydata for each entry along the last axes of xdata, but xdata has "
            f"shape {xdata.shape} and ydata has shape {ydata.shape}"
        )


def _read_sigma(sigma: Any, is_kept: Array) -> Array | None:
    """The kept points' standard deviations, which may be infinite, or the Cholesky factor of their covariance."""
    if sigma is None:
        return None
    values, size = _as_floats(sigma, "sigma"), is_kept.size
    if values.size == 1 or values.shape == (size,):
        values = values.ravel() if values.size == 1 else values[is_kept]
        if not np.all(np.abs(values) > 0):
            raise ValueError("sigma must not contain zeros or NaNs")
        return values
    if values.shape != (size, size):
        raise ValueError(
            f"`sigma` has incorrect shape: {values.shape}, expected a scalar, {(size,)} or {(size, size)}."
        )
    try:
        return cholesky(values[np.ix_(is_kept, is_kept)], lower=True)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError("`sigma` must be positive definite.") from error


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
