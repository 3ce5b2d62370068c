"""Solves a large QP by a primal-dual interior method.

H may be indefinite. Its inertia is corrected for each Newton step, after the barrier has added its own curvature, so
a QP that is convex on its active set is solved as it was posed. One that stays nonconvex would be crept through. There
the correction is soon kept, as a pull towards the d reached by then, and the answer is a good step but no minimiser.
"""

from __future__ import annotations

from math import inf

import numpy as np

from .._linalg.arrays import Array, inner, norm_1, norm_inf, transposed_product
from .._linalg.kkt_systems import NewtonSystem
from .._linalg.sparse_plus_low_rank import magnitude
from .barrier import Barrier, Residuals, without_idle
from .predictor_corrector import Newton
from .problem import FEASIBILITY, QP, Inconsistent, Step

MOST_STEPS = 100
MOST_SHIFTED = 6  # steps whose correction of the inertia is dropped again
PATIENCE = 15  # steps that do not halve the error
COLD, WARMEST = 1.0, 1e-10  # the range of the first product of slack and dual
TIGHT_PRODUCT, TIGHT_SLOPE = 1e-12, 1e-9  # the errors of an exact answer
LOOSE = 1e-4  # the share of the step's own effect that a hard QP's errors may have
LENIENCY = 1e4  # by which a solve that gets no further may miss all that
FARTHEST = 1e4  # times the present d; rows that only a longer step could meet are in conflict
ORDINARY_MISS = 30.0  # of a row; where one is missed by more, d is measured in a longer unit


def solve_interior(qp: QP, system: NewtonSystem, guess: Array | None) -> Step | None:
    """Starts as close to the multipliers in `guess` as they are to solving `qp`."""
    if (length := norm_inf(qp.signed_violation(np.zeros(qp.g.size))) / ORDINARY_MISS) > 2:
        shrunk = QP(
            qp.H * length, qp.g, qp.J, qp.lower / length, qp.upper / length, qp.weights, qp.dual_regularization / length
        )
        if (step := solve_interior(shrunk, system, guess)) is not None:
            step.d, step.norm = length * step.d, length * step.norm
        return step
    path = _Path(qp, system, guess)
    step = path.follow()
    return _Path(qp, system, None).follow() if step is None and path.first_mu < COLD else step


def _unit(qp: QP) -> float:
    """Of the objective: its slope, unless that is lost beside the prices of violation or the curvature."""
    slope, curvature = norm_inf(qp.g), magnitude(qp.H)
    if qp.weights is not None and (price := float(qp.weights.min(initial=inf))) < inf:
        slope = max(slope, 1e-3 * price) if slope else price
    return max(slope, 1e-6 * curvature) if slope else curvature or 1.0


class _Path:
    def __init__(self, qp: QP, system: NewtonSystem, guess: Array | None) -> None:
        self.qp, self.n, self.unit = qp, qp.g.size, _unit(qp)
        system.load(qp.H, qp.J, 1 / self.unit)
        self.barrier = barrier = Barrier(
            self.n, qp.lower, qp.upper, None if qp.weights is None else qp.weights / self.unit
        )
        self.newton = Newton(system, barrier, qp.dual_regularization * self.unit)
        self.d, self.anchor, self.kept_shift = np.zeros(self.n), np.zeros(self.n), 0.0
        self.d[barrier.fixed] = qp.lower[barrier.fixed]
        self.violation = norm_inf(qp.signed_violation(self.d))

        multipliers = np.zeros(qp.lower.size) if guess is None else guess / self.unit
        self._measure(multipliers)
        error = max(norm_inf(self.gradient[barrier.live[: self.n]]), barrier.distance(*self.limits, multipliers))
        self.first_mu = COLD if guess is None else max(min(error, COLD) ** 2, WARMEST)
        barrier.resume(*self.limits, multipliers, self.first_mu)

    def _measure(self, multipliers: Array) -> None:
        """The limits as seen from d, the Lagrangian's gradient, and the size of the model's change."""
        qp, d, y = self.qp, self.d, multipliers[self.n :]
        rows, curvature = qp.J.dot(d), qp.H.dot(d)
        values = np.concatenate([d, rows - self.newton.dual_regularization * y if qp.dual_regularization else rows])
        self.limits, self.multipliers = (qp.lower - values, qp.upper - values), multipliers
        self.gradient = (qp.g + curvature) / self.unit + multipliers[: self.n] + transposed_product(qp.J, y)
        if self.kept_shift:
            self.gradient += self.kept_shift * (d - self.anchor)
        self.change = (abs(inner(qp.g, d)) + abs(inner(curvature, d))) / self.unit

    def follow(self) -> Step | None:
        barrier, newton, shifted, record, deadline = self.barrier, self.newton, 0, inf, PATIENCE
        for count in range(MOST_STEPS + 1):
            self._measure(barrier.multipliers())
            residuals = Residuals(self.gradient * barrier.live[: self.n], *barrier.misses(*self.limits, barrier.slacks))
            error = self._error(residuals)
            if error < 0.5 * record:
                record, deadline = error, min(count + PATIENCE, MOST_STEPS)
            if (count and error <= 1) or count >= deadline:
                break
            if self._shows_conflict():
                raise Inconsistent
            if (direction := newton.step(residuals, 0.1 * TIGHT_PRODUCT, self.kept_shift)) is None:
                break
            shifted += newton.shift > self.kept_shift
            if shifted > MOST_SHIFTED and newton.shift > self.kept_shift:  # the pull stays the same at this d
                self.anchor = self.d - self.kept_shift / newton.shift * (self.d - self.anchor)
                self.kept_shift = newton.shift
            length = min(direction.lengths(1 - min(max(newton.mu, 1e-5), 5e-3)))
            barrier.advance(direction, length, length)
            self.d = self.d + length * direction.d
        return self._step() if error <= LENIENCY else None

    def _error(self, residuals: Residuals) -> float:
        """Relative to what is allowed. An elastic QP is solved exactly, since the rows that it misses matter."""
        size = max(1.0, 1e-3 * norm_inf(self.multipliers))
        miss = FEASIBILITY * max(1.0, norm_inf(self.d), self.violation)
        product, slope = TIGHT_PRODUCT * size, TIGHT_SLOPE * size
        if self.qp.weights is None:
            miss = max(miss, LOOSE**2 * self.violation)
            product = max(product, LOOSE * self.change / max(self.barrier.sides, 1))
            slope = max(slope, LOOSE * min(self.change / (norm_1(self.d) or 1.0), 1.0))
        errors = self.barrier.mean_product() / product, residuals.largest_miss / miss
        return max(*errors, norm_inf(residuals.gradient) / slope)

    def _shows_conflict(self) -> bool:
        """Farkas' lemma: the hard rows, weighed by their multipliers, ask for more than any step can give."""
        qp, n, y = self.qp, self.n, self.multipliers[self.n :]
        y = y if qp.weights is None else y * (qp.weights == inf)
        if qp.dual_regularization or (size := norm_inf(y)) < 1e2:
            return False
        pull, reach = transposed_product(qp.J, y), FARTHEST * max(1.0, norm_inf(self.d))
        least = pull.dot(np.clip(np.where(pull > 0, qp.lower[:n], qp.upper[:n]), -reach, reach))
        allowed = y.dot(np.where(y > 0, qp.upper[n:], np.where(y < 0, qp.lower[n:], 0.0)))
        return bool(least - allowed > 100 * FEASIBILITY * size) or size > 1e13

    def _step(self) -> Step:
        d = np.clip(self.d, self.qp.lower[: self.n], self.qp.upper[: self.n])
        self.multipliers[self.barrier.fixed] = -self.gradient[self.barrier.fixed]
        step = Step(d, self.unit * without_idle(self.multipliers, *self.limits))
        step.is_interior = True
        return step
