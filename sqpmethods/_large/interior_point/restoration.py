"""Feasibility restoration by the Levenberg-Marquardt method, with a barrier for the bounds and the slacks.

It minimises the sum of the squared violations. That needs no second derivatives and no inertia correction, and the
function is smooth, so it makes long steps where Newton's method on the constraints is blocked by the bounds.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ..._core.linalg.arrays import Array, transposed_product
from ..._core.method import Iterate
from ..._core.point import Point
from ..._core.qp.problem import Step
from ..linalg.sparse_plus_low_rank import identity
from ..problem import LargeProblem
from ..qp.barrier import Barrier, Direction, Residuals
from ..qp.predictor_corrector import PredictorCorrector
from ..qp.solver import LargeQPSolver
from .barrier_steps import (
    MAX_STEP_HALVINGS,
    Trial,
    has_finite_objective,
    penalised,
    shift_scales,
    step_lengths,
    sum_of_squares,
    trial_along,
)

RESTORATION_BARRIER_SHARE = 0.1  # The complementarity products add up to at most this part of the sum of squares.
FIRST_MARQUARDT_FACTOR = 1e-2  # The first damping of each variable, relative to the sum of squares over n.
LINEAR_DAMPING_FACTOR = 1e-12  # The relative damping of the variables that are marked as linear.
RESTORATION_WINDOW = 10  # The restoration ends after this many iterations without significant progress.
SIGNIFICANT_REDUCTION = 0.8  # Progress is significant if it leaves at most this fraction of the sum of squares.


def restore_by_least_squares(
    problem: LargeProblem, solver: LargeQPSolver, point: Point, goal: float, is_linear: Array | None = None
) -> Generator[Iterate, None, Point]:
    """Returns the first point whose violation is at most `goal`, or the one at which progress ends."""
    n, violation = problem.n, point.signed_violation
    barrier = Barrier(n, point.lower, point.upper)
    mu_factor = RESTORATION_BARRIER_SHARE / max(barrier.sides, 1)
    mu = mu_factor * float(violation.dot(violation))
    barrier.start_cold(point.lower, point.upper, mu, mu**0.5)
    newton, no_hessian = PredictorCorrector(solver.sparse_system(), barrier, 1.0), identity(n, 0.0, True)
    current = Trial(point, barrier.slacks, *barrier.reset_slacks(point.lower, point.upper, barrier.slacks))
    marquardt_factor, history = FIRST_MARQUARDT_FACTOR, []
    while point.v > goal:
        history.append(squares := sum_of_squares(current))
        if len(history) > RESTORATION_WINDOW and squares > SIGNIFICANT_REDUCTION * history[-RESTORATION_WINDOW]:
            break
        mu = min(mu, mu_factor * squares)
        newton.system.load(no_hessian, point.J)
        newton.shift_scales = shift_scales(point, is_linear, LINEAR_DAMPING_FACTOR)
        direction = newton.step(_residuals(current, barrier), mu, marquardt_factor * squares / n, is_mu_fixed=True)
        if direction is None:
            break
        longest, dual_length = step_lengths(point, direction)
        if (found := _search(problem, barrier, current, direction, longest, mu)) is None:
            break
        current, length = found
        if length < 0.5 * longest:
            marquardt_factor *= 10
        elif length < max(longest, 0.1):
            marquardt_factor *= 4
        else:
            marquardt_factor /= 4
        if length == 1 and sum_of_squares(current) > SIGNIFICANT_REDUCTION * squares:
            mu *= 0.3  # the barrier is what holds the point back
        barrier.take_step(direction, 1.0, dual_length)
        point, barrier.slacks = current.point, current.slacks
        yield Iterate(point, Step(np.zeros(n), np.zeros(point.lower.size)), (mu,), may_stop=False)
    return point


def _residuals(current: Trial, barrier: Barrier) -> Residuals:
    multipliers, n = barrier.multipliers(), barrier.n
    gradient = multipliers[:n] + transposed_product(current.point.J, multipliers[n:])
    gradient[barrier.fixed] = 0.0
    return penalised(Residuals(gradient, current.sides, current.equalities), barrier, multipliers, 1.0)


def _search(
    problem: LargeProblem, barrier: Barrier, current: Trial, direction: Direction, length: float, mu: float
) -> tuple[Trial, float] | None:
    def merit(trial: Trial) -> float:
        return 0.5 * sum_of_squares(trial) - mu * float(np.log(trial.slacks).sum())

    before = merit(current)
    for _ in range(MAX_STEP_HALVINGS):
        trial = trial_along(problem, current.point, barrier, direction, length)
        if merit(trial) < before and has_finite_objective(problem, trial.point) and problem.differentiate(trial.point):
            return trial, length
        length *= 0.5
    return None
