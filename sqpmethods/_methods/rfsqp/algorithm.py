"""Algorithm RFSQP: the tilted step, the Maratos correction and the arc search. The step length is t."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from ..._core.hessian import HessianModel
from ..._core.keep_feasible import project_keep_feasible
from ..._core.linalg.arrays import Array, inner, norm_inf
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit, MethodState
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver
from ..common.kkt_error import NEGLIGIBLE_INFEASIBILITY
from ..common.line_search import (
    along_arc,
    backtracked_length,
    corrected_for_residuals,
    second_order_correction,
    snap_to_bounds,
    step_length_range,
)
from ..common.penalty import decreased_penalty, step_past_rounding
from .constants import Constants
from .first_phase import first_phase_step, lacks_interior
from .tilting import Margins, Tilts

FIRST_PHASE_STEP_LENGTH = 1e-2  # At an infeasible point, a step length as short as this calls for a first-phase step.
MIN_OBJECTIVE_MULTIPLIER = 0.1  # With a smaller multiplier of the objective in (2.3), the tilts alone limit the step.
MIN_EQUALITY_PENALTY = 1e-8  # Makes the violation of the equalities fall even where the objective is flat.
MIN_CORRECTED_STEP = 1e-5  # For a shorter step, the margin of the correction would be lost in rounding errors.
MAX_CORRECTION_COST = 0.1  # Of the step's decrease, which the margin, or the violation left by a correction, may cost.


class _Arc(NamedTuple):
    """x + t d + t² correction. `end` is its point at t = 1, if the constraints have been evaluated there."""

    d: Array
    correction: Array | None = None
    end: Point | None = None


def _tilted_step(
    solver: QPSolver, point: Point, hessian: HessianModel, margins: Margins, tilts: Tilts, penalty: float
) -> tuple[QP, Step | None]:
    """The untilted QP, and the step of the tilted QP of Section 4.

    Departure: the QP's variable γ is replaced by its optimal value, g @ d - penalty * v.
    """
    n, guess = point.x.size, hessian.multipliers
    qp = QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
    if tilts.count:
        eta = tilts.values()
        tightened = margins.tighten(qp, eta * (penalty * point.v) if point.v else None)
        signed_eta = np.copysign(eta, point.lower[n:] + point.upper[n:])  # away from a constraint's nearer bound
        step = solver.solve_tilted(tightened, -signed_eta, guess)
        if step is not None and (mu := 1 + inner(step.y, signed_eta)) > MIN_OBJECTIVE_MULTIPLIER:  # (2.3)
            step.multipliers /= mu
        else:  # as where the inequalities have no interior
            step = None
    else:
        step = solver.solve(margins.tighten(qp), guess)
    if step is None and margins.problem.keep_feasible is not None:
        step = solver.solve(qp, guess)
    if step is None and point.v <= NEGLIGIBLE_INFEASIBILITY:
        return step_past_rounding(solver, qp, point)
    return qp, step


def _equality_penalty(problem: Problem, method_state: MethodState, point: Point, step: Step, penalty: float) -> float:
    """Departure: the weight of the equalities' violation in the merit function, which exceeds their multipliers."""
    needed = 1.1 * (step.multiplier_norm if problem.keep_feasible is None else norm_inf(step.y[~problem.keep_feasible]))
    if point.v:
        needed = max(needed, MIN_EQUALITY_PENALTY)
    return needed if needed > penalty else decreased_penalty(method_state, penalty, needed)


def _maratos_correction(
    problem: Problem,
    solver: QPSolver,
    qp: QP,
    point: Point,
    step: Step,
    margins: Margins,
    tilts: Tilts,
    constants: Constants,
) -> _Arc:
    """QPᶜ: an arc that starts along the step, and ends a little inside the curved inequalities."""
    d = snap_to_bounds(problem, point, step)
    if not problem.user.functions or step_length_range(problem, point, d, step.norm)[0] < 1:
        return _Arc(d)
    full_step = problem.locate(point.x + d)
    if full_step.v == inf:
        return _Arc(d, end=full_step)
    if problem.keep_feasible is not None:
        tilts.test_linearity(point, full_step, d, margins)
    needs_margin = tilts.count and step.multiplier_norm and step.norm > MIN_CORRECTED_STEP
    if not needs_margin and full_step.v <= 1e-14 + 1e-2 * point.v and problem.may_call_objective(full_step):
        return _Arc(d, end=full_step)

    tightened = margins.tighten(qp, _correction_margins(point, step, d, margins, tilts, constants))
    corrected = second_order_correction(solver, tightened, point, full_step, step.multipliers)
    if corrected is None:
        return _Arc(d, end=full_step)
    corrected_d = snap_to_bounds(problem, point, corrected)
    end = problem.locate(point.x + corrected_d)

    # Departure: a second correction, if the first one helped but the equalities' violation is still costly.
    cost_before, cost_after = step.multiplier_norm * full_step.v, step.multiplier_norm * end.v
    is_worth_repeating = -MAX_CORRECTION_COST * inner(point.g, d) < cost_after < 0.5 * cost_before and end.v > point.v
    if is_worth_repeating and problem.may_call_objective(end):
        corrected = second_order_correction(solver, tightened, point, end, step.multipliers)
        if corrected is not None:
            return _Arc(d, snap_to_bounds(problem, point, corrected) - d)
    return _Arc(d, corrected_d - d, end)


def _correction_margins(
    point: Point, step: Step, d: Array, margins: Margins, tilts: Tilts, constants: Constants
) -> Array | None:
    """How far inside each curved inequality the correction aims: ‖d‖ to the power τ, in relative terms."""
    if not tilts.count:
        return None
    relative_norm = step.norm / point.typical_norm
    distance = point.typical_norm * min(1e-2 * relative_norm, relative_norm**constants.tau)
    extra = np.where(tilts.curved, margins.gradient_norms * distance, 0.0)
    cost, decrease = inner(np.abs(step.y), extra), max(0.0, -inner(point.g, d))
    if cost > MAX_CORRECTION_COST * decrease:  # Departure
        extra *= MAX_CORRECTION_COST * decrease / cost
    return extra


def _arc_search(
    problem: Problem,
    solver: QPSolver,
    qp: QP,
    point: Point,
    step: Step,
    arc: _Arc,
    penalty: float,
    constants: Constants,
) -> tuple[Point, float, Array | None] | None:
    """The first point of the arc that satisfies the inequalities and the Armijo condition, and its step length.

    Also returns a mask of the constraints that were violated on the way, if the search met any.
    """
    predicted, blocking = max(0.0, penalty * point.v - inner(point.g, arc.d)), None
    t, min_t = step_length_range(problem, point, arc.d)
    error = problem.merit_error(point, penalty)
    merit = point.f + penalty * point.v + error
    # After the first halving, a trial is worth its calls only if the decrease that it promises would show.
    while t >= min_t and (t > 0.3 or t * predicted > 10 * error):
        trial = arc.end if arc.end and t == 1 else problem.locate(point.x + along_arc(arc.d, arc.correction, t))
        if not problem.may_call_objective(trial):
            violated = trial.signed_violation[problem.n :] != 0
            blocking = violated if blocking is None else blocking | violated
            trial = project_keep_feasible(problem, solver, point, trial)  # Departure
        if trial.key == point.key:
            return None
        trial = problem.evaluate_trial(trial)
        if better := corrected_for_residuals(problem, solver, qp, point, trial, step, t):
            trial, arc = better, _Arc(arc.d, better.x - point.x - arc.d)
        change = trial.f + penalty * trial.v - merit
        is_sufficient = change <= -constants.alpha * t * predicted and not _breaks_monotonicity(problem, point, trial)
        if is_sufficient and problem.differentiate(trial):
            return trial, t, blocking
        interpolated = backtracked_length(t, predicted, change) if change < inf else inf
        t = min(constants.beta * t, interpolated)
    return None


def _breaks_monotonicity(problem: Problem, point: Point, trial: Point) -> bool:
    """Without nonlinear equalities, f may not rise from a feasible point by more than its measured noise."""
    if trial.f <= point.f + problem.noise or point.v > 1e-12:
        return False
    return not np.count_nonzero(problem.user.is_nonlinear() & problem.equal[problem.n :])


class Rfsqp(Method):
    name, columns = "rfsqp", ("phase", "tilt")
    Constants = Constants
    keeps_feasible = True

    def iterate(self, point: Point) -> Iterates:
        """Algorithm RFSQP, with a step of the first phase wherever it makes no progress from an infeasible point."""
        problem, solver, method_state, constants = self.problem, self.solver, self.state, self.constants
        hessian, violation_hessian = method_state.hessian, None
        tilts, penalty = Tilts(problem, constants), method_state.penalty or 0.0
        while True:
            step, accepted = None, None
            if problem.may_call_objective(point):
                margins = Margins(problem, point)
                qp, step = _tilted_step(solver, point, hessian, margins, tilts, penalty)  # Step 1(i)
            if step is not None:
                yield Iterate(point, step, (2, tilts.greatest()))
                method_state.penalty = penalty = _equality_penalty(problem, method_state, point, step, penalty)
                arc = _maratos_correction(problem, solver, qp, point, step, margins, tilts, constants)  # Step 1(ii)
                accepted = _arc_search(problem, solver, qp, point, step, arc, penalty, constants)  # Step 2
            if step is not None and accepted is not None:
                trial, t, blocking = accepted
                hessian.update(point, trial, step, t)  # Step 3(ii)
                tilts.update(solver, hessian, trial, step, t, blocking)  # Step 3(iii)
                point = trial
                if t > FIRST_PHASE_STEP_LENGTH or point.v <= NEGLIGIBLE_INFEASIBILITY:
                    continue

            if point.v <= NEGLIGIBLE_INFEASIBILITY and problem.may_call_objective(point):
                if lacks_interior(problem, solver, point, self.new_hessian):
                    return MethodExit(point, ExitReason.NO_INTERIOR)
                return MethodExit(point, ExitReason.QP_FAILED if step is None else ExitReason.LINE_SEARCH_FAILED)
            violation_hessian = violation_hessian or self.new_hessian(0.0)
            is_new_iterate = step is None or accepted is not None
            outcome = yield from first_phase_step(
                problem, solver, point, violation_hessian, self.new_hessian, is_new_iterate
            )
            if isinstance(outcome, MethodExit):
                return outcome
            point = outcome
