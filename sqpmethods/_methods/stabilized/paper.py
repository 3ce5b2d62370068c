"""Algorithm 5 and its steps, which are numbered as in the paper's summary at the start of Section 2."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from ..._core.armijo import step_lengths
from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.linalg.arrays import EPS, Array, Hessian, inner, norm_1, norm_inf, transposed_product
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from .constants import Constants
from .measures import (
    NegativeCurvature,
    Residuals,
    epsilon_active_set,
    kkt_residuals,
    least_curvature_estimate,
    norm_2,
    projected_gradient,
)
from .merit import AugmentedLagrangian

PROGRESS = ("V", "O")  # The kinds of iterate at which yᴱ becomes y.


class PrimalDualPoint(NamedTuple):
    point: Point
    y: Array
    alpha: float  # the step length that led here
    mu: float  # the penalty parameter of the next line search


class Thresholds(NamedTuple):
    """What an iterate must beat to be of kind V, O or M. Any other is of kind F."""

    phi_v: float
    phi_o: float
    tau: float


class Descent(NamedTuple):
    """The descent direction d, with the subproblem that it solves and the function that this models."""

    step: Step
    qp: QP
    merit: AugmentedLagrangian


class Direction(NamedTuple):
    """d + s."""

    p: Array  # the step in x
    new_y: Array  # the multipliers after a full step
    active_Ju: Array | None = None  # the change that s makes in c(x) - slacks, or None if there is no s


class Stabilized(Method):
    name, columns = "stabilized", ("mu", "kind")
    Constants = Constants
    handles_dependent_equalities = True

    def iterate(self, point: Point) -> Iterates:
        """Without Hessians this is the paper's first-order variant, which has no Step 1 or Step 4."""
        problem, hessian, state, constants = self.problem, self.hessian, self.state, self.constants
        y = np.zeros(problem.m) if hessian.multipliers is None else hessian.multipliers[problem.n :]
        merit = AugmentedLagrangian(y, state.regularization or constants.initial_regularization, not problem.all_equal)
        current = PrimalDualPoint(point, y, 1.0, state.mu or constants.initial_mu)
        thresholds = Thresholds(constants.phi_max, constants.phi_max, constants.initial_tau)
        while True:
            point, y, last_regularization = current.point, current.y, merit.regularization
            residuals = kkt_residuals(point, y)
            r = residuals.r

            # Step 1: estimate the least curvature on the ε-active set.
            curvature = self.negative_curvature(point, y, r, last_regularization) if hessian.is_exact else None
            xi = curvature.xi if curvature else 0.0
            may_stop = self.is_second_order_point(r, xi, last_regularization)

            # Step 2: update the multiplier estimate and the regularisation.
            kind, thresholds = self.classify(current, merit, residuals, xi, thresholds)
            merit = self.updated_merit(current, merit, kind, max(r, xi))
            if self.is_infeasible_stationary(point, kind, merit.regularization):
                violations = point.signed_violation[problem.n :]
                return MethodExit(point, certificate=violations / norm_inf(violations), norm=2)

            # Step 3: compute the descent direction, by Algorithm 2.
            descent = self.local_direction(current, merit, kind, r) or self.global_direction(current, merit, kind, r)
            if descent is None:
                return MethodExit(point, ExitReason.QP_FAILED)
            merit = descent.merit
            state.regularization, state.mu = merit.regularization, current.mu
            yield Iterate(point, descent.step, (merit.regularization, kind), may_stop)

            # Step 4: add the direction of negative curvature.
            direction = Direction(descent.step.d, descent.step.y)
            if curvature and self.follows_curvature(current, descent, curvature):
                direction = self.with_curvature(current, descent, curvature)

            # Step 5: search along their sum.
            model_curvature = 0.0
            if hessian.is_exact and not (kind in PROGRESS and direction.active_Ju is None):  # ℓ = 2
                model_curvature = min(0.0, self.model_curvature(current, descent, direction, last_regularization))
            if accepted := self.line_search(current, descent, direction, model_curvature):
                hessian.update(point, accepted.point, descent.step, accepted.alpha)
                current = accepted
            elif self.is_stalled(kind, xi):
                return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)

    def negative_curvature(self, point: Point, y: Array, r: float, regularization: float) -> NegativeCurvature | None:
        """Lines 6 to 8."""
        H, active = self.hessian.exact(point, y), epsilon_active_set(point, y, r, regularization, self.constants)
        return least_curvature_estimate(point, H, active != 0, regularization, self.solver.kkt(H))

    def is_second_order_point(self, r: float, xi: float, regularization: float) -> bool:
        """(2.30)."""
        return max(r, xi, regularization) <= self.tolerance

    def classify(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, residuals: Residuals, xi: float, last: Thresholds
    ) -> tuple[str, Thresholds]:
        """Lines 13 to 24: the kind of the iterate, and the next thresholds."""
        beta, eta, omega = self.constants.beta, residuals.feasibility, max(residuals.optimality, xi)  # (2.13)
        if eta + beta * omega <= 0.5 * last.phi_v:  # (2.14)
            return "V", Thresholds(0.5 * last.phi_v, last.phi_o, last.tau)
        if beta * eta + omega <= 0.5 * last.phi_o:
            return "O", Thresholds(last.phi_v, 0.5 * last.phi_o, last.tau)
        if self.minimises_merit(current, merit, xi, last.tau):
            return "M", Thresholds(last.phi_v, last.phi_o, 0.5 * last.tau)
        return "F", last

    def minimises_merit(self, current: PrimalDualPoint, merit: AugmentedLagrangian, xi: float, tau: float) -> bool:
        """(2.17)."""
        x_gradient, y_gradient = merit.gradient(current.point, current.y)
        stationarity = norm_2(projected_gradient(current.point, x_gradient))
        return max(stationarity, norm_2(y_gradient) / merit.regularization, xi) <= tau

    def updated_merit(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, kind: str, error: float
    ) -> AugmentedLagrangian:
        """M for the new yᴱ and μᴿ. `error` is max(r, ξ)."""
        if kind == "F":
            return merit
        y_max = self.constants.y_max
        estimate = np.clip(current.y, -y_max, y_max) if kind == "M" else current.y  # (2.18)
        return AugmentedLagrangian(estimate, self.regularization(kind, merit.regularization, error), merit.has_slacks)

    def regularization(self, kind: str, last: float, error: float) -> float:
        """(2.19) at an M-iterate, and otherwise (2.15)."""
        ceiling = 0.5 * last if kind == "M" else self.constants.initial_regularization
        return min(ceiling, error**self.constants.gamma) if error else 0.5 * last

    def is_infeasible_stationary(self, point: Point, kind: str, regularization: float) -> bool:
        """(2.33)."""
        violations = point.signed_violation[self.problem.n :]
        if kind != "M" or min(norm_2(violations), self.tolerance) <= regularization:
            return False
        return norm_2(projected_gradient(point, transposed_product(point.J, violations))) <= self.tolerance

    def local_direction(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, kind: str, r: float
    ) -> Descent | None:
        """(2.20), the minimiser on the ε-active set, if there is one and it meets the three conditions of (2.22).

        At an M- or F-iterate no multiplier may have the wrong sign. The step is then also the global direction, since
        (2.6) leaves a positive definite block of ε-free variables as it is.
        """
        point, y = current.point, current.y
        qp = merit.subproblem(point, self.hessian.exact(point, y))
        active = epsilon_active_set(point, y, r, merit.regularization, self.constants)
        if (step := self.solver.solve_on(qp, active)) is None:
            return None
        values = np.append(step.d, qp.J.dot(step.d))
        if np.any((active == 0) & ((values < qp.lower) | (values > qp.upper))):
            return None
        wrong_signed = np.where(qp.lower < qp.upper, np.minimum(active * step.multipliers, 0.0), 0.0)
        if norm_inf(wrong_signed) > (self.multiplier_tolerance(qp, step, r) if kind in PROGRESS else 0.0):
            return None
        step.multipliers[wrong_signed < 0] = 0.0
        return Descent(step, qp, merit) if merit.slope(point, y, step.d, step.y - y) < 0 else None

    def multiplier_tolerance(self, qp: QP, step: Step, r: float) -> float:
        """t of (2.22)."""
        return r**self.constants.lambda_

    def global_direction(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, kind: str, r: float
    ) -> Descent | None:
        """Lines 13 to 17 of Algorithm 2."""
        return self.solve_convex_qp(current.point, self.hessian.for_subproblem(current.point, current.y), merit)

    def solve_convex_qp(self, point: Point, H: Hessian, merit: AugmentedLagrangian) -> Descent | None:
        """(2.6)."""
        step = self.solver.solve(qp := merit.subproblem(point, H), self.hessian.multipliers)
        return None if step is None else Descent(step, qp, merit)

    def follows_curvature(self, current: PrimalDualPoint, descent: Descent, curvature: NegativeCurvature) -> bool:
        """Lines 6 to 13 of Algorithm 4. Where d = 0, ŷ of (2.28) is y, so it needs no second Hessian."""
        if descent.step.norm or norm_1(descent.step.y - current.y):
            return True
        return not curvature.vanishes_for(descent.merit.regularization, self.constants.gamma_s)

    def with_curvature(self, current: PrimalDualPoint, descent: Descent, curvature: NegativeCurvature) -> Direction:
        """Algorithm 3: d plus a multiple of (u, w) that goes downhill, within the bounds."""
        point, p, u, w = current.point, descent.step.d, curvature.u, curvature.active_Ju / curvature.regularization
        sign = -1.0 if descent.merit.slope(point, current.y, u, w) > 0 else 1.0  # (2.23)
        rates = sign * np.append(u, curvature.inactive_Ju)
        distances = np.where(rates > 0, point.upper, point.lower) - np.append(p, point.J.dot(p))
        to_first_bound = np.min(distances / rates, where=rates != 0, initial=inf)
        sigma = sign * np.clip(to_first_bound, 0.0, max(self.curvature_length(point, curvature), norm_2(p)))  # (2.24)
        return Direction(p + sigma * u, descent.step.y + sigma * w, sigma * curvature.active_Ju)

    def curvature_length(self, point: Point, curvature: NegativeCurvature) -> float:
        """The length that (2.24) allows s however short d is."""
        return curvature.xi

    def model_curvature(self, current: PrimalDualPoint, descent: Descent, direction: Direction, mu: float) -> float:
        """ΔvᵀBΔv of (2.26), written with the change that Δv makes in the linearisation of c(x) - slacks."""
        point, y, merit, p = current.point, current.y, descent.merit, direction.p
        change = merit.linear_residuals(descent.step) + merit.slack_gap(point, y, merit.regularization)
        if direction.active_Ju is not None:
            change += direction.active_Ju
        squares = norm_2(change) ** 2 + norm_2(change - mu * (direction.new_y - y)) ** 2
        return inner(p, self.hessian.exact(point, y).dot(p)) + squares / mu

    def model_slope(self, current: PrimalDualPoint, descent: Descent, direction: Direction) -> float:
        """Ψ'(0; μᴿ) of (2.26)."""
        return descent.merit.slope(current.point, current.y, direction.p, direction.new_y - current.y)

    def line_search(
        self, current: PrimalDualPoint, descent: Descent, direction: Direction, curvature: float
    ) -> PrimalDualPoint | None:
        """Algorithm 4, which accepts a decrease of M for μ or for μᴿ, to within its rounding errors."""
        problem, point, y, merit = self.problem, current.point, current.y, descent.merit
        mu, slope = max(current.mu, merit.regularization), self.model_slope(current, descent, direction)
        error = problem.merit_error(point, descent.step.multiplier_norm + point.v / merit.regularization)
        for alpha, trial in self.trial_points(point, descent, direction):
            trial_y = direction.new_y if alpha == 1 else y + alpha * (direction.new_y - y)
            allowed = error + self.constants.gamma_s * alpha * (slope + 0.5 * alpha * curvature)  # (2.26)
            for tried, next_mu in (mu, mu), (merit.regularization, max(0.5 * mu, merit.regularization)):  # (2.29)
                is_sufficient = merit.value(trial, trial_y, tried) <= merit.value(point, y, tried) + allowed  # (2.27)
                if is_sufficient and problem.differentiate(trial):
                    return PrimalDualPoint(trial, trial_y, alpha, next_mu)
        if norm_inf(direction.p) > EPS * point.typical_norm or norm_1(direction.new_y - y) <= 1e-12 * norm_1(y):
            return None
        return PrimalDualPoint(point, direction.new_y, 1.0, mu)  # M is quadratic in y, so this step minimises it

    def trial_points(self, point: Point, descent: Descent, direction: Direction) -> Iterator[tuple[float, Point]]:
        """α = 1, 1/2, 1/4 and so on, each with its point."""
        for alpha in step_lengths(point, direction.p, 0.5):
            trial = locate_keeping_feasible(self.problem, self.solver, point, alpha * direction.p)
            if trial.key != point.key:
                yield alpha, self.problem.evaluate_trial(trial)

    def is_stalled(self, kind: str, xi: float) -> bool:
        """After a search that did not move: whether the next iteration would only repeat this one."""
        return kind == "F"
