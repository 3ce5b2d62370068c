"""A primal-dual interior-point method with a filter line search, for the problem itself or for its violation.

The frame is Wächter and Biegler's (2006). Three things keep it on course from a poor start:

- The barrier parameter μ follows Mehrotra's rule while the steps are long and the problem looks convex. Otherwise it
  stays fixed until its barrier problem is nearly solved, as in Nocedal, Wächter and Waltz (2009).
- The Newton equations treat the constraints as a quadratic penalty, whose parameter δ vanishes with μ and with the
  violation. So the multipliers stay bounded where the constraints are dependent, or leave no interior.
- A line search that shortens the step raises the least shift of the next Hessian, which acts as a trust region.
"""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from ..._core.hessian import HessianModel
from ..._core.linalg.arrays import Array, inner, norm_1, norm_inf, transposed_product
from ..._core.method import Iterate
from ..._core.point import Point
from ..._core.qp.problem import Step
from ..._methods.common.hessian.quasi_newton import SHORT_STEP_LENGTH
from ..._methods.common.kkt_error import is_least_violation
from ..problem import LargeProblem
from ..qp.barrier import Barrier, Direction, Residuals
from ..qp.predictor_corrector import PredictorCorrector
from ..qp.solver import LargeQPSolver
from .barrier_steps import (
    FRACTION_TO_BOUNDARY,
    MAX_STEP_HALVINGS,
    Trial,
    has_finite_objective,
    penalised,
    shift_scales,
    step_lengths,
    sum_of_squares,
    trial_along,
)
from .filter_line_search import Filter, FilterEntry

# The objective is scaled to a gradient of one at the start, and the constants are in those units.
FINAL_MU = 1e-9  # The least barrier parameter, until the iteration has converged.
POLISHING_MU = 1e-11  # The least one after that.
FINAL_MU_FOR_VIOLATION = 1e-13  # The same when the violation is minimised, which may itself be small.
MIN_MU_OVER_ERROR = 1e-5  # μ falls no further than this fraction of the KKT error.
MIN_MU_OVER_INFEASIBILITY = 1e-2  # μ is at least this fraction of the violation's share of the duality gap.
BARRIER_TOLERANCE_FACTOR = 10.0  # κ_ε: a barrier problem is solved when its KKT error is at most this times μ.
MIN_ADAPTIVE_STEP_LENGTH = 0.1  # After a shorter step, μ stays fixed.
HANDOVER_ERROR = 1e-5  # The KKT error at which the iteration has converged.
DELTA_OVER_MU = 1e-6  # The least penalty parameter δ, relative to μ.
MAX_MULTIPLIER_GROWTH = 1e3  # δ is large enough that one step enlarges the multipliers by about this factor at most.
MIN_FIRST_SLACK = 0.1  # Of an inequality constraint, at a cold start.
SINGULAR_STEP_FACTOR = 1e3  # A step this many times as long as x comes from a nearly singular matrix.
RETAINED_SHIFT = 1e-2  # The fraction of an inertia correction that is the least shift at the next step.
NEGLIGIBLE_SHIFT = 1e-10  # A smaller least shift is dropped.
SMALL_VIOLATION = 1e-6  # A scaled violation too small to be the reason why steps fail.
DIVERGED_MULTIPLIER = 1e7  # A larger multiplier at an infeasible point calls for restoration.
MAX_SHORTENED_STEPS = 2  # Consecutive steps at infeasible points that are cut very short, before restoration.
BLOCKED_STEP_LENGTH = 0.05  # A step that the bounds keep shorter than this is blocked.
MAX_BLOCKED_STEPS = 4  # Consecutive blocked steps that do not grow, before restoration.
MAX_PENALISED_ITERATIONS = 6  # Consecutive iterations at a minimum of the penalty function, before restoration.
MAX_STALLED_ITERATIONS = 50  # Consecutive iterations that neither halve the KKT error nor lower the merit function.
SIGNIFICANT_MERIT_DECREASE = 1e-3  # A smaller relative decrease of the merit function is not progress.
ORDINARY_MULTIPLIER = 100.0  # s_max: the KKT error is relative to the mean multiplier only beyond this.
MAX_STALLED_FINAL_ITERATIONS = 5  # Consecutive iterations after convergence that do not halve the KKT error.
LINEAR_SHIFT_FACTOR = 1e-4  # The relative shift of the variables that are marked as linear.
MAX_BACKTRACKED_STEPS = 3  # After this many consecutive steps that the filter shortened, one full step is forced.


class CentralPath:
    """Minimises the objective, given a model of the Lagrangian's Hessian.

    Given a model for the violation, whose `weight` is zero, it minimises the 1-norm of the violation instead.
    With `multipliers` it starts warm. The variables marked in `is_linear` are hardly restrained by a shift.
    """

    def __init__(
        self,
        problem: LargeProblem,
        solver: LargeQPSolver,
        point: Point,
        hessian: HessianModel,
        mu: float,
        multipliers: Array | None = None,
        is_linear: Array | None = None,
    ) -> None:
        self._is_linear = is_linear
        self.problem, self.point, self.hessian = problem, point, hessian
        self.weight = hessian.weight / (point.gradient_norm or 1.0)  # of the objective
        penalty_weights = None if self.weight else problem.penalty_weights(1.0, point)
        self.barrier = barrier = Barrier(problem.n, point.lower, point.upper, penalty_weights)
        if multipliers is None:
            barrier.start_cold(point.lower, point.upper, mu, min(MIN_FIRST_SLACK, mu))
        else:
            barrier.start_warm(point.lower, point.upper, self.weight * multipliers, mu)
        self.newton = PredictorCorrector(solver.sparse_system(), barrier)
        start = Trial(point, barrier.slacks, *barrier.reset_slacks(point.lower, point.upper, barrier.slacks))
        self._move_to(start)
        self.filter = Filter(self._filter_entry(start), point.v)
        self.mu, self._is_mu_fixed = mu, False
        self._final_mu = FINAL_MU if self.weight else FINAL_MU_FOR_VIOLATION
        self._min_shift = 0.0
        self._least_error = self._least_merit = inf
        self._stalled_iterations = self._shortened_steps = self._backtracked_steps = self._full_steps = 0
        self._blocked_lengths: list[float] = []
        self._penalised_infeasibilities: list[float] = []

    @property
    def has_converged(self) -> bool:
        if self.weight:
            return self.error < HANDOVER_ERROR and self.complementarity < 10 * FINAL_MU * self.dual_scale
        return is_least_violation(self.problem, self.point, self.multipliers[self.problem.n :])

    def active_multipliers(self) -> Array:
        """In the problem's units, and zero for the constraints that seem to be inactive."""
        multipliers = self.barrier.active_multipliers(self.multipliers, self.point.lower, self.point.upper)
        return multipliers / (self.weight or 1.0)

    def follow(self, goal: float = 0.0) -> Generator[Iterate, None, None]:
        """Iterates until the violation is below `goal`, or it gets no further.

        It offers each converged point to the run's termination test, and goes on while the KKT error still falls.
        A point with lightly active bounds waits for the least μ, since the barrier distorts their small multipliers.
        """
        least_error, stalled = inf, 0
        while self.point.v >= goal:
            if self.has_converged:
                if not self.weight:
                    return
                error = max(self.error, self.complementarity)
                least_error, stalled = (error, 0) if error < 0.5 * least_error else (least_error, stalled + 1)
                if stalled or self.mu <= POLISHING_MU or not self.barrier.lightly_active().any():
                    yield Iterate(self.point, Step(np.zeros(self.problem.n), self.active_multipliers()), (self.mu,))
                    if error < FINAL_MU or stalled >= MAX_STALLED_FINAL_ITERATIONS:
                        return
                self._final_mu = POLISHING_MU
            if not self._iterate():
                return
            yield self._as_iterate()
            if self._has_stalled():
                return

    def _as_iterate(self) -> Iterate:
        # The multipliers for the violation say nothing about the objective.
        multipliers = self.multipliers / self.weight if self.weight else np.zeros(self.multipliers.size)
        return Iterate(self.point, Step(np.zeros(self.problem.n), multipliers), (self.mu,), may_stop=False)

    def _move_to(self, trial: Trial) -> None:
        point, n, barrier = trial.point, self.problem.n, self.barrier
        self.point, barrier.slacks = point, trial.slacks
        self.multipliers = multipliers = barrier.multipliers()
        gradient = self.weight * point.g + multipliers[:n] + transposed_product(point.J, multipliers[n:])
        multipliers[barrier.fixed], gradient[barrier.fixed] = -gradient[barrier.fixed], 0.0
        self.residuals = Residuals(gradient, trial.sides, trial.equalities)
        self.dual_scale = max(1.0, norm_1(multipliers) / multipliers.size / ORDINARY_MULTIPLIER)
        self.complementarity = barrier.complementarity()
        self.error = max(norm_inf(gradient) / self.dual_scale, self.residuals.primal_norm_inf)

    def _filter_entry(self, trial: Trial) -> FilterEntry:
        objective = self.weight * trial.point.f + self.barrier.penalty(trial.slacks)
        return FilterEntry(trial.infeasibility, objective, float(np.log(trial.slacks).sum()))

    def _has_stalled(self) -> bool:
        point, current, y_norm = self.point, self.filter.current, norm_inf(self.multipliers[self.problem.n :])
        self._stalled_iterations += 1
        if (error := max(self.error, self.complementarity)) < 0.5 * self._least_error:
            self._least_error, self._stalled_iterations = error, 0
            self.filter.clear()  # such progress cannot be part of a cycle
        merit = current.objective + y_norm * current.infeasibility
        if merit < self._least_merit - SIGNIFICANT_MERIT_DECREASE * abs(merit):
            self._least_merit, self._stalled_iterations = merit, 0
        has_diverged = y_norm > DIVERGED_MULTIPLIER * max(1.0, self.weight * point.gradient_norm)
        if point.v > SMALL_VIOLATION and (has_diverged or self._is_infeasible_due_to_penalty()):
            return True
        return (
            not self.hessian.is_exact  # it has proved to be dense, and these steps are slow with L-BFGS
            or self._stalled_iterations >= MAX_STALLED_ITERATIONS
            or self._shortened_steps >= MAX_SHORTENED_STEPS
            or len(self._blocked_lengths) >= MAX_BLOCKED_STEPS
        )

    def _is_infeasible_due_to_penalty(self) -> bool:
        """Whether the violation has settled at the level c = δ y that the penalty allows.

        That is where the iteration ends on an infeasible problem.
        """
        history, infeasibility = self._penalised_infeasibilities, self.filter.current.infeasibility
        allowed = self.newton.dual_regularization * norm_1(self.multipliers[self.problem.n :])
        is_due_to_penalty = allowed > 0.5 * infeasibility and not self.filter.is_nearly_feasible
        if not is_due_to_penalty or (history and abs(infeasibility - history[0]) > 0.2 * history[0]):
            history.clear()
        if is_due_to_penalty:
            history.append(infeasibility)
        return len(history) >= MAX_PENALISED_ITERATIONS

    # One iteration

    def _iterate(self) -> bool:
        """False if there is no acceptable step."""
        old, scale = self.point, self.weight or 1.0
        y = self.multipliers[self.problem.n :] / scale
        self.newton.system.load(self.hessian.exact(old, y), old.J, scale)
        self.newton.shift_scales = shift_scales(old, self._is_linear, LINEAR_SHIFT_FACTOR)
        residuals = self._regularised_residuals()
        if (direction := self._direction(residuals)) is None:
            return False
        fraction = max(FRACTION_TO_BOUNDARY, 1 - max(self.mu, self.error))
        longest, dual_length = step_lengths(old, direction, fraction)
        if (found := self._search(residuals, direction, longest, fraction)) is None:
            return False
        trial, length = found
        self._adapt_to_step_length(direction, length, longest)
        self.hessian.learn(old, trial.point, y)
        self.barrier.take_step(direction, length, dual_length)
        self._move_to(trial)
        return True

    def _regularised_residuals(self) -> Residuals:
        """Chooses δ. Elastic constraints need none."""
        if not self.weight:
            return self.residuals
        largest_multiplier = MAX_MULTIPLIER_GROWTH * max(1.0, norm_inf(self.multipliers[self.problem.n :]))
        delta = max(DELTA_OVER_MU * self.complementarity, self.residuals.primal_norm_inf / largest_multiplier)
        self.newton.dual_regularization = delta
        return penalised(self.residuals, self.barrier, self.multipliers, delta)

    def _min_mu(self, residuals: Residuals) -> float:
        """A μ that falls faster than the other errors leaves the iterates stuck near the bounds."""
        if not self.barrier.sides:
            return 0.0
        min_mu = max(self._final_mu, self._mu_for_infeasibility())
        barrier_error = max(norm_inf(residuals.gradient) / self.dual_scale, residuals.primal_norm_inf)
        self._is_mu_fixed = self._is_mu_fixed and barrier_error > BARRIER_TOLERANCE_FACTOR * self.mu
        return max(min_mu, self.mu if self._is_mu_fixed else min(self.complementarity, MIN_MU_OVER_ERROR * self.error))

    def _mu_for_infeasibility(self) -> float:
        barrier, residuals = self.barrier, self.residuals
        gap = norm_1(residuals.sides * barrier.duals[: barrier.sides]) + norm_1(residuals.equalities * barrier.y)
        return MIN_MU_OVER_INFEASIBILITY * gap / max(barrier.sides + barrier.y.size, 1)

    def _direction(self, residuals: Residuals) -> Direction | None:
        newton, point, min_mu = self.newton, self.point, self._min_mu(residuals)
        direction = newton.step(residuals, min_mu, self._min_shift, self._is_mu_fixed)
        if direction is not None and norm_inf(direction.d) > SINGULAR_STEP_FACTOR * point.typical_norm:
            shift = norm_inf(residuals.gradient / newton.shift_scales / point.typical_x)  # for a step as long as x
            self._min_shift = max(self._min_shift, shift)
            direction = newton.step(residuals, min_mu, self._min_shift, self._is_mu_fixed)
        if not self._is_mu_fixed:
            self.mu = newton.mu
        if direction is not None and self.barrier.sides and self._slope(direction) > 0:
            return newton.direction(residuals, newton.mu)  # the correctors have turned it uphill
        return direction

    def _slope(self, direction: Direction) -> float:
        """Of the barrier objective. The filter uses it only near feasibility, so elsewhere it is not computed."""
        if not self.filter.is_nearly_feasible:
            return 0.0
        slope = self.weight * inner(self.point.g, direction.d) + self.barrier.penalty(direction.slacks)
        return slope - self.newton.mu * float((direction.slacks / self.barrier.slacks).sum())

    def _search(
        self, residuals: Residuals, direction: Direction, longest: float, fraction: float
    ) -> tuple[Trial, float] | None:
        length, slope = longest, self._slope(direction)
        for _ in range(MAX_STEP_HALVINGS):
            trial = trial_along(self.problem, self.point, self.barrier, direction, length)
            if self._try(trial, length, slope):
                return trial, length
            if length == longest and self.problem.user.functions:
                corrected = self._second_order_correction(residuals, direction, trial, length, fraction)
                if corrected is not None and self._try(corrected, length, slope):
                    return corrected, length
            length *= 0.5
        return None

    def _second_order_correction(
        self, residuals: Residuals, direction: Direction, trial: Trial, length: float, fraction: float
    ) -> Trial | None:
        """Solves again, with the residuals that the constraints' curvature has added at `trial`."""
        if not self.filter.current.infeasibility <= trial.infeasibility < inf:
            return None
        sides = residuals.sides + (trial.sides - (1 - length) * self.residuals.sides) / length
        equalities = residuals.equalities + (trial.equalities - (1 - length) * self.residuals.equalities) / length
        corrected = self.newton.direction(Residuals(residuals.gradient, sides, equalities), direction.targets)
        if corrected is None or (longest := corrected.step_lengths(fraction)[0]) <= 0.5 * length:
            return None
        second = trial_along(self.problem, self.point, self.barrier, corrected, min(length, longest))
        return second if second.infeasibility < trial.infeasibility else None

    def _try(self, trial: Trial, length: float, slope: float) -> bool:
        """Whether `trial` is accepted. If so, it has its derivatives, and the filter has moved there."""
        problem, mu, delta = self.problem, self.newton.mu, self.newton.dual_regularization
        if not (self.filter.allows(trial.infeasibility) and has_finite_objective(problem, trial.point)):
            return False
        entry, before = self._filter_entry(trial), self.filter.current.barrier_objective(mu)
        error = 10 * self.weight * problem.value_error(self.point) + 1e-15 * abs(before)
        is_accepted = self.filter.accepts(entry, mu, length, slope, error)
        if delta and not is_accepted:  # the direction is one of descent for the penalty function, if for nothing else
            penalty_change = (sum_of_squares(trial) - sum_of_squares(self.residuals)) / (2 * delta)
            is_accepted = entry.barrier_objective(mu) + penalty_change < before
        if not is_accepted and self._backtracked_steps >= MAX_BACKTRACKED_STEPS:
            # Curved constraints can make the filter reject good steps for many iterations (the Maratos effect).
            is_accepted = self.filter.is_moderate(entry, mu)
            self.filter.clear()
        if not (is_accepted and problem.differentiate(trial.point)):
            return False
        self.filter.move_to(entry, length, slope)
        return True

    def _adapt_to_step_length(self, direction: Direction, length: float, longest: float) -> None:
        shift, is_shortened = self.newton.shift, length < SHORT_STEP_LENGTH * longest
        self._backtracked_steps = self._backtracked_steps + 1 if length < longest else 0
        self._full_steps = self._full_steps + 1 if length == 1 else 0
        if is_shortened:
            squared_norm = inner(direction.d * self.newton.shift_scales, direction.d)
            curvature = abs(inner(self.residuals.gradient, direction.d)) / (squared_norm or inf)
            self._min_shift = max(4 * shift, curvature * longest / length)
        elif length == longest:
            factor = 0.01 if self._full_steps > 1 else 0.1
            self._min_shift = factor * self._min_shift if self._min_shift > NEGLIGIBLE_SHIFT else 0.0
        if shift > NEGLIGIBLE_SHIFT:  # without a shift, the next H may be only just convex
            self._min_shift = max(self._min_shift, RETAINED_SHIFT * shift)
        if self.barrier.sides and (shift > NEGLIGIBLE_SHIFT or length < MIN_ADAPTIVE_STEP_LENGTH):
            self._is_mu_fixed = True
        if is_shortened and self.weight and not self.filter.is_nearly_feasible:
            self._shortened_steps += 1
        else:
            self._shortened_steps = 0
        blocked = self._blocked_lengths
        if length >= BLOCKED_STEP_LENGTH or (blocked and length > 4 * blocked[0]):
            blocked.clear()
        if length < BLOCKED_STEP_LENGTH:
            blocked.append(length)
