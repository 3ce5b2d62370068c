"""The steps that a default run takes in place of the paper's. docs/methods/squid.md says what each one gains."""

from __future__ import annotations

from ..._core.armijo import Accepted
from ..._core.linalg.arrays import Hessian, norm_inf
from ..._core.method import MethodExit
from ..._core.penalty import feasibility_step
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from ..common.kkt_error import NEGLIGIBLE_INFEASIBILITY, is_least_violation
from ..common.line_search import SIGNIFICANT_VIOLATION, backtrack
from ..common.penalty import consistent_step, decreased_penalty
from .paper import Constants, Squid, Steps

# ρ falls tenfold if the optimality step forgoes more of the feasibility step's decrease.
MAX_FORGONE_FEASIBILITY = 0.03
MIN_RESOLVED_DECREASE = 1e-12  # A smaller relative decrease of the linearised violation may be the QP's rounding error.
POOR_MODEL_STEP_LENGTH = 0.1  # A shorter step length shows that the linearised constraints are poor models.


class DefaultConstants(Constants):
    initial_rho = 1.0
    kappa_rho = 1.0


class DefaultSquid(Squid):
    Constants = DefaultConstants

    linearisations_are_poor = was_slow = plain_qp_failed = False

    def optimality_step_alone(self, point: Point, rho: float) -> Steps | None:
        """The plain QP comes first at infeasible points too, unless the linearised constraints have been poor."""
        self.plain_qp_failed = False
        if self.linearisations_are_poor and point.v > NEGLIGIBLE_INFEASIBILITY:
            return None
        qp, d_hat = consistent_step(self.solver, point, self.hessian)
        self.plain_qp_failed = d_hat is None
        return Steps(qp, None, d_hat, rho) if d_hat else None

    def feasibility_step(self, point: Point) -> tuple[QP, Step | None]:
        """The model convexifies itself, and begins as the Hessian of the violated constraints."""
        return feasibility_step(self.problem, self.solver, point, self.violation_hessian)

    def infeasible_exit(self, point: Point, d_bar: Step, rho: float) -> MethodExit | None:
        """A test that does not depend on the start or the units of x, and does not wait for ρ."""
        if not is_least_violation(self.problem, point, d_bar.y):
            return None
        is_minimum = self.violation_hessian.is_convex_at(point, d_bar.multipliers)
        return MethodExit(point, certificate=d_bar.y, is_minimum=is_minimum)

    def optimality_step(self, point: Point, feasibility_qp: QP, d_bar: Step, rho: float, max_gap: float) -> Steps:
        """It is left out if the plain QP has failed, which keeps to two QPs in an iteration."""
        if self.plain_qp_failed:
            return Steps(feasibility_qp, d_bar, None, rho)
        return super().optimality_step(point, feasibility_qp, d_bar, rho, max_gap)

    def optimality_hessian(self, point: Point, feasibility_qp: QP, d_bar: Step, rho: float, max_gap: float) -> Hessian:
        """With λ̂ = λ̄ + ρ y, the Hessian H(x, ρ, λ̂) is that of (3.7) plus ρ times the Lagrangian's for y."""
        hessian, y = self.hessian, None
        if d_bar.violated is not None and hessian.is_exact and hessian.multipliers is not None:
            y = hessian.multipliers[point.x.size :]
            y = y * min(1.0, max_gap / rho / (norm_inf(y) or 1.0))  # (3.14)
        H = hessian.for_subproblem(point, y)
        return H + feasibility_qp.H * (1 / rho) if self._conflicts(point, d_bar) else H

    def rho_for_multipliers(self, point: Point, steps: Steps, direction: Step) -> float:
        """ρ follows the problem's own multipliers, down and up, and falls where feasibility is forgone."""
        constants, penalty, multiplier_norm = self.constants, 1 / steps.rho, direction.multiplier_norm
        if steps.d_bar is None:
            penalty = decreased_penalty(self.state, penalty, multiplier_norm / constants.delta)
        elif steps.d_hat is not None and _forgoes_too_much_feasibility(point, steps.d_bar, steps.d_hat):
            penalty *= 10
        if multiplier_norm > penalty and not direction.violation:  # (3.18)
            penalty = max(penalty / constants.delta, multiplier_norm / (1 - constants.epsilon))
        return 1 / penalty

    def line_search(
        self, point: Point, steps: Steps, direction: Step, penalty: float, predicted: float
    ) -> Accepted | None:
        """Second-order corrections, and a limit on the first step."""
        return backtrack(self.problem, self.solver, steps.qp, point, direction, penalty, predicted, self.constants.eta)

    def update_hessians(self, point: Point, accepted: Accepted, steps: Steps) -> None:
        """Multipliers that grow like 1 / ρ stay out of the Lagrangian's model. Also judges the linearisations."""
        (trial, alpha), d_bar = accepted, steps.d_bar
        if d_bar is not None:
            self.violation_hessian.update(point, trial, d_bar, alpha)
        if steps.d_hat is not None and (d_bar is None or not self._conflicts(point, d_bar)):
            self.hessian.update(point, trial, steps.d_hat, alpha)
        is_slow = point.v > SIGNIFICANT_VIOLATION and trial.v > 0.5 * point.v
        was_inconsistent = d_bar is not None and d_bar.violated is not None
        self.linearisations_are_poor = alpha < POOR_MODEL_STEP_LENGTH or (is_slow and self.was_slow) or was_inconsistent
        self.was_slow = is_slow

    def _conflicts(self, point: Point, d_bar: Step) -> bool:
        """Whether the linearised constraints are far from consistent."""
        return bool(d_bar.violation > self.constants.theta * point.v)


def _forgoes_too_much_feasibility(point: Point, d_bar: Step, d_hat: Step) -> bool:
    possible_decrease = point.v - d_bar.violation
    is_resolved = possible_decrease > MIN_RESOLVED_DECREASE * point.v
    return is_resolved and d_hat.violation - d_bar.violation > MAX_FORGONE_FEASIBILITY * possible_decrease
