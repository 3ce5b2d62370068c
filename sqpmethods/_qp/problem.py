"""The one subproblem that every method poses, and its solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import Array, Matrix, bound_violation, norm_1, norm_inf
from .._linalg.sparse_plus_low_rank import Hessian

FEASIBILITY = 1e-11  # of a step, in scaled units


class Inconsistent(Exception):
    """A back end has shown that the hard limits of a QP cannot all hold."""


@dataclass(slots=True, eq=False, repr=False)
class QP:
    """Minimise g @ d + d @ H @ d / 2 subject to lower <= (d, J @ d) <= upper.

    The bounds on d always hold. A row with a finite entry in `weights` is elastic: it may be violated at that
    price for each unit. With `dual_regularization` μ > 0, every row may be violated, at the price violation² / (2 μ).
    """

    H: Hessian
    g: Array
    J: Matrix
    lower: Array
    upper: Array
    weights: Array | None = None
    dual_regularization: float = 0.0

    def signed_violation(self, d: Array) -> Array:
        return bound_violation(self.J.dot(d), self.lower[d.size :], self.upper[d.size :])


class Step:
    """The solution of a `QP`.

    `multipliers` is (z, y), with g + H d + z + J.T y = 0: positive at an upper limit, negative at a lower one.
    `length` and `largest` are the greatest magnitudes in d and in y.
    `violation` is the 1-norm by which d misses the rows, and `missed` marks those rows, if there are any.
    A step that `is_inside` is an interior method's: it lies near the limits that have multipliers, but not on them.
    """

    __slots__ = ("d", "is_interior", "multiplier_norm", "multipliers", "norm", "violated", "violation", "y")

    def __init__(self, d: Array, multipliers: Array) -> None:
        self.d, self.multipliers, self.y = d, multipliers, multipliers[d.size :]
        self.norm, self.multiplier_norm = norm_inf(d), norm_inf(self.y)
        self.violation, self.is_interior = 0.0, False
        self.violated: Array | None = None

    def measure(self, qp: QP) -> Step:
        """Records the elastic rows that the step misses, and gives each its exact multiplier."""
        assert qp.weights is not None
        excess, weights = qp.signed_violation(self.d), qp.weights
        # A row that is only grazed by rounding has a multiplier short of its weight, unless its gradient is zero.
        missed = (np.abs(excess) > np.where(np.abs(self.y) >= 0.999 * weights, FEASIBILITY, 1e-7)) & (weights < np.inf)
        np.minimum(np.maximum(self.y, -weights), weights, out=self.y)
        if np.count_nonzero(missed):
            self.y[missed] = np.copysign(qp.weights[missed], excess[missed])
            self.violated, self.violation = missed, norm_1(excess[missed])
        self.multiplier_norm = norm_inf(self.y)
        return self

    def held(self) -> Array:
        """The multipliers of the limits on which the step lies; zero for the rows that it misses."""
        if self.violated is None:
            return self.multipliers
        return np.concatenate([self.multipliers[: self.d.size], np.where(self.violated, 0.0, self.y)])
