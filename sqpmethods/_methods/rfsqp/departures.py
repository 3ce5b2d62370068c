"""The steps that a default run takes in place of the paper's. docs/methods/rfsqp.md gives the gain of each."""

from __future__ import annotations

from math import inf

import numpy as np

from ..._core.keep_feasible import project_keep_feasible
from ..._core.linalg.arrays import Array, inner, norm_inf
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from ..common.kkt_error import NEGLIGIBLE_INFEASIBILITY, is_least_violation
from ..common.line_search import (
    along_arc,
    corrected_for_residuals,
    second_order_correction,
    snap_to_bounds,
    step_length_range,
)
from ..common.penalty import decreased_penalty, step_past_rounding
from .constants import Constants
from .extensions import Margins
from .paper import MAX_RELATIVE_MARGIN, Arc, ArcPoint, Direction, Rfsqp

MIN_OBJECTIVE_MULTIPLIER = 0.1  # With a smaller μ in (2.3), the tilts alone limit the step.
MIN_CORRECTED_STEP = 1e-5  # For a shorter step, the margin of the correction would be lost in rounding errors.
MAX_CORRECTION_COST = 0.1  # Of the step's decrease, which the margin, or the violation left by a correction, may cost.
MIN_LINEARITY_TEST_STEP = 1e-3  # Over a shorter step, relative to the typical x, errors can hide curvature.


class DefaultConstants(Constants):
    epsilon_l = 1e-2


class DefaultRfsqp(Rfsqp):
    columns = ("phase", "tilt")
    Constants = DefaultConstants
    _nonlinear: Array | None = None  # the nonlinear inequalities, once `tilted` may have lost some of them
    _all_proved_curved = False

    def tilted_step(self, qp: QP, eta: Array) -> tuple[Step | None, float]:
        """γ is taken to be ∇f·d, which leaves a strictly convex QP in the problem's own variables."""
        step = self.solver.solve_tilted(qp, eta, self.hessian.multipliers)
        if step is None or (mu := 1 - inner(step.y, eta)) <= MIN_OBJECTIVE_MULTIPLIER:
            return None, 0.0
        step.multipliers /= mu
        return step, 0.0

    def plain_step(self, point: Point, qp: QP) -> tuple[QP, Step | None]:
        """At a feasible point, dependent constraints may disagree by rounding errors."""
        qp, step = super().plain_step(point, qp)
        if step is None and point.v <= NEGLIGIBLE_INFEASIBILITY:
            return step_past_rounding(self.solver, qp, point)
        return qp, step

    def may_stop(self, direction: Direction) -> bool:
        """The judge's tests need no short step."""
        return True

    def equality_penalty(self, penalty: float, needed: float) -> float:
        """The penalty may fall again."""
        return needed if needed > penalty else decreased_penalty(self.state, penalty, needed)

    def corrected_arc(self, point: Point, direction: Direction) -> Arc:
        """QPᶜ on all the constraints, where it is needed, and with margins that do not undo the step."""
        problem, solver, step = self.problem, self.solver, direction.step
        d = snap_to_bounds(problem, point, step)
        if not problem.user.functions or step_length_range(problem, point, d, step.norm)[0] < 1:
            return Arc(d)
        full_step = problem.locate(point.x + d)
        if full_step.v == inf:
            return Arc(d, end=full_step)
        if problem.keep_feasible is not None:
            self._untilt_linear_functions(point, full_step, d, direction.margins)
        has_tilts = np.count_nonzero(self.tilted)
        needs_margin = has_tilts and step.multiplier_norm and step.norm > MIN_CORRECTED_STEP
        if not needs_margin and full_step.v <= 1e-14 + 1e-2 * point.v and problem.may_call_objective(full_step):
            return Arc(d, end=full_step)

        qp = direction.margins.tighten(direction.qp, self._correction_margins(point, direction) if has_tilts else None)
        corrected = second_order_correction(solver, qp, point, full_step, step.multipliers)
        if corrected is None:
            return Arc(d, end=full_step)
        corrected_d = snap_to_bounds(problem, point, corrected)
        end = problem.locate(point.x + corrected_d)

        # A second correction, if the first one helped but the equalities' violation is still costly.
        cost_before, cost_after = step.multiplier_norm * full_step.v, step.multiplier_norm * end.v
        is_worth_repeating = -MAX_CORRECTION_COST * inner(point.g, d) < cost_after < 0.5 * cost_before
        if is_worth_repeating and end.v > point.v and problem.may_call_objective(end):
            corrected = second_order_correction(solver, qp, point, end, step.multipliers)
            if corrected is not None:
                return Arc(d, snap_to_bounds(problem, point, corrected) - d)
        return Arc(d, corrected_d - d, end)

    def _untilt_linear_functions(self, point: Point, full_step: Point, d: Array, margins: Margins) -> None:
        """Tilts only the inequalities that left their linearisation, by more than its errors, at x + d."""
        if not self._all_proved_curved and (d_norm := norm_inf(d)) > MIN_LINEARITY_TEST_STEP * point.typical_norm:
            self._nonlinear = self.tilted if self._nonlinear is None else self._nonlinear
            tolerance = (10 * point.gradient_error + 1e-11) * d_norm * margins.gradient_norms
            self.tilted = self._nonlinear & (np.abs(full_step.c - point.c - point.J.dot(d)) > tolerance)
            self._all_proved_curved = not np.count_nonzero(self.tilted != self._nonlinear)

    def _correction_margins(self, point: Point, direction: Direction) -> Array:
        """The paper's, in relative terms, and at most a fraction of the step's decrease in cost."""
        step = direction.step
        relative_norm = step.norm / point.typical_norm
        distance = point.typical_norm * min(MAX_RELATIVE_MARGIN * relative_norm, relative_norm**self.constants.tau)
        extra = np.where(self.tilted, direction.margins.gradient_norms * distance, 0.0)
        cost, allowed = inner(np.abs(step.y), extra), MAX_CORRECTION_COST * max(0.0, -inner(point.g, step.d))
        return extra * (allowed / cost) if cost > allowed else extra

    def arc_search(self, point: Point, direction: Direction, arc: Arc, penalty: float) -> ArcPoint | None:
        """A trial point outside is projected inside before the step is shortened."""
        problem, solver, constants = self.problem, self.solver, self.constants
        predicted, blocking = max(0.0, penalty * point.v - inner(point.g, arc.d)), None
        t, min_t = step_length_range(problem, point, arc.d)
        error = problem.merit_error(point, penalty)
        merit = point.f + penalty * point.v + error
        # After the first halving, a trial is worth its calls only if the decrease that it promises would show.
        while t >= min_t and (t > 0.3 or t * predicted > 10 * error):
            trial = arc.end if arc.end and t == 1 else problem.locate(point.x + along_arc(arc.d, arc.correction, t))
            if not problem.may_call_objective(trial):
                blocking = self.blocking_constraints(blocking, trial)
                trial = project_keep_feasible(problem, solver, point, trial)
            if trial.key == point.key:
                return None
            trial = problem.evaluate_trial(trial)
            if better := corrected_for_residuals(problem, solver, direction.qp, point, trial, direction.step, t):
                trial, arc = better, Arc(arc.d, better.x - point.x - arc.d)
            change = trial.f + penalty * trial.v - merit
            is_sufficient = change <= -constants.alpha * t * predicted and not self._breaks_monotonicity(point, trial)
            if is_sufficient and problem.differentiate(trial):
                return ArcPoint(trial, t, blocking)
            t *= constants.beta
        return None

    def _breaks_monotonicity(self, point: Point, trial: Point) -> bool:
        """Without nonlinear equalities, f may not rise from a feasible point by more than its measured noise."""
        problem = self.problem
        if trial.f <= point.f + problem.noise or point.v > 1e-12:
            return False
        return not np.count_nonzero(problem.user.is_nonlinear() & problem.equal[problem.n :])

    def is_infeasible_stationary(self, point: Point, qp: QP, step: Step) -> bool:
        """A test that does not depend on the units."""
        return is_least_violation(self.problem, point, step.y)
