"""The slack and dual variables of an interior-point method, for lower <= (d, J d) <= upper.

Each finite lower or upper bound of an inequality is a *side*, with a slack w > 0 and a dual z > 0. An elastic side
may be violated by a second slack t > 0, whose dual is the penalty weight less z. An elastic equality is one side whose
multiplier is z less the weight, so that it can have either sign. A hard equality has a multiplier and no side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import Array, inner, norm_inf

EQUALITY_WIDTH = 1e-12  # Bounds closer than this count as an equality, and a smaller distance as rounding.
SLACK_RESET_FRACTION = 0.5  # A slack is reset to the distance from its bound, if that is at least this part of it.
INACTIVE_MULTIPLIER_RATIO = 1e-2  # A bound is inactive if its multiplier is below this times the distance to it.
CLOSING_FACTOR = 2.0  # But it is active if a step shrinks its slack by this factor more than its dual.


class Direction(NamedTuple):
    """Changes of the variables, of the slacks (w, t), of their duals, and of the hard equalities' multipliers.

    `targets` are the complementarity products that it aims for. `max_primal` and `max_dual` are the step lengths at
    which the first slack and the first dual reach zero.
    """

    d: Array
    slacks: Array
    duals: Array
    y: Array
    targets: Array | float
    max_primal: float
    max_dual: float

    def step_lengths(self, fraction: float = 1.0) -> tuple[float, float]:
        """The primal and dual step lengths of the fraction-to-the-boundary rule."""
        return min(1.0, fraction * self.max_primal), min(1.0, fraction * self.max_dual)


class Residuals(NamedTuple):
    """The gradient of the Lagrangian, and the primal residuals of the sides and of the hard equalities."""

    gradient: Array
    sides: Array
    equalities: Array

    @property
    def primal_norm_inf(self) -> float:
        return max(norm_inf(self.sides), norm_inf(self.equalities))


class Barrier:
    """Every method takes `lower` and `upper` relative to the current point, so zero lies between them where it holds.

    `weights` has a penalty weight for each constraint, which is infinite for a hard one.
    """

    slacks: Array  # w for every side, then t for the elastic ones
    duals: Array
    _before: tuple[Array, Array] | None = None  # those two before the last step

    def __init__(self, n: int, lower: Array, upper: Array, weights: Array | None = None) -> None:
        self.n, self.size = n, lower.size
        weights = np.full(lower.size, np.inf) if weights is None else np.concatenate([np.full(n, np.inf), weights])
        is_equality = upper - lower <= EQUALITY_WIDTH
        is_hard_equality = is_equality & (weights == np.inf)
        has_lower, has_upper = (lower > -np.inf) & ~is_hard_equality, (upper < np.inf) & ~is_equality
        self._with_lower, self._with_upper = has_lower.nonzero()[0], has_upper.nonzero()[0]
        self.owners = np.concatenate([self._with_lower, self._with_upper])  # each side's index in (d, J d)
        self.signs = np.repeat([1.0, -1.0], [self._with_lower.size, self._with_upper.size])
        self.sides = self.owners.size
        self.elastic = (weights[self.owners] < np.inf).nonzero()[0]
        self._weights = weights[self.owners[self.elastic]]
        self._offsets = np.where(is_equality, weights, 0.0)[self.owners]  # z less the magnitude of the multiplier
        self._dual_sums = self._weights + self._offsets[self.elastic]  # of an elastic side's two duals
        self.fixed, self.equalities = is_hard_equality[:n].nonzero()[0], n + is_hard_equality[n:].nonzero()[0]
        # The KKT system leaves out the fixed variables, and the constraints with no finite bound.
        self.included = np.concatenate([~is_hard_equality[:n], (has_lower | has_upper | is_hard_equality)[n:]])
        self.y = np.zeros(self.equalities.size)

    # Starting points

    def start_cold(self, lower: Array, upper: Array, mu: float, min_slack: float) -> None:
        """Makes every complementarity product `mu`. The slacks of elastic sides start with no residual."""
        gaps = self.gaps(lower, upper)
        w = np.where((self.owners < self.n) & (gaps > 0), gaps, np.maximum(gaps, min_slack))
        gaps, ratios = gaps[self.elastic], mu / self._dual_sums
        smaller = ratios + ratios**2 / (0.5 * np.abs(gaps) + np.hypot(0.5 * gaps, ratios))  # of w and t
        w[self.elastic] = smaller + np.maximum(gaps, 0.0)
        self.slacks = np.concatenate([w, smaller + np.maximum(-gaps, 0.0)])
        self.duals = mu / self.slacks

    def warm_start_error(self, lower: Array, upper: Array, multipliers: Array) -> float:
        """How far the current point and these multipliers are from feasibility and complementarity."""
        gaps, duals = self.gaps(lower, upper), self._duals_of(multipliers)
        errors = np.minimum(gaps, duals[: self.sides])
        errors[self.elastic] = np.maximum(errors[self.elastic], -duals[self.sides :])
        return max(norm_inf(errors), norm_inf(lower.take(self.equalities)))

    def start_warm(self, lower: Array, upper: Array, multipliers: Array, mu: float) -> None:
        """Stays as close to the current point and these multipliers as products of at least `mu` allow."""
        gaps, duals = self.gaps(lower, upper), self._duals_of(multipliers)
        min_duals = np.full(duals.size, mu**0.5)
        min_duals[self.sides :] = min_duals[self.elastic] = np.minimum(mu**0.5, 0.5 * self._dual_sums)
        self.slacks = np.maximum(np.concatenate([gaps, -gaps[self.elastic]]), mu / np.maximum(duals, min_duals))
        self.duals = duals = np.maximum(duals, mu / self.slacks)
        factors = self._dual_sums / (duals[self.elastic] + duals[self.sides :])
        duals[self.elastic] *= factors
        duals[self.sides :] *= factors
        self.y = multipliers.take(self.equalities)

    def _duals_of(self, multipliers: Array) -> Array:
        z = np.maximum(self._offsets - self.signs * multipliers.take(self.owners), 0.0)
        z[self.elastic] = np.minimum(z[self.elastic], self._dual_sums)
        return np.concatenate([z, self._dual_sums - z[self.elastic]])

    # Measures

    def gaps(self, lower: Array, upper: Array) -> Array:
        """The distance of the point from each side, negative where that is violated."""
        return np.concatenate([-lower.take(self._with_lower), upper.take(self._with_upper)])

    def sum_by_owner(self, values: Array) -> Array:
        """For each variable and constraint, the sum of `values` over its sides."""
        return np.bincount(self.owners, values, self.size) if self.sides else np.zeros(self.size)

    def multipliers(self) -> Array:
        """Stacked as in a `Step`, but with zeros for the fixed variables."""
        multipliers = self.sum_by_owner(self.signs * (self._offsets - self.duals[: self.sides]))
        multipliers[self.equalities] = self.y
        return multipliers

    def complementarity(self) -> float:
        """The mean product of a slack and its dual."""
        return inner(self.slacks, self.duals) / self.slacks.size if self.sides else 0.0

    def penalty(self, slacks: Array) -> float:
        """The elastic constraints' term of the objective, which is linear in the slacks."""
        if not self.elastic.size:
            return 0.0
        return inner(self._weights, slacks[self.sides :]) + inner(self._offsets, slacks[: self.sides])

    def reset_slacks(self, lower: Array, upper: Array, slacks: Array) -> tuple[Array, Array]:
        """Resets, in place, the slacks of the sides that clearly hold. Returns the primal residuals that remain.

        The curvature of a constraint that is far from its bound then adds nothing to the infeasibility.
        """
        gaps, w = self.gaps(lower, upper), slacks[: self.sides]
        if self.elastic.size:
            gaps[self.elastic] += slacks[self.sides :]
        np.copyto(w, gaps, where=gaps > SLACK_RESET_FRACTION * w + EQUALITY_WIDTH)
        return gaps - w, lower.take(self.equalities)

    def take_step(self, direction: Direction, primal_length: float, dual_length: float) -> None:
        self._before = self.slacks, self.duals
        self.slacks = self.slacks + primal_length * direction.slacks
        self.duals = self.duals + dual_length * direction.duals
        self.y = self.y + primal_length * direction.y

    # The active set

    def active_multipliers(self, multipliers: Array, lower: Array, upper: Array) -> Array:
        """An interior-point method leaves a multiplier on every bound. This sets those of inactive bounds to zero."""
        is_small = np.abs(multipliers) < INACTIVE_MULTIPLIER_RATIO * np.where(multipliers > 0, upper, -lower)
        is_small[self.owners[self.lightly_active()]] = False
        return np.where(is_small, 0.0, multipliers)

    def lightly_active(self) -> Array:
        """Marks the sides that are active though their duals are small.

        The last step shows them whatever their weight: the slack falls and the dual does not (Tapia's indicator).
        """
        slacks, duals = self._before or (self.slacks, self.duals)
        is_closing = CLOSING_FACTOR * self.slacks / slacks < np.minimum(self.duals / duals, 1.0)
        return (is_closing & (self.duals < INACTIVE_MULTIPLIER_RATIO * self.slacks))[: self.sides]
