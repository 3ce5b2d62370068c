"""The primal-dual augmented Lagrangian M of Gill and Robinson, and the subproblem that models it.

The slacks of inequalities are never stored. Each is taken at the value that minimises M, which has a closed form.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import Array, Hessian, inner, transposed_product
from ..._core.point import Point
from ..._core.qp.problem import QP, Step


class AugmentedLagrangian(NamedTuple):
    """M(x, y) = f + r @ yᴱ + ‖r‖² / (2 μ) + ‖r - μ (y - yᴱ)‖² / (2 μ), where r = c(x) - slacks, (1.8)."""

    estimate: Array  # yᴱ
    regularization: float  # μᴿ, which is the μ of everything here but `value`
    has_slacks: bool

    def value(self, point: Point, y: Array, mu: float) -> float:
        """M for any penalty parameter, with its last square multiplied out."""
        if not y.size:
            return point.f
        gap = self.slack_gap(point, y, mu)
        value = point.f - inner(gap, self.estimate) + inner(gap, gap) / mu
        if y is self.estimate:
            return value
        shift = y - self.estimate
        return value + inner(gap, shift) + 0.5 * mu * inner(shift, shift)

    def gradient(self, point: Point, y: Array) -> tuple[Array, Array]:
        """(1.9), with respect to x and to y. π is the first-order multiplier estimate."""
        pi = self.estimate - self.slack_gap(point, y, self.regularization) / self.regularization
        return point.g + transposed_product(point.J, 2 * pi - y), self.regularization * (y - pi)

    def slope(self, point: Point, y: Array, p: Array, q: Array) -> float:
        """The derivative along the primal-dual direction (p, q)."""
        x_gradient, y_gradient = self.gradient(point, y)
        return float(x_gradient.dot(p) + y_gradient.dot(q))

    def subproblem(self, point: Point, H: Hessian) -> QP:
        """The stabilized QP (1.14), which is equivalent to (2.6)."""
        shift = np.concatenate([np.zeros(point.x.size), self.regularization * self.estimate])
        return QP(H, point.g, point.J, point.lower - shift, point.upper - shift, None, self.regularization)

    def linear_residuals(self, step: Step) -> Array:
        """By how much the regularisation lets a step of the subproblem miss each linearised constraint."""
        return self.regularization * (step.y - self.estimate)

    def slack_gap(self, point: Point, y: Array, mu: float) -> Array:
        """slacks - c(x), for the slacks that minimise M."""
        n = point.x.size
        if not self.has_slacks:
            return point.lower[n:]
        unconstrained = (0.5 * mu) * y if y is self.estimate else mu * (self.estimate - 0.5 * y)
        return np.minimum(np.maximum(unconstrained, point.lower[n:]), point.upper[n:])
