"""`scipy.optimize.curve_fit`, with constraints."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, solve_triangular, svd
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from .._core.linalg.arrays import EPS, Array
from .._core.user.constraints import list_constraints
from .._core.user.parse import read_parameters
from .._tools.fitting.run import FitRun
from .._tools.solution.active_set import describe_direction, find_active_set
from .argument_types import ConstraintsLike, MethodLike, Scheme
from .least_squares import read_fit_bounds, solve_fit

NO_COVARIANCE = "Covariance of the parameters could not be estimated"  # scipy's words, by which programs filter it
LEASTSQ_TUNING = ("factor", "diag")  # Keywords that only tune scipy's method 'lm'. They are accepted and ignored.


def curve_fit(
    f: Callable[..., ArrayLike],
    xdata: object,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Bounds | Iterable[ArrayLike] = (-np.inf, np.inf),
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
        Their covariance. It has no variance across an active constraint or bound, and each of those adds one degree
        of freedom. It is infinite if the data do not determine the parameters.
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
        If the covariance cannot be estimated, or depends on whether a weakly active constraint holds.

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
    start = _default_start(f, bounds) if p0 is None else _read_p0(p0, bounds)
    xdata, ydata, sigma, rows = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    constraints = list_constraints(constraints)
    is_free = method not in ("trf", "dogbox") and not constraints and read_fit_bounds(bounds, start.size) is None
    size = ydata.ravel()[rows].size
    if is_free and 1 < size < start.size:  # as in scipy
        raise TypeError(f"The number of func parameters={start.size} must not exceed the number of data points={size}")
    model = _Model(f, jac, xdata, ydata, rows, sigma, bool(kwargs.pop("col_deriv", False)))
    run, result = solve_fit(
        model.residuals,
        start,
        model.jacobian if callable(jac) else jac,
        bounds,
        method,
        constraints=constraints,
        options=options,
        **_least_squares_keywords(kwargs),
    )
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    pcov = _parameter_covariance(run, result, bool(absolute_sigma))
    if not full_output:
        return result.x, pcov
    fit = run.fit_result(result)
    return fit.x, pcov, {"nfev": fit.nfev, "fvec": fit.fun, "result": fit}, fit.message, 1


@dataclass(eq=False, repr=False)
class _Model:
    """The whitened residuals of a model. It can be pickled for worker processes if the model can."""

    f: Any
    jac: Any
    xdata: Any
    ydata: Array
    rows: Array | slice  # selects the points that are fitted
    sigma: Array | None  # their standard deviations, or the lower Cholesky factor of their covariance
    is_transposed: bool

    def residuals(self, params: Array) -> Array:
        values, ydata = np.asanyarray(self.f(self.xdata, *params)), self.ydata
        if values.size == ydata.size:
            values = values.reshape(ydata.shape)
        elif values.size != 1 and ydata.size != 1:  # a single number on either side is broadcast, as in scipy
            raise ValueError(
                f"f(xdata, *params) has shape {values.shape}, but ydata has shape {ydata.shape}. "
                "xdata and ydata must describe the same points."
            )
        return self._whitened((values - ydata).ravel()[self.rows])

    def jacobian(self, params: Array) -> Any:
        jacobian = self.jac(self.xdata, *params)
        if self.is_transposed:
            jacobian = np.transpose(jacobian)
        if self.sigma is None and isinstance(self.rows, slice):
            return jacobian
        jacobian = np.asarray(jacobian.toarray() if hasattr(jacobian, "toarray") else jacobian)
        if jacobian.ndim < 2 and params.size == 1:
            jacobian = jacobian.reshape(-1, 1)
        if self.ydata.size > 1 and jacobian.shape != (self.ydata.size, params.size):
            raise ValueError(f"jac returned shape {jacobian.shape}, expected {(self.ydata.size, params.size)}")
        return self._whitened(jacobian[self.rows])

    def _whitened(self, values: Array) -> Array:
        if self.sigma is None:
            return values
        if self.sigma.ndim == 2:
            return solve_triangular(self.sigma, values, lower=True, check_finite=False)
        return (values.T / self.sigma).T


def _default_start(f: Callable[..., Any], bounds: Any) -> Array:
    """Ones, as in scipy. A bounded parameter starts in the middle of its range, or at distance one from its bound."""
    n = sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in read_parameters(f)) - 1
    if n < 1:
        raise ValueError("Unable to determine number of fit parameters. Pass p0.")
    start = np.ones(n)
    if (box := read_fit_bounds(bounds, n)) is not None:
        has_lower, has_upper = np.isfinite(box.lb), np.isfinite(box.ub)
        start[has_lower] = box.lb[has_lower] + 1
        start[has_upper] = box.ub[has_upper] - 1
        has_both = has_lower & has_upper
        start[has_both] = 0.5 * (box.lb[has_both] + box.ub[has_both])
    return start


def _read_p0(p0: Any, bounds: Any) -> Array:
    start = _as_floats(p0, "p0").ravel()
    if not (start.size and np.isfinite(start).all()):
        raise ValueError(f"p0 must hold at least one number, and only finite ones, but is {p0!r}")
    box = read_fit_bounds(bounds, start.size)
    if box is not None and (outside := np.flatnonzero((start < box.lb) | (start > box.ub))).size:
        raise ValueError(f"Initial guess is outside of provided bounds: p0[{outside[0]}] is {start[outside[0]]}")
    return start


def _as_floats(values: Any, name: str) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def _read_masked(values: Any, name: str) -> np.ma.MaskedArray:
    return np.ma.array(_as_floats(values, name), mask=np.ma.getmaskarray(np.ma.asarray(values)))


def _read_data(xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> tuple[Any, Array, Any, Any]:
    """The `xdata`, `ydata`, `sigma` and `rows` of a `_Model`. An `xdata` that is no array is left as it is.

    The model gets the whole of `xdata`, unless some of that is masked or `nan_policy` omits points.
    """
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, but is {nan_policy!r}")
    data = {"ydata": _read_masked(ydata, "ydata")}
    is_array = isinstance(xdata, list | tuple | np.ndarray)
    if is_array or nan_policy == "omit":
        data["xdata"] = _read_masked(xdata, "xdata")
    for name, values in data.items():
        unmasked = values.compressed()
        if (check_finite or (check_finite is None and nan_policy is None)) and not np.isfinite(unmasked).all():
            raise ValueError(f"{name} must not contain infs or NaNs. To leave out NaNs, pass nan_policy='omit'.")
        if nan_policy == "raise" and np.isnan(unmasked).any():
            raise ValueError(f"The input contains nan values, in {name}")
    ydata, is_kept = data["ydata"].data, ~data["ydata"].mask.ravel()
    if np.ma.is_masked(sigma) and sigma.shape == is_kept.shape:
        is_kept &= ~sigma.mask
    if "xdata" in data:
        points, is_missing = data["xdata"].data, data["xdata"].mask
        xdata = points if is_array else xdata
        if is_missing.any() or (nan_policy == "omit" and (np.isnan(points).any() or np.isnan(ydata).any())):
            _check_points_match(points, ydata)
            if nan_policy == "omit":
                is_missing = is_missing | np.isnan(points) | np.isnan(ydata)
            is_kept &= ~is_missing.reshape(-1, ydata.size).any(axis=0)
            xdata, ydata = points[..., is_kept.reshape(ydata.shape)], ydata.ravel()[is_kept]
    if not is_kept.any():
        raise ValueError("`ydata` must not be empty! Masked and omitted points do not count.")
    rows = slice(None) if np.count_nonzero(is_kept) == ydata.size else is_kept
    return xdata, ydata, _read_sigma(sigma, is_kept), rows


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
    if unknown := translated.keys() - inspect.signature(solve_fit).parameters.keys():
        raise TypeError(f"curve_fit got an unexpected keyword argument {min(unknown)!r}")
    return translated


def _parameter_covariance(run: FitRun, result: OptimizeResult, absolute_sigma: bool) -> Array:
    """Z (Zᵀ JᵀJ Z)⁻¹ Zᵀ, times the residuals' variance unless that is known. It works on J Z, and squares nothing."""
    linearisation = run.user.objective.linearisation_at(result.x)
    R, solution = linearisation.factor, run.solution(result)
    curvatures = np.einsum("ij,ij->j", R, R)
    active_set = find_active_set(solution, curvatures)
    Z = active_set.null_space()
    degrees_of_freedom = linearisation.residuals.size - Z.shape[1]
    if not absolute_sigma and degrees_of_freedom <= 0:
        warnings.warn(f"{NO_COVARIANCE}: there are too few data points.", OptimizeWarning, stacklevel=3)
        return np.full((result.x.size, result.x.size), inf)
    active_set.warn_if_weakly_active("covariance", stacklevel=4)
    if not Z.size:
        return np.zeros((result.x.size, result.x.size))

    _, singular_values, Vt = svd(R @ Z, full_matrices=False, lapack_driver="gesvd")
    directions = Z @ Vt.T
    # In the units of Z each column of J has norm one, so its errors are absolute ones here.
    rounding_error = 10 * EPS * result.x.size
    if singular_values[-1] <= max(rounding_error, run.difference_error()):
        direction = describe_direction(directions[:, -1], active_set.scales, "p")
        warnings.warn(f"{NO_COVARIANCE}: the fit does not change along {direction}.", OptimizeWarning, stacklevel=3)
    if singular_values[-1] <= rounding_error:
        return np.full((result.x.size, result.x.size), inf)
    columns = directions / singular_values
    return columns @ columns.T * (1.0 if absolute_sigma else 2 * result.fun / degrees_of_freedom)
