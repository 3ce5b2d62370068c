"""The primal-dual augmented Lagrangian of Gill and Robinson, and the subproblem that models it.

Equation numbers are those of the paper behind `stabilized`, whose multipliers have the opposite sign. The slacks of
inequalities are never stored: each is taken at its best value, which has a closed form.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import Array, inner, transposed_product
from .._linalg.sparse_plus_low_rank import Hessian
from .._qp.problem import QP, Step
from .._scaled.point import Point


@dataclass(slots=True, eq=False, repr=False)
class Merit:
    """M(x, y), for the multiplier estimate yᴱ and the regularisation μᴿ."""

    estimate: Array
    mu: float
    has_slacks: bool

    def value(self, point: Point, y: Array, mu: float) -> float:
        """(1.8) for any penalty parameter, with its last square multiplied out."""
        if not y.size:
            return point.f
        gap = self._gap(point, y, mu)
        value = point.f - inner(gap, self.estimate) + inner(gap, gap) / mu
        if y is self.estimate:
            return value
        shift = y - self.estimate
        return value + inner(gap, shift) + 0.5 * mu * inner(shift, shift)

    def _first_order_multipliers(self, point: Point, y: Array) -> Array:
        """π, the y at which M is least."""
        return self.estimate - self._gap(point, y, self.mu) / self.mu

    def gradient(self, point: Point, y: Array) -> tuple[Array, Array]:
        """(1.9), by x and by y."""
        pi = self._first_order_multipliers(point, y)
        return point.g + transposed_product(point.J, 2 * pi - y), self.mu * (y - pi)

    def slope(self, point: Point, y: Array, p: Array, q: Array) -> float:
        by_x, by_y = self.gradient(point, y)
        return float(by_x.dot(p) + by_y.dot(q))

    def subproblem(self, point: Point, H: Hessian) -> QP:
        """(1.14), the stabilized form of (2.6)."""
        shift = np.concatenate([np.zeros(point.x.size), self.mu * self.estimate])
        return QP(H, point.g, point.J, point.lower - shift, point.upper - shift, dual_regularization=self.mu)

    def misses(self, step: Step) -> Array:
        """How far the regularisation lets a step of the subproblem miss each linearised row."""
        return self.mu * (step.y - self.estimate)

    def _gap(self, point: Point, y: Array, mu: float) -> Array:
        """s - c(x), for the slacks s that minimise M."""
        n = point.x.size
        if not self.has_slacks:
            return point.lower[n:]
        best = (0.5 * mu) * y if y is self.estimate else mu * (self.estimate - 0.5 * y)
        return np.minimum(np.maximum(best, point.lower[n:]), point.upper[n:])
