"""The steps that a default run takes in place of the paper's. docs/methods/steering.md says what each one gains."""

from __future__ import annotations

from ..._core.armijo import Accepted
from ..._core.penalty import MAX_PENALTY
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from ..common.line_search import backtrack
from ..common.penalty import consistent_step, decreased_penalty
from .paper import Constants, Steering


class DefaultConstants(Constants):
    epsilon_2 = 0.05  # Algorithm I asks for less than ε₁.


class DefaultSteering(Steering):
    Constants = DefaultConstants

    def penalty_step(self, point: Point, penalty: float) -> tuple[QP, Step | None]:
        """If (2.6) is unbounded, as it can be with a sparse Hessian, the subproblem that enforces the constraints."""
        qp, step = super().penalty_step(point, penalty)
        return (qp, step) if step else consistent_step(self.solver, point, self.hessian)

    def penalty_for_consistent_step(self, step: Step, penalty: float) -> float:
        """The penalty follows the multipliers, up and down."""
        if step.multiplier_norm > penalty:  # so a constraint is violated, by less than the QP solver can tell
            return min(self.constants.penalty_factor * step.multiplier_norm, MAX_PENALTY)
        return decreased_penalty(self.state, penalty, 2 * step.multiplier_norm)

    def line_search(self, point: Point, qp: QP, step: Step, penalty: float, predicted: float) -> Accepted | None:
        """Second-order corrections, and a limit on the first step."""
        return backtrack(self.problem, self.solver, qp, point, step, penalty, predicted, self.constants.eta)
