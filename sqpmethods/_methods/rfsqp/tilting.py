"""What makes a step point into the feasible set: the tilting parameters η, and margins on the inequalities."""

from __future__ import annotations

from math import sqrt

import numpy as np

from ..._core.hessian import HessianModel
from ..._core.keep_feasible import rounding_margins
from ..._core.linalg.arrays import Array, inner, norm_inf, row_maxima
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver
from .constants import Constants

# Over a shorter step, relative to the typical x, errors can hide a constraint's curvature.
MIN_LINEARITY_TEST_STEP = 1e-3


class Margins:
    """Tightens the inequalities of the QPs at one point, by rounding errors at least. Two bounds never cross."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        if problem.keep_feasible is not None:
            self.gradient_norms = row_maxima(point.J)
            self.rounding = rounding_margins(point, self.gradient_norms)

    def tighten(self, qp: QP, extra: Array | None = None) -> QP:
        problem = self.problem
        if problem.keep_feasible is None:
            return qp
        margins = np.zeros(qp.lower.size)
        margins[problem.n :] = np.minimum(self.rounding if extra is None else self.rounding + extra, problem.max_margin)
        return QP(qp.H, qp.g, qp.J, qp.lower + margins, qp.upper - margins, None, qp.dual_regularization)


class Tilts:
    """Section 4: the tilt η of each inequality is its own factor C times a common `scale`.

    Departure: only the inequalities marked `curved` are tilted. A function that has behaved linearly is not.
    """

    def __init__(self, problem: Problem, constants: Constants) -> None:
        self.constants, self.equal = constants, problem.equal
        inequalities = np.zeros(problem.m, dtype=bool) if problem.keep_feasible is None else problem.keep_feasible
        self.nonlinear = self.curved = problem.user.is_nonlinear() & inequalities
        self.count = np.count_nonzero(self.curved)
        self.all_proved_curved = not self.count
        self.factors, self.scale = np.ones(problem.m), constants.epsilon_l**2

    def values(self) -> Array:
        return np.where(self.curved, self.factors * self.scale, 0.0)

    def greatest(self) -> float:
        return self.scale * norm_inf(self.factors) if self.count else 0.0

    def test_linearity(self, point: Point, full_step: Point, d: Array, margins: Margins) -> None:
        """Marks as curved the inequalities that left their linearisation, by more than its errors, at x + d."""
        d_norm = norm_inf(d)
        if d_norm > MIN_LINEARITY_TEST_STEP * point.typical_norm and not self.all_proved_curved:
            tolerance = (10 * point.gradient_error + 1e-11) * d_norm * margins.gradient_norms
            self.curved = self.nonlinear & (np.abs(full_step.c - point.c - point.J.dot(d)) > tolerance)
            self.count = np.count_nonzero(self.curved)
            self.all_proved_curved = self.count == np.count_nonzero(self.nonlinear)

    def update(
        self, solver: QPSolver, hessian: HessianModel, point: Point, step: Step, t: float, blocking: Array | None
    ) -> None:
        """Step 3(iii): more tilt for the inequalities that shortened the step, or less for all if the objective did."""
        constants = self.constants
        if t < 1 and blocking is None:
            self.factors = np.maximum(self.factors / constants.delta_c, constants.c_min)
        elif t < 1 and blocking is not None:
            self.factors = np.minimum(np.where(blocking, constants.delta_c, 1.0) * self.factors, constants.c_max)
        if self.count:
            self.scale = self._next_step_norm(solver, hessian, point, step) ** 2

    def _next_step_norm(self, solver: QPSolver, hessian: HessianModel, point: Point, step: Step) -> float:
        """At most ε_ℓ. Near a solution it comes from LSᴱ, the subproblem at `point` on the working set of `step`."""
        constants, last_norm = self.constants, sqrt(inner(step.d, step.d))
        if last_norm >= constants.epsilon_l:
            return constants.epsilon_l
        qp = QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
        estimate = solver.solve_on(qp, step.multipliers)
        if estimate is None or np.count_nonzero((estimate.multipliers * step.multipliers < 0) & ~self.equal):  # λᴱ ≥ 0
            return last_norm
        estimated_norm = sqrt(inner(estimate.d, estimate.d))
        return estimated_norm if estimated_norm <= constants.d_max * constants.epsilon_l else last_norm
