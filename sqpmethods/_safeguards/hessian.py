"""Measures the objective's curvature along each variable, as the first quasi-Newton matrix.

Where a gradient costs a call for each variable, this costs one gradient more, and usually saves several.
"""

from __future__ import annotations

import numpy as np

from .._core.linalg.arrays import Array, inner
from .._core.point import Point
from .._large.hessian.models import hessian_model
from .._large.qp.solver import LargeQPSolver
from .._methods.common.hessian.quasi_newton import QuasiNewtonModel
from .._methods.common.hessian.updates import HybridSR1BFGS
from .._parallel.differences import ParallelBatch
from .problem import GuardedProblem

MIN_DIAGONAL_VARIABLES = 6  # With fewer, the updates learn as much as quickly.
MIN_COUPLING_VARIABLES = 10  # From here on, two calls first show whether the diagonal is worth its own.
MAX_COUPLING = 3.0  # The curvature along a sum of variables, over that with alternating signs, for which it is.
SIGNIFICANT_RISE = 3.0  # A second-order change counts if it is this many times its error.
MIN_CURVATURE_SHARE = 1e-3  # The least curvature, relative to the guess.
MAX_FIRST_MOVE = 10.0  # The longest first step of a variable, relative to its typical magnitude.


def is_worth_measuring(problem: GuardedProblem, point: Point) -> bool:
    if problem.user.objective.jac is not None or problem.n < MIN_DIAGONAL_VARIABLES or not point.difference_step:
        return False
    if problem.keep_feasible is not None or problem.accuracy.relative_noise:
        return False
    has_equalities = problem.equal[problem.n :].any()
    return not (has_equalities and problem.n >= MIN_COUPLING_VARIABLES and _has_common_factor(problem, point))


def _has_common_factor(problem: GuardedProblem, point: Point) -> bool:
    """Whether the variables mostly act through their sum, as the weights of a portfolio do.

    That fills the diagonal, though an equality such as a budget rules out any move along it.
    """
    steps = _steps(problem, point)
    rises = [
        abs(problem.evaluate(point.x + d).f - point.f - inner(point.g, d))
        for d in (
            steps,
            np.clip(np.resize([1.0, -1.0], problem.n) * steps, point.lower[: problem.n], point.upper[: problem.n]),
        )
    ]
    return rises[0] > MAX_COUPLING * (rises[1] + problem.least_significant_decrease(point))


def _steps(problem: GuardedProblem, point: Point) -> Array:
    """Towards the farther bound, and zero for a variable that has no room."""
    ahead, behind = point.upper[: problem.n], -point.lower[: problem.n]
    steps = point.difference_step**0.5 * point.typical_x
    return np.where(np.maximum(ahead, behind) > steps, np.where(ahead >= behind, steps, -steps), 0.0)


def first_diagonal(problem: GuardedProblem, point: Point, guess: float) -> Array:
    """From one value along each variable and the slope that is known already. `guess` stands in for the rest."""
    n, steps = problem.n, _steps(problem, point)
    movable = steps.nonzero()[0]
    x, ends = point.user_x, (point.x + steps) * (1.0 if problem.scales.x is None else problem.scales.x)
    batch, rises = ParallelBatch(problem.user, [problem.user.objective], problem.differences.workers), np.zeros(n)
    batch.undefined = problem.accuracy.undefined
    values = batch.sample(np.where(np.arange(n) == j, ends, x) for j in movable)
    rises[movable] = values[:, 0] * problem.scales.f - point.f - (point.g * steps)[movable]
    errors = problem.least_significant_decrease(point) + point.gradient_error * np.abs(steps / point.typical_x)
    is_curved = (np.abs(rises) > SIGNIFICANT_RISE * errors) & np.isfinite(rises)
    least = np.maximum(np.abs(point.g) / (MAX_FIRST_MOVE * point.typical_x), MIN_CURVATURE_SHARE * guess)
    return np.where(is_curved, np.maximum(np.abs(2 * rises / steps**2), least), guess)


class MeasuredDiagonalModel(QuasiNewtonModel):
    problem: GuardedProblem

    def _first_matrix(self, point: Point) -> HybridSR1BFGS:
        problem, guess = self.problem, float(self.first_curvature(point))
        is_measured = self.weight and is_worth_measuring(problem, point)
        return HybridSR1BFGS(problem.n, first_diagonal(problem, point, guess) if is_measured else guess)


def new_hessian(
    problem: GuardedProblem, solver: LargeQPSolver, weight: float = 1.0, may_be_exact: bool = True
) -> QuasiNewtonModel:
    model = hessian_model(problem, solver, weight, may_be_exact and problem.uses_exact_hessians)
    return MeasuredDiagonalModel(problem, weight) if type(model) is QuasiNewtonModel else model
