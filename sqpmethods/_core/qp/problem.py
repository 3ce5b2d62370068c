"""The quadratic program that every method poses, and its solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.arrays import Array, Hessian, Matrix, bound_violation, norm_1, norm_inf

QP_FEASIBILITY_TOLERANCE = 1e-11  # The constraint violation, in scaled units, that a QP's solution may have.


class Inconsistent(Exception):
    """A QP solver has shown that the hard constraints cannot all hold."""


@dataclass(slots=True, eq=False, repr=False)
class QP:
    """Minimise g @ d + d @ H @ d / 2 subject to lower <= (d, J @ d) <= upper.

    The bounds on d always hold. A constraint with a finite entry in `weights` is elastic: its violation, times that
    weight, is added to the objective. The others are hard. With `dual_regularization` δ > 0, every constraint may be
    violated, and violation² / (2 δ) is added instead.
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

    `multipliers` is (z, y), with g + H d + z + J.T y = 0: positive at an upper bound, negative at a lower one.
    `norm` and `multiplier_norm` are the infinity norms of d and y.
    `violation` is the 1-norm of the constraint violation at d, and `violated` marks those constraints, if any.
    `is_interior` marks an interior-point method's solution, which lies near its active bounds but not on them.
    """

    __slots__ = ("d", "is_interior", "multiplier_norm", "multipliers", "norm", "violated", "violation", "y")

    def __init__(self, d: Array, multipliers: Array) -> None:
        self.d, self.multipliers, self.y = d, multipliers, multipliers[d.size :]
        self.norm, self.multiplier_norm = norm_inf(d), norm_inf(self.y)
        self.violation, self.is_interior = 0.0, False
        self.violated: Array | None = None

    def record_violation(self, qp: QP) -> None:
        """Records the elastic constraints that the step violates, and sets their multipliers to their weights."""
        assert qp.weights is not None
        violations, weights = qp.signed_violation(self.d), qp.weights
        # A violated constraint's multiplier equals its weight. With a smaller one, a slight violation is rounding.
        tolerances = np.where(np.abs(self.y) >= 0.999 * weights, QP_FEASIBILITY_TOLERANCE, 1e-7)
        violated = (np.abs(violations) > tolerances) & (weights < np.inf)
        np.minimum(np.maximum(self.y, -weights), weights, out=self.y)
        if np.count_nonzero(violated):
            self.y[violated] = np.copysign(weights[violated], violations[violated])
            self.violated, self.violation = violated, norm_1(violations[violated])
        self.multiplier_norm = norm_inf(self.y)
