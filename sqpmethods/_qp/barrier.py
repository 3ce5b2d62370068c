"""The slacks and duals of an interior method, for limits lower <= (d, J d) <= upper with hard or elastic rows.

Each finite end of a limit is a side, with a slack w > 0 and a dual z > 0. An elastic side may be overstepped by
t > 0, whose dual is the price less z. An elastic equality is one side whose multiplier is z less the price, so
that it has either sign. A hard equality has a multiplier and no side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array, inner, norm_1, norm_inf

NARROW = 1e-12  # limits closer than this are an equality, and a smaller gap may be only rounding
ADOPTED = 0.5  # a slack takes the value of its true gap if that is at least this share of it
IDLE = 1e-2  # a multiplier below this share of the distance to its limit is only the barrier's


class Direction(NamedTuple):
    """Changes of the variables, of the slacks (w, t), of their duals, and of the hard equalities' multipliers.

    It aims at `targets` for the products of slacks and duals. `primal` and `dual` are the step lengths at which the
    first slack and the first dual would vanish.
    """

    d: Array
    slacks: Array
    duals: Array
    y: Array
    targets: Array | float
    primal: float
    dual: float

    def lengths(self, share: float = 1.0) -> tuple[float, float]:
        """The two step lengths, up to one, that go this share of the way to the boundary."""
        return min(1.0, share * self.primal), min(1.0, share * self.dual)


class Residuals(NamedTuple):
    """What a Newton step is to remove: the Lagrangian's gradient, and the misses of the sides and the equalities."""

    gradient: Array
    sides: Array
    equalities: Array

    @property
    def largest_miss(self) -> float:
        return max(norm_inf(self.sides), norm_inf(self.equalities))

    @property
    def total_miss(self) -> float:
        return norm_1(self.sides) + norm_1(self.equalities)


class Barrier:
    """Its methods take the limits as measured from the present point. `prices` has one entry for each row."""

    slacks: Array  # w for every side, then t for the elastic ones
    duals: Array

    def __init__(self, n: int, lower: Array, upper: Array, prices: Array | None = None) -> None:
        self.n, self.size = n, lower.size
        prices = np.full(lower.size, np.inf) if prices is None else np.concatenate([np.full(n, np.inf), prices])
        is_equal = upper - lower <= NARROW
        is_tied = is_equal & (prices == np.inf)
        has_lower, has_upper = (lower > -np.inf) & ~is_tied, (upper < np.inf) & ~is_equal
        self._below, self._above = has_lower.nonzero()[0], has_upper.nonzero()[0]
        self.limits = np.concatenate([self._below, self._above])  # of each side
        self.signs = np.repeat([1.0, -1.0], [self._below.size, self._above.size])
        self.sides = self.limits.size
        self.elastic = (prices[self.limits] < np.inf).nonzero()[0]
        self._prices = prices[self.limits[self.elastic]]
        self._offsets = np.where(is_equal, prices, 0.0)[self.limits]
        self._ranges = self._prices + self._offsets[self.elastic]  # the sum of an elastic side's two duals
        self.fixed, self.equalities = is_tied[:n].nonzero()[0], n + is_tied[n:].nonzero()[0]
        self.live = np.concatenate([~is_tied[:n], (has_lower | has_upper | is_tied)[n:]])
        self.y = np.zeros(self.equalities.size)

    # Starts

    def centre(self, lower: Array, upper: Array, mu: float, push: float) -> None:
        """Gives every pair the product `mu`. Elastic sides take up their gaps, and hard rows start `push` inside."""
        gaps = self.gaps(lower, upper)
        w = np.where((self.limits < self.n) & (gaps > 0), gaps, np.maximum(gaps, push))
        gaps, ratios = gaps[self.elastic], mu / self._ranges
        lesser = ratios + ratios**2 / (0.5 * np.abs(gaps) + np.hypot(0.5 * gaps, ratios))
        w[self.elastic] = lesser + np.maximum(gaps, 0.0)
        self.slacks = np.concatenate([w, lesser + np.maximum(-gaps, 0.0)])
        self.duals = mu / self.slacks

    def distance(self, lower: Array, upper: Array, multipliers: Array) -> float:
        """How far these multipliers and the present point are from feasible and complementary."""
        gaps, duals = self.gaps(lower, upper), self._duals_of(multipliers)
        errors = np.minimum(gaps, duals[: self.sides])
        errors[self.elastic] = np.maximum(errors[self.elastic], -duals[self.sides :])
        return max(norm_inf(errors), norm_inf(lower.take(self.equalities)))

    def resume(self, lower: Array, upper: Array, multipliers: Array, mu: float) -> None:
        """Stays as close to these multipliers and the present gaps as products of at least `mu` allow."""
        gaps, duals = self.gaps(lower, upper), self._duals_of(multipliers)
        floors = np.full(duals.size, mu**0.5)
        floors[self.sides :] = floors[self.elastic] = np.minimum(mu**0.5, 0.5 * self._ranges)
        self.slacks = np.maximum(np.concatenate([gaps, -gaps[self.elastic]]), mu / np.maximum(duals, floors))
        self.duals = duals = np.maximum(duals, mu / self.slacks)
        shares = self._ranges / (duals[self.elastic] + duals[self.sides :])
        duals[self.elastic] *= shares
        duals[self.sides :] *= shares
        self.y = multipliers.take(self.equalities)

    def _duals_of(self, multipliers: Array) -> Array:
        z = np.maximum(self._offsets - self.signs * multipliers.take(self.limits), 0.0)
        z[self.elastic] = np.minimum(z[self.elastic], self._ranges)
        return np.concatenate([z, self._ranges - z[self.elastic]])

    # Measures

    def gaps(self, lower: Array, upper: Array) -> Array:
        """How far the point lies inside each side."""
        return np.concatenate([-lower.take(self._below), upper.take(self._above)])

    def per_limit(self, values: Array) -> Array:
        """Sums over the sides of each limit."""
        return np.bincount(self.limits, values, self.size) if self.sides else np.zeros(self.size)

    def multipliers(self) -> Array:
        """Stacked as a `Step` has them, but with zeros for the fixed variables."""
        multipliers = self.per_limit(self.signs * (self._offsets - self.duals[: self.sides]))
        multipliers[self.equalities] = self.y
        return multipliers

    def mean_product(self) -> float:
        return inner(self.slacks, self.duals) / self.slacks.size if self.sides else 0.0

    def price(self, slacks: Array) -> float:
        """What these slacks, or changes of them, cost in violation."""
        if not self.elastic.size:
            return 0.0
        return inner(self._prices, slacks[self.sides :]) + inner(self._offsets, slacks[: self.sides])

    def misses(self, lower: Array, upper: Array, slacks: Array) -> tuple[Array, Array]:
        """Of the sides and of the equalities. A side that holds with room to spare has none: its slack is reset.

        The curvature of a row that is far from its limit then costs nothing.
        """
        gaps, w = self.gaps(lower, upper), slacks[: self.sides]
        if self.elastic.size:
            gaps[self.elastic] += slacks[self.sides :]
        np.copyto(w, gaps, where=gaps > ADOPTED * w + NARROW)
        return gaps - w, lower.take(self.equalities)

    # Moves

    def advance(self, direction: Direction, primal: float, dual: float) -> None:
        self.slacks = self.slacks + primal * direction.slacks
        self.duals = self.duals + dual * direction.duals
        self.y = self.y + primal * direction.y


def without_idle(multipliers: Array, lower: Array, upper: Array) -> Array:
    """An interior method leaves a multiplier on every limit. Those of distant limits are dropped."""
    return np.where(np.abs(multipliers) < IDLE * np.where(multipliers > 0, upper, -lower), 0.0, multipliers)
