"""Looks for a better point by function values alone, where the derivatives give no descent direction."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import inf

import numpy as np

from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.kkt import bounds_admitting_zero
from ..._core.linalg.arrays import Array, norm_inf, transposed_product
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import MAX_SMALL_QP_VARIABLES, least_dual_regularization
from ..._large.linalg.sparse_plus_low_rank import identity
from ..._large.qp.solver import LargeQPSolver
from ..problem import GuardedProblem

PROBE_DISTANCES = (0.01, 0.03, 0.1, 0.3)  # Along a direction of possible descent, relative to the typical x.
NEGLIGIBLE_SHARE = 1e-6  # A multiplier, a curvature or a gain below this share of the greatest may be only error.
MAX_PROBE_VIOLATION = 1e-6  # The scaled violation that a probe may add.
MIN_PROJECTED_SHARE = 1e-3  # The share of a direction that must be left once it is projected on the critical cone.
MAX_PROBE_CORRECTIONS = 6  # The most Newton steps that bring a probe back onto curved constraints.


class Probes:
    """Trial points around `point`. With `norm` 0 they seek a lower objective; with 1 or 2, that norm of the violation.

    They move in the critical cone: along the equalities and the constraints that have a multiplier.
    """

    def __init__(
        self, problem: GuardedProblem, solver: LargeQPSolver, point: Point, multipliers: Array, norm: int = 0
    ) -> None:
        self.problem, self.solver, self.point, self.norm = problem, solver, point, norm
        self.multipliers, self.y = multipliers, multipliers[problem.n :]
        self.ignores_inactive = bool(norm and problem.user.sparse)  # minding them all would cost more than the run

    @cached_property
    def gradient(self) -> Array:
        return self.gradient_at(self.point)

    def gradient_at(self, point: Point) -> Array:
        """Of the Lagrangian, or of the violation."""
        constraint_terms = transposed_product(point.J, self.y)
        return constraint_terms if self.norm else point.g + constraint_terms

    def merit(self, point: Point) -> float:
        if self.norm:
            return float(np.linalg.norm(point.signed_violation, self.norm))
        return point.f + 2 * norm_inf(self.y) * max(0.0, point.v - self.problem.violation_noise)

    def is_better(self, trial: Point, margin: float) -> bool:
        """Whether `trial` is lower by `margin` and by more than the errors. If so, it gets its derivatives."""
        problem, point = self.problem, self.point
        if self.norm:
            margin += problem.violation_noise
        elif trial.v <= point.v + MAX_PROBE_VIOLATION + problem.violation_noise and problem.complete(trial).f < point.f:
            margin += problem.least_significant_decrease(point)
        else:
            return False
        if not self.merit(trial) < self.merit(point) - margin:
            return False
        if not problem.may_call_objective(trial):
            return not problem.may_call_objective(point) and problem.differentiate(problem.complete(trial))
        return problem.complete(trial).f < inf and problem.differentiate(trial)

    def search_downhill(self, recent: Sequence[Point], margin: float) -> Point | None:
        """A point lower by `margin`, along what is left of the gradient or along the way that the run came."""
        point, typical_x = self.point, self.point.typical_x
        directions = [np.where(self.is_strongly_active[: typical_x.size], 0.0, -self.gradient * typical_x**2)]
        directions += [point.x - recent[k].x for k in {0, len(recent) // 2} if recent]
        for direction in directions:
            length = norm_inf(direction / typical_x)
            for distance in PROBE_DISTANCES if length else ():
                if (d := self.project(direction * (distance / length))) is None:
                    break
                if self.is_better(trial := self.corrected(d), margin):
                    return trial
                if not trial.f < point.f + margin + self.problem.least_significant_decrease(point):
                    break  # past the lowest point
        return None

    # The critical cone

    @cached_property
    def is_strongly_active(self) -> Array:
        """The equalities, and the constraints whose multipliers are more than rounding or the error of differences."""
        point = self.point
        greatest = norm_inf(self.y) if self.norm else point.gradient_norm
        least = max(NEGLIGIBLE_SHARE * greatest, 10 * point.gradient_error)
        return (np.abs(self.multipliers) > least) | self.problem.equal

    @cached_property
    def _cone(self) -> QP:
        """The projection of zero on the cone."""
        problem, point, active = self.problem, self.point, self.is_strongly_active
        lower, upper = (np.where(active, 0.0, bound) for bound in bounds_admitting_zero(point))
        if self.norm:  # a violated constraint may change either way
            is_violated = np.abs(point.signed_violation) > NEGLIGIBLE_SHARE * min(1.0, point.v)
            lower[is_violated], upper[is_violated], active = -inf, inf, active & ~is_violated
        H, regularization = identity(problem.n, 1.0, problem.user.sparse), 0.0
        if problem.n <= MAX_SMALL_QP_VARIABLES and problem.user.functions and np.count_nonzero(active) > 1:
            regularization = least_dual_regularization(H)  # or nearly dependent constraints would leave no move
        return QP(H, np.zeros(problem.n), point.J, lower, upper, None, regularization)

    def _solve(self, g: Array, shift: Array | float) -> Step | None:
        cone = self._cone
        qp = QP(cone.H, g, cone.J, cone.lower - shift, cone.upper - shift, None, cone.dual_regularization)
        if self.ignores_inactive:
            return self.solver.solve_on(qp, np.zeros(qp.lower.size))
        return self.solver.solve(qp, self.multipliers)

    def project(self, direction: Array) -> Array | None:
        """The nearest move in the cone, if any is left."""
        step = self._solve(-direction, 0.0)
        return step.d if step is not None and step.norm > MIN_PROJECTED_SHARE * norm_inf(direction) else None

    def corrected(self, d: Array) -> Point:
        """x + d, brought back onto the constraints that their curvature made it leave."""
        problem, point, cone = self.problem, self.point, self._cone
        trial = problem.locate(point.x + d)
        for _ in range(MAX_PROBE_CORRECTIONS if problem.user.functions else 0):
            moved = np.append(trial.x - point.x, trial.c - point.c)
            outside = max((cone.lower - moved).max(), (moved - cone.upper).max())
            if trial.v == inf or outside < 1e-10 + problem.violation_noise:
                break
            step = self._solve(cone.g, moved)
            if step is None or step.norm > norm_inf(d):
                break
            trial = problem.locate(trial.x + step.d)
        return trial if self.norm else locate_keeping_feasible(problem, self.solver, point, trial.x - point.x)

    def follow_up(self, trial: Point, length: float) -> Array:
        """A step of up to about this length from `trial`, which uses any room that the constraints have gained there.

        It comes from the derivatives at `point`, so it costs no call. It is zero if they allow none.
        """
        problem, point = self.problem, self.point
        H = identity(problem.n, (point.gradient_norm or 1.0) / length, problem.user.sparse)
        step = self.solver.solve(QP(H, point.g, point.J, trial.lower, trial.upper)) if trial.v < inf else None
        return np.zeros(problem.n) if step is None else step.d
