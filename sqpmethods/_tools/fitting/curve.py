"""A model and its data, as the residuals of a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import Bounds

from ..._core.linalg.arrays import Array


@dataclass(eq=False, repr=False)
class Curve:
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


def default_start(n: int, box: Bounds | None) -> Array:
    """Ones, as in scipy. A bounded parameter starts in the middle of its range, or at distance one from its bound."""
    if box is None:
        return np.ones(n)
    has_lower, has_upper = np.isfinite([box.lb, box.ub])
    middle = 0.5 * np.add(box.lb, box.ub, where=has_lower & has_upper, out=np.zeros(n))
    return np.select([has_lower & has_upper, has_lower, has_upper], [middle, box.lb + 1, box.ub - 1], 1.0)
