"""The primal-dual Newton step on a `Barrier`, for an objective that is scaled to a gradient of about one.

Eliminating the slacks and duals adds a diagonal to the KKT matrix, which keeps its n + m rows. One factorisation
serves Mehrotra's predictor and corrector, and then Gondzio's centrality correctors while they lengthen the step.
The inertia is corrected as in Wächter and Biegler (2006), Algorithm IC, by shifting H with a multiple of I.
"""

from __future__ import annotations

from math import inf

import numpy as np

from ..._core.linalg.arrays import EPS, Array, inner
from ..linalg.newton_system import DUAL_REGULARISATION, PRIMAL_REGULARISATION, NewtonSystem
from .barrier import Barrier, Direction, Residuals

MAX_REGULARISATION = 1e-7  # The regularisation grows up to here when solves are inaccurate.
FIRST_INERTIA_SHIFT = 1e-4  # The first shift that is tried when the inertia is wrong.
MIN_INERTIA_SHIFT = 1e-12  # No smaller shift is tried.
MAX_INERTIA_SHIFT = 1e20  # No larger shift is tried.
SINGULAR_SHIFTS = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # Tried in turn when the matrix is too singular to solve with.
NEWTON_RESIDUAL = 1e-6  # The relative residual that the solve for a step aims for.
MAX_NEWTON_RESIDUAL = 1e-3  # A step with a larger relative residual is rejected.
MIN_PREDICTOR_LENGTH = 0.1  # After a shorter predictor, the barrier parameter is not reduced.
NONCONVEX_MU_FACTOR = 0.3  # A step that needed a shift reduces the barrier parameter at most to this fraction.
MAX_CENTRALITY_CORRECTORS = 2  # Gondzio's correctors in one step.
SUFFICIENT_STEP_LENGTH = 0.8  # A longer step needs no centrality corrector.
CENTRALITY_RANGE = 10.0  # The factor by which a corrector lets a complementarity product differ from its target.


class PredictorCorrector:
    """After a step, H has been shifted by `shift` * diag(`shift_scales`), and `mu` is the barrier parameter."""

    def __init__(self, system: NewtonSystem, barrier: Barrier, dual_regularization: float = 0.0) -> None:
        self.system, self.barrier, self.dual_regularization = system, barrier, dual_regularization
        self.shift = self.mu = self._last_shift = 0.0
        self.shift_scales: Array | float = 1.0
        n, m = barrier.n, barrier.size - barrier.n
        self._regularisation = np.repeat([PRIMAL_REGULARISATION, -DUAL_REGULARISATION], [n, m])

    def step(
        self, residuals: Residuals, min_mu: float, min_shift: float = 0.0, is_mu_fixed: bool = False
    ) -> Direction | None:
        """The step for the H and J that the system has loaded. None if no shift gives a system that can be solved.

        The barrier parameter is `min_mu` if `is_mu_fixed`, and otherwise Mehrotra's choice but at least that.
        """
        self._eliminate_slacks()
        for singular_shift in (0.0, *SINGULAR_SHIFTS):
            if singular_shift and singular_shift <= self.shift:
                continue
            if not self._factor_with_correct_inertia(max(min_shift, singular_shift)):
                break
            if is_mu_fixed:
                self.mu, direction = min_mu, self.direction(residuals, min_mu)
            else:
                direction = self._mehrotra_step(residuals, min_mu, self.shift <= min_shift)
            if direction is not None:
                return self._with_centrality_correctors(residuals, direction)
            if self._regularisation[0] < MAX_REGULARISATION:
                self._regularisation = 10 * self._regularisation
        return None

    def _eliminate_slacks(self) -> None:
        """Forms the barrier's diagonal: Σ for a variable, and -1 / Σ for a constraint, where Σ sums dual / slack."""
        barrier = self.barrier
        self._slack_over_dual = barrier.slacks / barrier.duals
        inverse_sigma = self._slack_over_dual[: barrier.sides].copy()
        inverse_sigma[barrier.elastic] += self._slack_over_dual[barrier.sides :]
        self._side_sigma = 1 / inverse_sigma
        self._diagonal = barrier.sum_by_owner(self._side_sigma)
        constraint_part = self._diagonal[barrier.n :]
        self._inverse_sigma = 1 / np.where(constraint_part, constraint_part, inf)
        constraint_part[:] = -self.dual_regularization - self._inverse_sigma

    def _factor_with_correct_inertia(self, min_shift: float) -> bool:
        if self._factor(min_shift):
            return True
        last = self._last_shift
        shift = max(4 * min_shift, MIN_INERTIA_SHIFT, last / 3 if last else FIRST_INERTIA_SHIFT)
        growth = 8 if last else 100
        while not self._factor(shift):
            shift *= growth
            if not shift <= MAX_INERTIA_SHIFT:
                return False
        self._last_shift = shift
        # Rounding changes H by about eps over the dual regularisation. A shift below that may only be undoing it.
        dual_regularisation = -self._regularisation[-1]
        if shift * dual_regularisation < 10 * EPS and dual_regularisation <= MAX_REGULARISATION:
            self._regularisation[self.barrier.n :] *= 100
            return self._factor(min_shift) or self._factor(shift) or self._factor_with_correct_inertia(min_shift)
        return True

    def _factor(self, shift: float) -> bool:
        self.shift, diagonal = shift, self._diagonal.copy()
        diagonal[: self.barrier.n] += shift * self.shift_scales
        return self.system.factor_with_diagonal(diagonal, self._regularisation, self.barrier.included)

    def _mehrotra_step(self, residuals: Residuals, min_mu: float, is_convex: bool) -> Direction | None:
        """Chooses the barrier parameter by how far the affine-scaling step gets (Nocedal and Wright, 14.2)."""
        barrier = self.barrier
        if not barrier.sides:
            return self.direction(residuals, 0.0)
        if (affine := self.direction(residuals, 0.0, MAX_NEWTON_RESIDUAL)) is None:
            return None
        current, (primal, dual) = barrier.complementarity(), affine.step_lengths()
        if min(primal, dual) < MIN_PREDICTOR_LENGTH:
            self.mu = max(current, min_mu)
            return self.direction(residuals, self.mu)
        slacks, duals = barrier.slacks + primal * affine.slacks, barrier.duals + dual * affine.duals
        centring = min(inner(slacks, duals) / duals.size / current, 1.0) ** 3
        if is_convex:
            self.mu = max(current * centring, min_mu)
            return self.direction(residuals, self.mu - affine.slacks * affine.duals)
        self.mu = max(current * max(centring, NONCONVEX_MU_FACTOR), min_mu)
        return self.direction(residuals, self.mu)

    def _with_centrality_correctors(self, residuals: Residuals, direction: Direction) -> Direction:
        """Gondzio (1996): at a somewhat longer step, moves the outlying products back towards the target."""
        barrier, low, high = self.barrier, self.mu / CENTRALITY_RANGE, CENTRALITY_RANGE * self.mu
        for _ in range(MAX_CENTRALITY_CORRECTORS):
            primal, dual = direction.step_lengths()
            if min(primal, dual) > SUFFICIENT_STEP_LENGTH:
                break
            slacks = barrier.slacks + min(1.0, 1.5 * primal + 0.15) * direction.slacks
            products = slacks * (barrier.duals + min(1.0, 1.5 * dual + 0.15) * direction.duals)
            corrections = np.maximum(np.minimum(np.maximum(products, low), high) - products, -high)
            if (corrected := self.direction(residuals, direction.targets + corrections)) is None:
                break
            new_primal, new_dual = corrected.step_lengths()
            if new_primal < primal or new_primal * new_dual < 1.1 * primal * dual:
                break
            direction = corrected
        return direction

    def direction(
        self, residuals: Residuals, targets: Array | float, tolerance: float = NEWTON_RESIDUAL
    ) -> Direction | None:
        """The Newton step towards slacks * duals = targets, from the last factorisation. None if the solve fails."""
        barrier = self.barrier
        n, sides, elastic = barrier.n, barrier.sides, barrier.elastic
        centring_step = targets / barrier.duals - barrier.slacks  # of each slack, if its dual did not change
        gap_step = centring_step[:sides] - residuals.sides  # of each side's gap, on the same condition
        if elastic.size:
            gap_step[elastic] -= centring_step[sides:]
        barrier_terms = barrier.sum_by_owner(barrier.signs * gap_step * self._side_sigma)
        rhs = np.concatenate([barrier_terms[:n] - residuals.gradient, barrier_terms[n:] * self._inverse_sigma])
        rhs[barrier.equalities], rhs[barrier.fixed] = residuals.equalities, 0.0
        solution, error = self.system.solve_refined(rhs, tolerance)
        if not error <= MAX_NEWTON_RESIDUAL:
            return None
        d, y = solution[:n], solution.take(barrier.equalities)
        if not sides:
            return Direction(d, centring_step, centring_step, y, targets, inf, inf)
        # A constraint's change is recovered from its multiplier's. J d would carry the solve's error into a tiny slack.
        changes = np.concatenate([d, (solution[n:] + barrier_terms[n:]) * self._inverse_sigma])
        duals = (gap_step - barrier.signs * changes.take(barrier.owners)) * self._side_sigma
        if elastic.size:
            duals = np.concatenate([duals, -duals[elastic]])
        slacks = centring_step - self._slack_over_dual * duals
        max_primal, max_dual = _step_to_boundary(barrier.slacks, slacks), _step_to_boundary(barrier.duals, duals)
        return Direction(d, slacks, duals, y, targets, max_primal, max_dual)


def _step_to_boundary(values: Array, changes: Array) -> float:
    """The step length at which the first of these positive values reaches zero."""
    rates = changes / values
    fastest = rates.item(rates.argmin())
    return -1 / fastest if fastest < 0 else inf
