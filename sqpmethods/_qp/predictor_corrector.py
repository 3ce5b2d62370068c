"""The primal-dual Newton step on a `Barrier`, for an objective in units that give it a slope of about one.

Slacks and duals reduce to the diagonal of the KKT matrix, which keeps its n + m rows. One factorisation serves
Mehrotra's predictor and corrector, and then Gondzio's correctors while they lengthen the step.
"""

from __future__ import annotations

from math import inf

import numpy as np

from .._linalg.arrays import EPS, Array, inner
from .._linalg.kkt_systems import NewtonSystem
from .barrier import Barrier, Direction, Residuals

# qdldl does not pivot, so it needs both. They grow where a solve's residual or a doubtful inertia asks for that.
PRIMAL_REGULARISATION, DUAL_REGULARISATION, MOST_REGULARISATION = 1e-10, 1e-11, 1e-7
FIRST_SHIFT, LEAST_SHIFT, GREATEST_SHIFT = 1e-4, 1e-12, 1e20  # Wächter and Biegler's search for the right inertia
SINGULAR_SHIFTS = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # tried in turn where the matrix proves too singular to solve with
ACCURATE = 1e-6  # the relative residual that a step aims for
USABLE = 1e-3  # and the most at which it still leads somewhere
BLOCKED = 0.1  # a predictor shorter than this says nothing of how far the products can fall
NONCONVEX_FALL = 0.3  # nor does a shifted one say much, so they keep this share
CORRECTORS = 2
LONG_ENOUGH = 0.8  # a step that needs no corrector
SPREAD = 10.0  # the factor by which a corrector lets a product differ from the target


class Newton:
    """`shift` is the multiple of I that the last step added to H, and `mu` the mean product that it aimed for."""

    def __init__(self, system: NewtonSystem, barrier: Barrier, dual_regularization: float = 0.0) -> None:
        self.system, self.barrier, self.dual_regularization = system, barrier, dual_regularization
        self.shift = self.mu = self._last_shift = 0.0
        self._fall = 3.0  # of the shift at its next first try; it grows while those succeed
        n, m = barrier.n, barrier.size - barrier.n
        self._regularisation = np.repeat([PRIMAL_REGULARISATION, -DUAL_REGULARISATION], [n, m])

    def step(self, residuals: Residuals, least_mu: float, least_shift: float = 0.0) -> Direction | None:
        """For the H and J that the system has loaded. None if no shift gives a system that can be solved."""
        self._reduce()
        for singular in (0.0, *SINGULAR_SHIFTS):
            if singular and singular <= self.shift:
                continue
            if not self._factor(max(least_shift, singular)):
                break
            if (direction := self._predicted(residuals, least_mu, self.shift <= least_shift)) is not None:
                return self._corrected(residuals, direction)
            if self._regularisation[0] < MOST_REGULARISATION:
                self._regularisation = 10 * self._regularisation
        return None

    def _reduce(self) -> None:
        barrier = self.barrier
        self._ratios = barrier.slacks / barrier.duals
        yields = self._ratios[: barrier.sides].copy()
        yields[barrier.elastic] += self._ratios[barrier.sides :]
        self._stiffness = 1 / yields  # of each side: the change of its dual for a change of its gap
        self._diagonal = barrier.per_limit(self._stiffness)
        rows = self._diagonal[barrier.n :]
        self._compliance = 1 / np.where(rows, rows, inf)
        rows[:] = -self.dual_regularization - self._compliance

    def _factor(self, least_shift: float) -> bool:
        """With H shifted by as little as gives the matrix the inertia of a minimum."""
        if self._decompose(least_shift):
            return True
        last = self._last_shift
        first = shift = max(4 * least_shift, LEAST_SHIFT, last / self._fall if last else FIRST_SHIFT)
        while not self._decompose(shift):
            if (shift := shift * (8 if last else 100)) > GREATEST_SHIFT:
                return False
        self._last_shift, self._fall = shift, min(2 * self._fall, 100.0) if shift == first else 3.0
        # Rounding changes H by about eps over the rows' regularisation. It may be all that so small a shift made good.
        if shift * (dual := -self._regularisation[-1]) < 10 * EPS and dual <= MOST_REGULARISATION:
            self._regularisation[self.barrier.n :] *= 100
            return self._decompose(least_shift) or self._decompose(shift) or self._factor(least_shift)
        return True

    def _decompose(self, shift: float) -> bool:
        self.shift, diagonal = shift, self._diagonal.copy()
        diagonal[: self.barrier.n] += shift
        return self.system.decompose(diagonal, self._regularisation, self.barrier.live)

    def _predicted(self, residuals: Residuals, least_mu: float, is_convex: bool) -> Direction | None:
        """Mehrotra: the step that aims for products of zero shows what can be aimed for."""
        barrier = self.barrier
        if not barrier.sides:
            return self.towards(residuals, 0.0)
        if (affine := self.towards(residuals, 0.0, USABLE)) is None:
            return None
        mean, (primal, dual) = barrier.mean_product(), affine.lengths()
        if min(primal, dual) < BLOCKED:
            self.mu = max(mean, least_mu)
            return self.towards(residuals, self.mu)
        left = inner(barrier.slacks + primal * affine.slacks, barrier.duals + dual * affine.duals) / affine.duals.size
        self.mu = max(mean * max(min(left / mean, 1.0) ** 3, 0.0 if is_convex else NONCONVEX_FALL), least_mu)
        return self.towards(residuals, self.mu - affine.slacks * affine.duals if is_convex else self.mu)

    def _corrected(self, residuals: Residuals, direction: Direction) -> Direction:
        """Gondzio: looks somewhat further than the step can go, and moves the outlying products there inwards."""
        barrier, high = self.barrier, SPREAD * self.mu
        for _ in range(CORRECTORS):
            primal, dual = direction.lengths()
            if min(primal, dual) > LONG_ENOUGH:
                break
            slacks = barrier.slacks + min(1.0, 1.5 * primal + 0.15) * direction.slacks
            products = slacks * (barrier.duals + min(1.0, 1.5 * dual + 0.15) * direction.duals)
            moves = np.maximum(np.minimum(np.maximum(products, self.mu / SPREAD), high) - products, -high)
            if (other := self.towards(residuals, direction.targets + moves)) is None:
                break
            new_primal, new_dual = other.lengths()
            if new_primal < primal or new_primal * new_dual < 1.1 * primal * dual:
                break
            direction = other
        return direction

    def towards(self, residuals: Residuals, targets: Array | float, accuracy: float = 0.0) -> Direction | None:
        """The step towards slacks * duals = targets, from the last factorisation. None if the solve fails."""
        barrier = self.barrier
        n, sides, elastic = barrier.n, barrier.sides, barrier.elastic
        wanted = targets / barrier.duals - barrier.slacks  # each slack's change, were its dual to stay
        reach = wanted[:sides] - residuals.sides
        if elastic.size:
            reach[elastic] -= wanted[sides:]
        pulls = barrier.per_limit(barrier.signs * reach * self._stiffness)
        rhs = np.concatenate([pulls[:n] - residuals.gradient, pulls[n:] * self._compliance])
        rhs[barrier.equalities], rhs[barrier.fixed] = residuals.equalities, 0.0
        solution, error = self.system.refined(rhs, accuracy or ACCURATE)
        if not error <= USABLE:
            return None
        d, y = solution[:n], solution.take(barrier.equalities)
        if not sides:
            return Direction(d, wanted, wanted, y, targets, inf, inf)
        # A row's change is read from its multiplier's. J d would carry the solve's error into a tiny slack.
        changes = np.concatenate([d, (solution[n:] + pulls[n:]) * self._compliance])
        duals = (reach - barrier.signs * changes.take(barrier.limits)) * self._stiffness
        if elastic.size:
            duals = np.concatenate([duals, -duals[elastic]])
        slacks = wanted - self._ratios * duals
        return Direction(d, slacks, duals, y, targets, _room(barrier.slacks, slacks), _room(barrier.duals, duals))


def _room(values: Array, changes: Array) -> float:
    """The step length at which the first of these positive values vanishes."""
    rates = changes / values
    fastest = rates.item(rates.argmin())
    return -1 / fastest if fastest < 0 else inf
