"""The data of `curve_fit`: which points are fitted, and their weights."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import cholesky

from ..._core.linalg.arrays import Array


def as_floats(values: Any, name: str) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def read_data(xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> tuple[Any, Array, Any, Any]:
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
    values = as_floats(given, name)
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
    values, size = as_floats(sigma, "sigma"), is_kept.size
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
