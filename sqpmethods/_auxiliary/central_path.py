"""Follows the central path of the nonlinear problem, or of its violation, by one Newton step at each point."""

from __future__ import annotations

from collections.abc import Generator
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from .._hessian.quasi_newton import CUT, HessianModel
from .._linalg.arrays import Array, inner, norm_1, norm_inf, transposed_product
from .._qp.barrier import Barrier, Direction, Residuals, active_multipliers
from .._qp.predictor_corrector import MAX_NEWTON_RESIDUAL, PredictorCorrector
from .._qp.problem import Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import is_least_violation
from .._sqp.line_search import MAX_RELATIVE_STEP
from .._sqp.protocol import Iterate
from .filter_line_search import Filter, Standing

# The objective is weighed to a slope of one, and these are in its units.
FIRST_MU, LAST_MU = 1.0, 1e-9  # the products of slacks and duals
LAST_RESTORING_MU = 1e-13  # the sum of the products must be lost beside a small violation
MU_BY_ERROR = 1e-5  # they fall no further than this share of the KKT error, or the iterates hug the limits too soon
ARRIVED = 1e-5  # the KKT error at which the method takes over
RUNAWAY = 1e7  # multipliers this large show that the linearised rows all but conflict

ROW_PUSH = 0.1  # the least first slack of a row
NEARLY_MET = 1e-6  # a violation too small to be the reason why steps fail
WILD = 1e3  # a step this many times as long as x comes from a singular matrix
KEPT_SHIFT, LEAST_DAMPING = 1e-2, 1e-10  # the share of a shift that damps the next step
MOST_HALVINGS = 20
MOST_CUTS = 2  # steps in a row, far from feasible, that the search cuts short
JAMMED, MOST_JAMMED = 1e-2, 10  # steps in a row that the limits keep this short, and that do not grow
PATIENCE = 50  # iterations that neither halve the KKT error nor lower the cost


def is_defined(problem: ScaledProblem, trial: Point) -> bool:
    return problem.may_call_objective(trial) and isfinite(problem.complete(trial).f)


class _Trial(NamedTuple):
    point: Point
    slacks: Array
    misses: tuple[Array, Array]
    length: float


class BarrierPath:
    """For a Hessian of the Lagrangian the rows are hard. For one of the violation they are elastic."""

    def __init__(
        self, problem: ScaledProblem, solver: QPSolver, point: Point, hessian: HessianModel, mu: float
    ) -> None:
        self.problem, self.point, self.hessian = problem, point, hessian
        self.weight = hessian.weight / (point.gradient_norm or 1.0)
        prices = None if self.weight else problem.penalty_weights(1.0, point)
        self.barrier = barrier = Barrier(problem.n, point.lower, point.upper, prices)
        barrier.start_cold(point.lower, point.upper, mu, min(ROW_PUSH, mu))
        self.newton = PredictorCorrector(solver.sparse_system(), barrier)
        self._measure(barrier.reset_slacks(point.lower, point.upper, barrier.slacks))
        self.filter = Filter(self._standing(point, barrier.slacks, self.residuals.primal_norm_1), point.v)
        self._last_mu = LAST_MU if self.weight else LAST_RESTORING_MU
        self.damping = 0.0  # the least shift of H. Like a trust region, it follows what the search accepts.
        self._record = self._lowest = inf
        self._idle = self._cuts = 0
        self._jams: list[float] = []

    @property
    def has_arrived(self) -> bool:
        if self.weight:
            return self.error < ARRIVED and self.mean < 10 * LAST_MU * self.size
        return is_least_violation(self.problem, self.point, self.multipliers[self.problem.n :])

    def answer(self) -> Array:
        """The multipliers, of those limits only that seem to be active."""
        return active_multipliers(self.multipliers, self.point.lower, self.point.upper) / (self.weight or 1.0)

    def follow(self, goal: float = 0.0) -> Generator[Iterate, None, None]:
        """Until it has arrived, or the violation is below `goal`, or it gets no further."""
        still = np.zeros(self.problem.n)
        while not self.has_arrived and self.point.v >= goal and self._advance():
            step = Step(still, self.multipliers / (self.weight or inf))
            yield Iterate(self.point, step, (self.newton.mu,), may_stop=False)
            if self._is_stuck():
                return

    def _measure(self, misses: tuple[Array, Array]) -> None:
        point, n, fixed = self.point, self.problem.n, self.barrier.fixed
        self.multipliers = multipliers = self.barrier.multipliers()
        self.gradient = self.weight * point.g + multipliers[:n] + transposed_product(point.J, multipliers[n:])
        multipliers[fixed], self.gradient[fixed] = -self.gradient[fixed], 0.0
        self.residuals = Residuals(self.gradient, *misses)
        self.size, self.mean = max(1.0, norm_1(multipliers) / multipliers.size), self.barrier.complementarity()
        self.error = max(norm_inf(self.residuals.gradient) / self.size, self.residuals.primal_norm_inf)

    def _standing(self, point: Point, slacks: Array, miss: float) -> Standing:
        return Standing(miss, self.weight * point.f + self.barrier.penalty(slacks), float(np.log(slacks).sum()))

    def _is_stuck(self) -> bool:
        point, here, largest = self.point, self.filter.here, norm_inf(self.multipliers[self.problem.n :])
        self._idle += 1
        if (error := max(self.error, self.mean)) < 0.5 * self._record:
            self._record, self._idle = error, 0
            self.filter.clear()  # such progress cannot be part of a cycle
        if (cost := here.cost + largest * here.miss) < self._lowest - 1e-3 * abs(cost):
            self._lowest, self._idle = cost, 0
        is_runaway = point.v > NEARLY_MET and largest > RUNAWAY * max(1.0, self.weight * point.gradient_norm)
        return is_runaway or self._idle >= PATIENCE or self._cuts >= MOST_CUTS or len(self._jams) >= MOST_JAMMED

    # One iteration

    def _advance(self) -> bool:
        """False if there is no acceptable step."""
        old, unit = self.point, self.weight or 1.0
        y = self.multipliers[self.problem.n :] / unit
        self.newton.system.load(self.hessian.exact(old, y), old.J, unit)
        if (direction := self._direction()) is None:
            return False
        longest, dual = direction.step_lengths(max(0.99, 1 - max(self.newton.mu, self.error)))
        if (trial := self._search(direction, longest)) is None:
            return False
        self._note_length(direction, trial.length, longest)
        self.hessian.learn(old, trial.point, y)
        self.barrier.take_step(self._without_shift(direction), trial.length, dual)
        self.point, self.barrier.slacks = trial.point, trial.slacks
        self._measure(trial.misses)
        return True

    def _direction(self) -> Direction | None:
        newton, residuals, size = self.newton, self.residuals, self.point.typical_norm
        least_mu = max(self._last_mu, min(self.mean, MU_BY_ERROR * self.error))
        direction = newton.step(residuals, least_mu, self.damping)
        if direction is not None and norm_inf(direction.d) > WILD * size:
            self.damping = max(self.damping, norm_inf(residuals.gradient) / size)
            direction = newton.step(residuals, least_mu, self.damping)
        if direction is not None and self.barrier.sides and self._slope(direction) > 0:
            return newton.direction(residuals, newton.mu)  # the correctors have turned it uphill
        return direction

    def _slope(self, direction: Direction) -> float:
        """Of the merit. It matters only near feasibility, and is taken for zero elsewhere."""
        if not self.filter.is_nearly_feasible:
            return 0.0
        slope = self.weight * inner(self.point.g, direction.d) + self.barrier.penalty(direction.slacks)
        return slope - self.newton.mu * float((direction.slacks / self.barrier.slacks).sum())

    def _search(self, direction: Direction, length: float) -> _Trial | None:
        problem, barrier, point, mu = self.problem, self.barrier, self.point, self.newton.mu
        length, slope = (
            min(length, MAX_RELATIVE_STEP * point.typical_norm / (norm_inf(direction.d) or 1.0)),
            self._slope(direction),
        )
        error = 10 * self.weight * problem.value_error(point) + 1e-15 * abs(self.filter.here.merit(mu))
        for _ in range(MOST_HALVINGS):
            trial, slacks = problem.locate(point.x + length * direction.d), barrier.slacks + length * direction.slacks
            misses = barrier.reset_slacks(trial.lower, trial.upper, slacks)
            miss = norm_1(misses[0]) + norm_1(misses[1])
            if not self.filter.rules_out(miss) and is_defined(problem, trial):
                there = self._standing(trial, slacks, miss)
                if self.filter.accepts(there, mu, length, slope, error) and problem.differentiate(trial):
                    self.filter.move(there, length, slope)
                    return _Trial(trial, slacks, misses, length)
            length *= 0.5
        return None

    def _note_length(self, direction: Direction, length: float, longest: float) -> None:
        is_cut, jams = length < CUT * longest, self._jams
        if is_cut:
            curvature = abs(inner(self.residuals.gradient, direction.d)) / (inner(direction.d, direction.d) or inf)
            self.damping = max(4 * self.newton.shift, curvature * longest / length)
        elif length == longest:
            self.damping *= 0.1 if self.damping > LEAST_DAMPING else 0.0
        if self.newton.shift > LEAST_DAMPING:  # with none at all, the next H may be only just convex
            self.damping = max(self.damping, KEPT_SHIFT * self.newton.shift)
        self._cuts = self._cuts + 1 if is_cut and self.weight and not self.filter.is_nearly_feasible else 0
        self._jams = [] if length >= JAMMED else [length] if not jams or length > 4 * jams[0] else [*jams, length]

    def _without_shift(self, direction: Direction) -> Direction:
        """With the equalities' multipliers freed of the shift's pull. They would raise H, and that the next shift."""
        y, newton, residuals = self.barrier.y, self.newton, self.residuals
        if not (newton.shift and y.size):
            return direction
        unshifted = residuals._replace(gradient=residuals.gradient - newton.shift * direction.d)
        calm = newton.direction(unshifted, direction.targets, MAX_NEWTON_RESIDUAL)
        return direction._replace(y=calm.y) if calm and norm_inf(y + calm.y) < norm_inf(y + direction.y) else direction
