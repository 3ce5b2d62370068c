"""The loss functions of `scipy.optimize.least_squares`, which weigh large residuals less than their squares do."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from ..._core.linalg.arrays import EPS, Array

FULL_REWEIGHTING_CHANGE = 0.5  # A residual that has changed by this fraction of itself gets the curvature ρ′.

# Each takes the squared residuals z, and returns ρ(z) with its first and second derivatives.
Rho = Callable[[Array], Any]


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3  # the first is 2 (root - 1), without its cancellation


def _huber(z: Array) -> tuple[Array, Array, Array]:
    is_outlier, root = z > 1, np.sqrt(np.maximum(z, 1.0))
    return np.where(is_outlier, 2 * root - 1, z), 1 / root, np.where(is_outlier, -0.5 / root**3, 0.0)


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> tuple[Array, Array, Array]:
    return np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2


LOSSES: dict[str, Rho | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Loss:
    """The cost C² Σ ρ(r² / C²) / 2 of the residuals r, where C is `f_scale`."""

    def __init__(self, loss: Any, f_scale: Any) -> None:
        if not callable(loss) and not (isinstance(loss, str) and loss in LOSSES):
            raise ValueError(f"loss must be a callable or one of {[*LOSSES]}, but is {loss!r}")
        self.rho: Rho | None = loss if callable(loss) else LOSSES[loss]
        if isinstance(f_scale, np.ndarray) and f_scale.size == 1:
            f_scale = f_scale.item()
        if self.rho is not None and not (isinstance(f_scale, Real) and 0 < abs(float(f_scale)) < inf):
            raise ValueError(f"f_scale must be a positive number, but is {f_scale!r}")
        self.scale = 1.0 if self.rho is None else float(f_scale)

    def cost(self, residuals: Array) -> float:
        """Not finite unless every residual is, even if ρ is bounded."""
        if self.rho is None or not np.isfinite(residuals).all():
            return 0.5 * float(residuals.dot(residuals))
        return 0.5 * self.scale**2 * float(self._evaluate(residuals)[0].sum())

    def derivatives(self, residuals: Array, previous: Array | None) -> tuple[Array, Array | None]:
        """The cost's first derivative by each residual, and the root of its curvature. None stands for ones.

        Where a residual has kept its `previous` value, the curvature is the second derivative, raised to the machine
        precision as in scipy (Triggs, McLauchlan, Hartley and Fitzgibbon, Bundle Adjustment: A Modern Synthesis, 2000,
        Section 4.3). That is next to nothing for an outlier, and invites a step far past zero. So the more a residual
        has changed, the nearer its curvature is to ρ′, with which the model lies above the cost. With no `previous`
        values it is ρ′, as in iteratively reweighted least squares.
        """
        if self.rho is None:
            return residuals, None
        _, first, second = self._evaluate(residuals)
        curvatures = np.maximum(first + 2 * second * (residuals / self.scale) ** 2, EPS)
        change = 1.0 if previous is None else np.fmin(np.abs(previous / residuals - 1) / FULL_REWEIGHTING_CHANGE, 1.0)
        return first * residuals, np.sqrt(curvatures + change * np.maximum(first - curvatures, 0.0))

    def _evaluate(self, residuals: Array) -> Array:
        assert self.rho is not None
        rho = np.asarray(self.rho((residuals / self.scale) ** 2), dtype=float)
        if rho.shape != (3, residuals.size):
            raise ValueError(f"loss returned shape {rho.shape}, expected {(3, residuals.size)}")
        return rho
