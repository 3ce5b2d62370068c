"""Solves a large QP by a primal-dual interior-point method.

H may be indefinite. The inertia is corrected at each step, after the barrier has added its own curvature, so a QP that
is convex on its active set is solved as it was posed. One that stays nonconvex would take many short steps. There the
shift soon becomes a permanent proximal term, and the result is a descent step but not a minimiser of the QP.
"""

from __future__ import annotations

from math import inf

import numpy as np

from ..._core.linalg.arrays import Array, inner, magnitude, norm_1, norm_inf, transposed_product
from ..._core.qp.problem import QP, QP_FEASIBILITY_TOLERANCE, Inconsistent, Step
from ..linalg.newton_system import NewtonSystem
from .barrier import Barrier, Residuals
from .predictor_corrector import PredictorCorrector

MAX_QP_ITERATIONS = 100  # Interior-point iterations on one QP.
MAX_STALLED_QP_ITERATIONS = 15  # Consecutive iterations that do not halve the error.
MAX_TEMPORARY_SHIFTS = 6  # Inertia corrections after which the shift becomes a proximal term.
COLD_START_MU = 1.0  # The first barrier parameter, without a guess of the multipliers.
MIN_WARM_START_MU = 1e-10  # The least first barrier parameter, with a guess.
QP_COMPLEMENTARITY_TOLERANCE = 1e-12  # The mean complementarity product of an exact solution.
QP_STATIONARITY_TOLERANCE = 1e-9  # The gradient of the Lagrangian at an exact solution.
INEXACT_QP_TOLERANCE = 1e-4  # The errors allowed in a QP with hard constraints, relative to the model's change.
ACCEPTABLE_QP_ERROR = 1e4  # The multiple of the tolerances that is accepted from a solve that has stalled.
INFEASIBILITY_RADIUS = 1e4  # Constraints are inconsistent if no step up to this multiple of |d| can satisfy them.
MAX_UNSCALED_VIOLATION = 30.0  # A QP whose violation at d = 0 is well above this is solved for a scaled d.


def solve_interior(qp: QP, system: NewtonSystem, guess: Array | None) -> Step | None:
    """The better the multipliers in `guess` are, the closer to them it starts. Raises `Inconsistent`."""
    scale = norm_inf(qp.signed_violation(np.zeros(qp.g.size))) / MAX_UNSCALED_VIOLATION
    if scale > 2:
        lower, upper = qp.lower / scale, qp.upper / scale
        scaled = QP(qp.H * scale, qp.g, qp.J, lower, upper, qp.weights, qp.dual_regularization / scale)
        if (step := solve_interior(scaled, system, guess)) is not None:
            step.d, step.norm = scale * step.d, scale * step.norm
        return step
    iteration = _InteriorPointQP(qp, system, guess)
    step = iteration.solve()
    if step is None and iteration.first_mu < COLD_START_MU:
        return _InteriorPointQP(qp, system, None).solve()
    return step


def _objective_scale(qp: QP) -> float:
    """The norm of the gradient, unless that is negligible beside the penalty weights or the Hessian."""
    gradient, curvature = norm_inf(qp.g), magnitude(qp.H)
    if qp.weights is not None and (weight := float(qp.weights.min(initial=inf))) < inf:
        gradient = max(gradient, 1e-3 * weight) if gradient else weight
    return max(gradient, 1e-6 * curvature) if gradient else curvature or 1.0


class _InteriorPointQP:
    """The iteration on one QP, whose objective is divided by `scale`."""

    def __init__(self, qp: QP, system: NewtonSystem, guess: Array | None) -> None:
        self.qp, self.n, self.scale = qp, qp.g.size, _objective_scale(qp)
        system.load(qp.H, qp.J, 1 / self.scale)
        weights = None if qp.weights is None else qp.weights / self.scale
        self.barrier = barrier = Barrier(self.n, qp.lower, qp.upper, weights)
        self.newton = PredictorCorrector(system, barrier, qp.dual_regularization * self.scale)
        self.d, self.proximal_centre, self.proximal_weight = np.zeros(self.n), np.zeros(self.n), 0.0
        self.d[barrier.fixed] = qp.lower[barrier.fixed]
        self.first_violation = norm_inf(qp.signed_violation(self.d))

        multipliers = np.zeros(qp.lower.size) if guess is None else guess / self.scale
        self._evaluate(multipliers)
        stationarity = norm_inf(self.gradient[barrier.included[: self.n]])
        error = max(stationarity, barrier.warm_start_error(*self.bounds, multipliers))
        self.first_mu = COLD_START_MU if guess is None else max(min(error, COLD_START_MU) ** 2, MIN_WARM_START_MU)
        barrier.start_warm(*self.bounds, multipliers, self.first_mu)

    def _evaluate(self, multipliers: Array) -> None:
        """Sets the bounds relative to d, the gradient of the Lagrangian, and the size of the model's change."""
        qp, d, y = self.qp, self.d, multipliers[self.n :]
        Jd, Hd = qp.J.dot(d), qp.H.dot(d)
        values = np.concatenate([d, Jd - self.newton.dual_regularization * y if qp.dual_regularization else Jd])
        self.bounds, self.multipliers = (qp.lower - values, qp.upper - values), multipliers
        self.gradient = (qp.g + Hd) / self.scale + multipliers[: self.n] + transposed_product(qp.J, y)
        if self.proximal_weight:
            self.gradient += self.proximal_weight * (d - self.proximal_centre)
        self.model_change = (abs(inner(qp.g, d)) + abs(inner(Hd, d))) / self.scale

    def solve(self) -> Step | None:
        barrier, newton = self.barrier, self.newton
        shifts, least_error, last_iteration = 0, inf, MAX_STALLED_QP_ITERATIONS
        for iteration in range(MAX_QP_ITERATIONS + 1):
            self._evaluate(barrier.multipliers())
            gradient = np.where(barrier.included[: self.n], self.gradient, 0.0)
            residuals = Residuals(gradient, *barrier.reset_slacks(*self.bounds, barrier.slacks))
            error = self._error(residuals)
            if error < 0.5 * least_error:
                least_error, last_iteration = error, min(iteration + MAX_STALLED_QP_ITERATIONS, MAX_QP_ITERATIONS)
            if (iteration and error <= 1) or iteration >= last_iteration:
                break
            if self._has_infeasibility_certificate():
                raise Inconsistent
            if (direction := newton.step(residuals, 0.1 * QP_COMPLEMENTARITY_TOLERANCE, self.proximal_weight)) is None:
                break
            if newton.shift > self.proximal_weight:
                shifts += 1
                if shifts > MAX_TEMPORARY_SHIFTS:
                    self._raise_proximal_weight(newton.shift)
            length = min(direction.step_lengths(1 - min(max(newton.mu, 1e-5), 5e-3)))
            barrier.take_step(direction, length, length)
            self.d = self.d + length * direction.d
        return self._step() if error <= ACCEPTABLE_QP_ERROR else None

    def _raise_proximal_weight(self, weight: float) -> None:
        """Moves the centre too, so that the proximal term's gradient at d stays the same."""
        self.proximal_centre = self.d - self.proximal_weight / weight * (self.d - self.proximal_centre)
        self.proximal_weight = weight

    def _error(self, residuals: Residuals) -> float:
        """The KKT error over its tolerance. An elastic QP is solved exactly, to tell which constraints it violates."""
        dual_scale = max(1.0, 1e-3 * norm_inf(self.multipliers))
        feasibility = QP_FEASIBILITY_TOLERANCE * max(1.0, norm_inf(self.d), self.first_violation)
        complementarity, stationarity = (
            QP_COMPLEMENTARITY_TOLERANCE * dual_scale,
            QP_STATIONARITY_TOLERANCE * dual_scale,
        )
        if self.qp.weights is None:
            change = self.model_change
            feasibility = max(feasibility, INEXACT_QP_TOLERANCE**2 * self.first_violation)
            complementarity = max(complementarity, INEXACT_QP_TOLERANCE * change / max(self.barrier.sides, 1))
            stationarity = max(stationarity, INEXACT_QP_TOLERANCE * min(change / (norm_1(self.d) or 1.0), 1.0))
        return max(
            self.barrier.complementarity() / complementarity,
            residuals.primal_norm_inf / feasibility,
            norm_inf(residuals.gradient) / stationarity,
        )

    def _has_infeasibility_certificate(self) -> bool:
        """Farkas' lemma: whether no step satisfies the sum of the hard constraints, weighted by their multipliers."""
        qp, n, y = self.qp, self.n, self.multipliers[self.n :]
        if qp.weights is not None:
            y = np.where(qp.weights == inf, y, 0.0)
        if qp.dual_regularization or (y_norm := norm_inf(y)) < 1e2:
            return False
        normal, radius = transposed_product(qp.J, y), INFEASIBILITY_RADIUS * max(1.0, norm_inf(self.d))
        least_value = normal.dot(np.clip(np.where(normal > 0, qp.lower[:n], qp.upper[:n]), -radius, radius))
        bound = y.dot(np.where(y > 0, qp.upper[n:], np.where(y < 0, qp.lower[n:], 0.0)))
        return bool(least_value - bound > 100 * QP_FEASIBILITY_TOLERANCE * y_norm) or y_norm > 1e13

    def _step(self) -> Step:
        d = np.clip(self.d, self.qp.lower[: self.n], self.qp.upper[: self.n])
        self.multipliers[self.barrier.fixed] = -self.gradient[self.barrier.fixed]
        step = Step(d, self.scale * self.barrier.active_multipliers(self.multipliers, *self.bounds))
        step.is_interior = True
        return step
