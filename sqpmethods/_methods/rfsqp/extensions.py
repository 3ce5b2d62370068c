"""What RFSQP needs to accept any problem: a first phase, equalities, and margins for rounding errors.

The paper needs a feasible start and has no equalities. All of this is ours, and runs as published too.
"""

from __future__ import annotations

from collections.abc import Generator
from functools import cached_property
from math import inf

import numpy as np

from ..._core.armijo import Accepted, step_lengths
from ..._core.hessian import HessianModel
from ..._core.keep_feasible import locate_keeping_feasible, rounding_margins
from ..._core.kkt import bounds_admitting_zero
from ..._core.linalg.arrays import EPS, Array, norm_inf, row_maxima
from ..._core.method import ExitReason, Iterate, Method, MethodExit
from ..._core.penalty import feasibility_step, without_multipliers
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step

NEGLIGIBLE_VIOLATION = 1e-9  # What is left of the equalities' violation below this is no work for the first phase.
FIRST_PHASE_STEP_LENGTH = 1e-2  # At an infeasible point, a step length as short as this calls for a first-phase step.
NO_ROOM_STEP_LENGTH = 1e-6  # At a feasible point, one as short as this may show that there is no interior.
FIRST_PHASE_ARMIJO_FRACTION = 1e-4  # Of the predicted decrease of the violation, which a step must achieve.
MIN_EQUALITY_PENALTY = 1e-8  # Makes the violation of the equalities fall even where the objective is flat.
PENALTY_MARGIN = 1.1  # The factor by which the weight of the equalities' violation exceeds their multipliers.
MIN_INTERIOR_WIDTH = 1e6  # A feasible set that is thinner than this many rounding errors has no interior.


class Margins:
    """Tightens the inequalities of the QPs at one point, by rounding errors at least. Two bounds never cross."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        if problem.keep_feasible is not None:
            self.gradient_norms = row_maxima(point.J)
            self.rounding = rounding_margins(point)

    def tighten(self, qp: QP, extra: Array | None = None) -> QP:
        problem = self.problem
        if problem.keep_feasible is None:
            return qp
        margins = np.zeros(qp.lower.size)
        margins[problem.n :] = np.minimum(self.rounding if extra is None else self.rounding + extra, problem.max_margin)
        return QP(qp.H, qp.g, qp.J, qp.lower + margins, qp.upper - margins, None, qp.dual_regularization)


class Extensions(Method):
    """Equalities hold in each QP, and the merit function is f + penalty * v. The first phase minimises v alone."""

    def needed_penalty(self, point: Point, step: Step) -> float:
        """A weight of the equalities' violation for which `step` lowers the merit function."""
        inequalities = self.problem.keep_feasible
        needed = PENALTY_MARGIN * (step.multiplier_norm if inequalities is None else norm_inf(step.y[~inequalities]))
        return max(needed, MIN_EQUALITY_PENALTY) if point.v else needed

    def equality_penalty(self, penalty: float, needed: float) -> float:
        return max(penalty, needed)

    def is_blocked(self, point: Point, t: float) -> bool:
        """Whether the search that ended at `point`, with the step length t, made too little way to go on."""
        if point.v > NEGLIGIBLE_VIOLATION:
            return t <= FIRST_PHASE_STEP_LENGTH
        return t <= NO_ROOM_STEP_LENGTH and self.lacks_interior(point)

    @cached_property
    def violation_hessian(self) -> HessianModel:
        return self.new_hessian(0.0)

    def first_phase_step(self, point: Point, is_new: bool) -> Generator[Iterate, None, Point | MethodExit]:
        """One SQP step on the violation, to a new point. Yields `point` first if it `is_new` to the judge."""
        problem, hessian = self.problem, self.violation_hessian
        if point.v <= NEGLIGIBLE_VIOLATION and problem.may_call_objective(point):
            return self.failure(point, ExitReason.QP_FAILED if is_new else ExitReason.LINE_SEARCH_FAILED)
        qp, step = feasibility_step(problem, self.solver, point, hessian)
        if step is None:
            return MethodExit(point, ExitReason.QP_FAILED)
        if self.is_infeasible_stationary(point, qp, step):
            return MethodExit(point, certificate=step.y, is_minimum=hessian.is_convex_at(point, step.multipliers))
        if is_new:
            yield Iterate(point, without_multipliers(step), (1,), may_stop=False)
        if (accepted := self._violation_search(point, qp, step)) is None:
            return self.failure(point, ExitReason.LINE_SEARCH_FAILED)
        hessian.update(point, accepted.point, step, accepted.alpha)
        return accepted.point

    def is_infeasible_stationary(self, point: Point, qp: QP, step: Step) -> bool:
        """The step promises no decrease of the violation, and H d, the gradient of its Lagrangian, vanishes."""
        error = max(1 - step.violation / point.v, norm_inf(qp.H.dot(step.d)))
        return error <= self.tolerance < point.v

    def _violation_search(self, point: Point, qp: QP, step: Step) -> Accepted | None:
        for t in step_lengths(point, step.d, self.constants.beta):
            trial = self._first_phase_trial(point, step, t * step.d)
            if self._lowers_violation(point, step, trial, t):
                return Accepted(trial, t)
        return None

    def _first_phase_trial(self, point: Point, step: Step, move: Array) -> Point:
        """x + move, projected into the inequalities if it was meant to satisfy them."""
        if step.violation and not self.problem.may_call_objective(point):
            return self.problem.locate(point.x + move)
        return locate_keeping_feasible(self.problem, self.solver, point, move)

    def _lowers_violation(self, point: Point, step: Step, trial: Point, t: float) -> bool:
        """The Armijo condition. If it holds, `trial` is completed and differentiated, and both must succeed.

        Once inside the inequalities the iterates must stay there.
        """
        problem, required = self.problem, FIRST_PHASE_ARMIJO_FRACTION * t * (point.v - step.violation)
        if trial.v > (1 + 4 * EPS) * point.v - required or trial.key == point.key:
            return False
        if problem.may_call_objective(trial):
            return problem.complete(trial).f < inf and problem.differentiate(trial)
        return not problem.may_call_objective(point) and problem.differentiate(trial)

    def failure(self, point: Point, reason: ExitReason) -> MethodExit:
        return MethodExit(point, ExitReason.NO_INTERIOR if self.lacks_interior(point) else reason)

    def lacks_interior(self, point: Point) -> bool:
        """Whether `point` is feasible, and no step goes strictly inside the inequalities."""
        problem = self.problem
        if point.v > NEGLIGIBLE_VIOLATION or problem.keep_feasible is None:
            return False
        margins = Margins(problem, point)
        qp = QP(problem.identity(1.0), point.g, point.J, *bounds_admitting_zero(point))
        return self.solver.solve(margins.tighten(qp, MIN_INTERIOR_WIDTH * margins.rounding)) is None
