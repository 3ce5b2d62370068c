"""Algorithm 1, with the constants and the implementation of Section 5.

As in the paper, `d_bar` is the feasibility step and `d_hat` the optimality step. Once its Hessian has been shifted,
(3.9) is divided by ρ, so that the multipliers of `d_hat` are the problem's own, λ̂ / ρ.
"""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ..._core.armijo import Accepted, armijo_search
from ..._core.constants import PaperConstants, constant
from ..._core.hessian import HessianModel
from ..._core.linalg.arrays import Array, Hessian, dense, inner, magnitude, norm_inf, shifted, transposed_product
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit
from ..._core.penalty import MAX_PENALTY, blend, without_multipliers
from ..._core.point import Point
from ..._core.qp.problem import QP, Step

GAMMA = 0.5  # The factor by which Step 9 shortens a step.
RHO_BAR = 1e-8  # Infeasibility is declared only once ρ is this small, (5.2).
GAMMA_BAR = 1e-8  # Up to this violation, relative to the first, (3.7) is skipped.
MU_MIN = 1e-4  # The least eigenvalue of a shifted Hessian, and the least shift. It is also μ₀.
XI, PSI = 2.0, 0.1  # The factors by which a shift grows within an iteration, and falls from one to the next.
MIN_RHO = 1 / MAX_PENALTY


class Constants(PaperConstants):
    initial_rho: float = constant(0.1, "ρ₀", "(3.6)", "initial weight of the objective")
    beta: float = constant(1e-2, "β", "(3.10)", "fraction of the feasibility step's decrease to retain", high=1)
    theta: float = constant(0.1, "θ", "(3.12)", "relative decrease of v below which infeasibility is suspected", high=1)
    kappa_rho: float = constant(10.0, "κ_ρ", "(3.13)", "bound on ρ, over the squared infeasibility residual")
    kappa_lambda: float = constant(10.0, "κ_λ", "(3.14)", "bound on the two multipliers' difference, over that square")
    epsilon: float = constant(1e-2, "ε", "(3.17)", "fraction of the decrease of v that the merit must show", high=1)
    delta: float = constant(0.5, "δ", "(3.18)", "least factor by which ρ falls", high=1)
    omega: float = constant(1.0, "ω", "(3.19)", "weight on the feasibility step above which ρ falls", high=1)
    eta: float = constant(1e-8, "η", "(3.20)", "fraction of the predicted decrease in the Armijo condition", high=1)


class Steps(NamedTuple):
    """The outcome of Steps 2 to 5. `d_bar` is None if (3.7) was skipped, and `d_hat` if (3.9) was not solved."""

    qp: QP  # the last one posed
    d_bar: Step | None
    d_hat: Step | None
    rho: float  # ρ̂


class Squid(Method):
    name, columns = "squid", ("rho", "QPs")
    Constants = Constants

    lambda_hat: Array | float = 0.0
    lambda_bar: Array | float = 0.0
    mu_bar = mu_hat = MU_MIN  # the first shifts to try in (3.7) and (3.9)

    @cached_property
    def violation_hessian(self) -> HessianModel:
        """The model of H(x, 0, λ̄)."""
        return self.new_hessian(0.0)

    def iterate(self, point: Point) -> Iterates:
        """Algorithm 1."""
        self.first_point = point
        rho = 1 / self.state.penalty if self.state.penalty else self.constants.initial_rho
        while True:
            qps_before = self.solver.count
            steps = self.optimality_step_alone(point, rho) or self.both_steps(point, rho)  # Steps 2 to 5
            if isinstance(steps, MethodExit):
                return steps
            direction, weight = _search_direction(point, steps, self.constants.beta)  # Step 7
            notes = steps.rho, self.solver.count - qps_before
            yield Iterate(point, steps.d_hat or without_multipliers(direction), notes)  # Step 6 is the judge's

            slope, v_decrease = inner(point.g, direction.d), point.v - direction.violation
            rho = self.rho_for_multipliers(point, steps, direction)  # Step 8
            if v_decrease > 0 and rho * slope > (share := (1 - self.constants.epsilon) * v_decrease):  # (3.17) fails
                curvature = steps.rho * inner(direction.d, steps.qp.H.dot(direction.d))
                zeta = share / (slope + 0.5 * max(curvature, 0.0))  # a sparse Hessian may be indefinite
                rho = min(self.constants.delta * rho, zeta)  # (3.19)
            elif weight >= self.constants.omega:
                rho *= self.constants.delta
            rho = rho if rho > MIN_RHO else MIN_RHO
            self.state.penalty = penalty = 1 / rho
            accepted = self.line_search(point, steps, direction, penalty, penalty * v_decrease - slope)  # Step 9
            if accepted is None:
                return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
            self.update_hessians(point, accepted, steps)
            point = accepted.point  # Step 10

    def optimality_step_alone(self, point: Point, rho: float) -> Steps | None:
        """Section 5: at a nearly feasible point the feasibility step counts as zero, so (3.9) has no elastic rows."""
        if self._relative_violation(point) > GAMMA_BAR:
            return None
        qp = QP(self._shifted_hessian(point, rho, self.lambda_hat), point.g, point.J, point.lower, point.upper)
        d_hat = self.solver.solve(qp, self.hessian.multipliers)
        return Steps(qp, None, d_hat, rho) if d_hat else None

    def both_steps(self, point: Point, rho: float) -> Steps | MethodExit:
        constants, max_gap = self.constants, inf
        qp, d_bar = self.feasibility_step(point)  # Step 2
        if d_bar is None:
            return MethodExit(point, ExitReason.QP_FAILED)
        if infeasible := self.infeasible_exit(point, d_bar, rho):  # Step 3
            return infeasible
        if point.v > 0 and point.v - d_bar.violation <= constants.theta * point.v:  # Step 4, (3.12)
            residual = self.infeasibility_residual(point, d_bar)
            rho = max(min(rho, constants.kappa_rho * residual * residual), MIN_RHO)  # (3.13)
            max_gap = constants.kappa_lambda * residual * residual  # (3.14)
        return self.optimality_step(point, qp, d_bar, rho, max_gap)  # Step 5

    def feasibility_step(self, point: Point) -> tuple[QP, Step | None]:
        """The subproblem (3.7), and its solution."""
        problem, hessian = self.problem, self.violation_hessian
        H, self.mu_bar = convexified(hessian.exact(point), self.mu_bar)
        qp = QP(H, np.zeros(problem.n), point.J, point.lower, point.upper, problem.penalty_weights(1.0, point))
        return qp, self.solver.solve(qp, hessian.multipliers)

    def infeasible_exit(self, point: Point, d_bar: Step, rho: float) -> MethodExit | None:
        """(5.2)."""
        chi = max(1.0, magnitude(point.J), d_bar.multiplier_norm)
        is_stationary = self.infeasibility_residual(point, d_bar) <= self.tolerance * chi
        if is_stationary and self._relative_violation(point) > self.tolerance and rho <= RHO_BAR:
            return MethodExit(point, certificate=d_bar.y)
        return None

    def infeasibility_residual(self, point: Point, d_bar: Step) -> float:
        """R_inf: the KKT error of the problem of minimising the violation within the bounds."""
        multipliers = d_bar.multipliers
        gradient = multipliers[: self.problem.n] + transposed_product(point.J, d_bar.y)
        gaps = np.select([multipliers > 0, multipliers < 0], [point.upper, point.lower])
        return max(norm_inf(gradient), norm_inf(np.abs(point.signed_violation) + multipliers * gaps))

    def optimality_step(self, point: Point, feasibility_qp: QP, d_bar: Step, rho: float, max_gap: float) -> Steps:
        """(3.9): the constraints that the feasibility step satisfies must hold, and the others are elastic."""
        H = self.optimality_hessian(point, feasibility_qp, d_bar, rho, max_gap)
        qp, guess = QP(H, point.g, point.J, point.lower, point.upper), self.hessian.multipliers
        if d_bar.violated is not None:
            qp.weights, guess = np.where(d_bar.violated, 1 / rho, inf), d_bar.multipliers / rho
        return Steps(qp, d_bar, self.solver.solve(qp, guess), rho)

    def optimality_hessian(self, point: Point, feasibility_qp: QP, d_bar: Step, rho: float, max_gap: float) -> Hessian:
        """That of (3.9), once λ̂ has moved to within `max_gap` of λ̄, for (3.14)."""
        gap = np.zeros(self.problem.m) + self.lambda_hat - self.lambda_bar
        alpha = min(1.0, max_gap / (norm_inf(gap) or 1.0))
        return self._shifted_hessian(point, rho, self.lambda_bar + alpha * gap)

    def rho_for_multipliers(self, point: Point, steps: Steps, direction: Step) -> float:
        """(3.18)."""
        rho, constants = steps.rho, self.constants
        lambda_norm = rho * steps.d_hat.multiplier_norm if steps.d_hat else 0.0
        return min(constants.delta * rho, (1 - constants.epsilon) / lambda_norm) if rho * lambda_norm > 1 else rho

    def line_search(
        self, point: Point, steps: Steps, direction: Step, penalty: float, predicted: float
    ) -> Accepted | None:
        """(3.20), divided by ρ. `predicted` is Δm / ρ."""
        d, required = direction.d, self.constants.eta * predicted
        return armijo_search(self.problem, self.solver, point, d, penalty, lambda alpha: alpha * required, GAMMA)

    def update_hessians(self, point: Point, accepted: Accepted, steps: Steps) -> None:
        """The new multipliers, and without second derivatives the secant updates."""
        trial, alpha = accepted
        if steps.d_bar is not None:
            self.violation_hessian.update(point, trial, steps.d_bar, alpha)
            self.lambda_bar = steps.d_bar.y
        if steps.d_hat is not None:
            self.hessian.update(point, trial, steps.d_hat, alpha)
            self.lambda_hat = steps.rho * steps.d_hat.y

    def _shifted_hessian(self, point: Point, rho: float, lambda_hat: Array | float) -> Hessian:
        """H(x, ρ, λ̂), made positive definite and then divided by ρ."""
        y = np.zeros(self.problem.m) + lambda_hat / rho
        H, self.mu_hat = convexified(self.hessian.exact(point, y) * rho, self.mu_hat)
        return H * (1 / rho)

    def _relative_violation(self, point: Point) -> float:
        """The largest violation, over that at the start if this exceeds one."""
        return norm_inf(point.signed_violation) / max(1.0, norm_inf(self.first_point.signed_violation))


def convexified(H: Hessian, mu: float) -> tuple[Hessian, float]:
    """Section 5: H plus the first of 0, μ, ξ μ, ξ² μ, ... times I that is enough, and the μ to begin with next time."""
    least = np.linalg.eigvalsh(dense(H))[0]
    if least > MU_MIN:
        return H, MU_MIN
    while least + mu <= MU_MIN:
        mu *= XI
    return shifted(H, mu), max(MU_MIN, PSI * mu)


def _search_direction(point: Point, steps: Steps, beta: float) -> tuple[Step, float]:
    """(3.10) and (3.11): a convex combination of the two steps, and its weight on the feasibility step."""
    d_bar, d_hat = steps.d_bar, steps.d_hat
    if d_bar is None or d_hat is None:
        only_step = d_hat or d_bar
        assert only_step is not None
        return only_step, 0.0
    target = point.v - beta * (point.v - d_bar.violation)
    if d_hat.violation <= target:
        return d_hat, 0.0
    weight, violation = blend(point, d_bar.d, d_hat.d, target)
    direction = Step(weight * d_bar.d + (1 - weight) * d_hat.d, np.append(np.zeros(d_hat.d.size), d_hat.y))
    direction.violation = violation
    return direction, weight
