"""Chooses the model of the Lagrangian's Hessian."""

from __future__ import annotations

import numpy as np

from .._core.linalg.arrays import Array
from .._core.point import Point
from .._core.qp.problem import Step
from .._large.hessian.models import hessian_model
from .._large.qp.solver import LargeQPSolver
from .._methods.common.hessian.quasi_newton import SHORT_STEP_LENGTH, QuasiNewtonModel
from .._methods.common.hessian.updates import HybridSR1BFGS
from .._parallel.differences import ParallelBatch
from .problem import GuardedProblem

MIN_DIAGONAL_VARIABLES = 6  # With fewer, the updates learn as much as quickly.


class MeasuredDiagonalModel(QuasiNewtonModel):
    """Where a gradient costs a call for each variable, the objective's second differences cost one gradient more.

    They are bought if the first step has shown the guess to be far too low. They then only add curvature, since one
    that is small may be so only at this point.
    """

    problem: GuardedProblem

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        problem = self.problem
        may_measure = problem.keep_feasible is None and not problem.accuracy.relative_noise
        if length < SHORT_STEP_LENGTH and self._secant is not None and self._secant.is_fresh and may_measure:
            self._secant = HybridSR1BFGS(problem.n, np.maximum(self._curvatures(new), self._secant.matrix.diagonal()))
        super().update(old, new, step, length)

    def _curvatures(self, point: Point) -> Array:
        """From the slope and one value along each variable, towards its farther bound. Zero where there is none."""
        problem, n = self.problem, self.problem.n
        ahead, behind = point.upper[:n], -point.lower[:n]
        steps = np.minimum(point.difference_step**0.5 * point.typical_x, np.maximum(ahead, behind) / 2)
        steps, curvatures = np.copysign(steps, np.where(ahead >= behind, 1, -1)), np.full(n, np.nan)
        movable, ends = steps.nonzero()[0], (point.x + steps) * problem.x_factors
        batch = ParallelBatch(problem.user, [problem.user.objective], problem.differences.workers)
        values = batch.sample(np.where(np.arange(n) == j, ends, point.user_x) for j in movable)
        curvatures[movable] = values[:, 0] * problem.scales.f - point.f
        return np.nan_to_num(2 * (curvatures - point.g * steps) / steps**2, posinf=0.0)


def new_hessian(
    problem: GuardedProblem, solver: LargeQPSolver, weight: float = 1.0, may_be_exact: bool = True
) -> QuasiNewtonModel:
    model = hessian_model(problem, solver, weight, may_be_exact and problem.uses_exact_hessians)
    is_differenced = weight and problem.user.objective.jac is None and problem.n >= MIN_DIAGONAL_VARIABLES
    return MeasuredDiagonalModel(problem, weight) if is_differenced and type(model) is QuasiNewtonModel else model
