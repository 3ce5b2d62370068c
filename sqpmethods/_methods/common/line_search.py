"""Backtracking on the exact penalty function f + penalty * v, with second-order corrections.

`alpha` is the step length, and v the 1-norm of the constraint violation. See Nocedal and Wright, Numerical
Optimization (2006), Sections 15.4 to 15.6.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from ..._core.armijo import Accepted
from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.linalg.arrays import EPS, Array, inner, norm_inf
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver
from .kkt_error import NEGLIGIBLE_INFEASIBILITY

MAX_RELATIVE_STEP = 10.0  # The longest move of one iteration, relative to the typical x.
MIN_RELATIVE_STEP = 1e-13  # The shortest move that is worth a trial, relative to the typical x.
SIGNIFICANT_VIOLATION = 1e-3  # Above this scaled violation, whether a step halves it shows how good the step is.
VIOLATION_ARMIJO_FRACTION = 1e-4  # Of the predicted decrease, in a search on the violation alone.
MAX_SECOND_ORDER_CORRECTIONS = 3  # Of one step. Each must halve the violation for the next to be tried.
MAX_RESIDUAL_CORRECTION = 0.5  # The longest correction for the curvature of residuals, relative to the step.
MIN_CORRECTION_GAIN = 0.25  # What such a correction must promise, relative to the decrease that the step has made.
MAX_REFINEMENTS = 3  # Of one full step, by the curvature that its trial values have shown.
MIN_REFINEMENT_GAIN = 0.25  # The share by which a refinement must raise the decrease, times the number of variables.
MIN_CURVATURE_RATIO = 0.03  # One refinement lowers the model's curvature along the step to no less than this fraction.


def backtrack(
    problem: Problem,
    solver: QPSolver,
    qp: QP,
    point: Point,
    step: Step,
    penalty: float,
    predicted_decrease: float,
    armijo_fraction: float,
) -> Accepted | None:
    """The first of the `trial_points` along `step`, the solution of `qp`, that meets the Armijo condition, if any."""
    merit, d = point.f + penalty * point.v, snap_to_bounds(problem, point, step)
    for trial, alpha, is_corrected in trial_points(problem, solver, qp, point, step, d):
        margin = -armijo_fraction * alpha * predicted_decrease - (trial.f + penalty * trial.v - merit)
        if margin >= 0 or margin + problem.merit_error(point, penalty) >= 0:
            if alpha == 1 and not is_corrected and _is_worth_refining(problem, step):
                trial = refine_full_step(problem, solver, qp, point, trial, step, penalty)
            if problem.differentiate(trial):
                return Accepted(trial, alpha)
    return None


def decrease_violation(problem: Problem, solver: QPSolver, qp: QP, point: Point, step: Step) -> Accepted | None:
    """As `backtrack`, on the violation alone. The objective is called, where that is allowed, once a point passes."""
    d, predicted = snap_to_bounds(problem, point, step), max(point.v - step.violation, 0.0)
    for trial, alpha, _ in trial_points(problem, solver, qp, point, step, d, with_objective=False):
        is_sufficient = trial.v < point.v - VIOLATION_ARMIJO_FRACTION * alpha * predicted
        if is_sufficient and problem.differentiate(problem.complete(trial)):
            return Accepted(trial, alpha)
    return None


def trial_points(
    problem: Problem,
    solver: QPSolver,
    qp: QP,
    point: Point,
    step: Step,
    d: Array,
    factor: float = 0.5,
    with_objective: bool = True,
) -> Iterator[tuple[Point, float, bool]]:
    """The points of a search along d, each with its step length and whether it was corrected. The caller judges them.

    If the constraints' curvature spoils the full step, the search follows the arc through the second-order correction
    of `step`, the solution of `qp`. Each step length is `factor` times the last.
    """
    alpha, min_alpha = step_length_range(problem, point, d)
    corrections_left = MAX_SECOND_ORDER_CORRECTIONS if alpha == 1 and problem.user.functions else 0
    correction, uncorrected_violation = None, inf
    while alpha >= min_alpha:
        trial = locate_keeping_feasible(problem, solver, point, along_arc(d, correction, alpha))
        if trial.key == point.key:
            return
        if with_objective:
            trial = problem.evaluate_trial(trial)
            if correction is None and (
                better := corrected_for_residuals(problem, solver, qp, point, trial, step, alpha)
            ):
                trial, correction = better, better.x - point.x - d
        yield trial, alpha, correction is not None
        corrected = None
        if corrections_left and step.violation + 1e-12 < trial.v < 0.5 * uncorrected_violation:
            corrected = second_order_correction(solver, qp, point, trial, step.multipliers)
        if corrected is None:
            alpha, corrections_left = factor * alpha, 0
        else:
            correction, uncorrected_violation = corrected.d - step.d, trial.v
            corrections_left -= 1


def _is_worth_refining(problem: Problem, step: Step) -> bool:
    """Whether each gradient takes a call for every variable, while one more subproblem takes little.

    With only one degree of freedom, the next secant update finds the same curvature more accurately.
    """
    if step.violation or problem.accuracy.relative_noise:  # the values then show more than the Lagrangian's curvature
        return False
    objective = problem.user.objective
    is_differenced = objective.jac is None and objective.gradient_shift is None
    return is_differenced and not problem.is_large and problem.n - int(np.count_nonzero(problem.equal)) > 1


def refine_full_step(
    problem: Problem, solver: QPSolver, qp: QP, point: Point, trial: Point, step: Step, penalty: float
) -> Point:
    """An accepted `trial`, or a better point if its values show that the model's curvature along the step was wrong.

    The model gets the true curvature by a rank-one correction, and the subproblem is solved again. Without constraints
    that is quadratic interpolation, or extrapolation, along the step. It costs one call, where an iteration costs n.
    """
    H, n = qp.H, problem.n
    for _ in range(MAX_REFINEMENTS):
        d = trial.x - point.x
        Hd = H.dot(d)
        if not (modelled := inner(d, Hd)) > 1e3 * problem.value_error(point):
            break
        second_order = trial.f - point.f - inner(point.g, d)  # of the Lagrangian
        if step.multiplier_norm:
            second_order += inner(step.y, trial.c - point.c - point.J.dot(d))
        ratio = max(2 * second_order / modelled, MIN_CURVATURE_RATIO)
        if not n * (1 - ratio) ** 2 > MIN_REFINEMENT_GAIN:
            break
        H = H + np.outer(Hd, (ratio - 1) / modelled * Hd)
        refined = solver.solve(replace(qp, H=H), step.multipliers)
        if refined is None or refined.norm > MAX_RELATIVE_STEP * point.typical_norm:
            break
        change = refined.d - d  # the constraints may allow little or none
        if not n * inner(change, H.dot(change)) > MIN_REFINEMENT_GAIN * inner(refined.d, H.dot(refined.d)):
            break
        other = locate_keeping_feasible(problem, solver, point, snap_to_bounds(problem, point, refined))
        other = problem.evaluate_trial(other)
        if not other.f + penalty * other.v < trial.f + penalty * trial.v:
            break
        trial = other
    return trial


def along_arc(d: Array, correction: Array | None, alpha: float) -> Array:
    """alpha * d + alpha² * correction."""
    move = d if alpha == 1 else alpha * d
    return move if correction is None else move + alpha**2 * correction


def second_order_correction(solver: QPSolver, qp: QP, point: Point, trial: Point, guess: Array | None) -> Step | None:
    """The solution of `qp` once each constraint is shifted by the error of its linearisation at `trial`.

    None if that changes nothing, or changes the step by more than its own length. `guess` holds multipliers from
    which the QP solver takes its first working set.
    """
    d = trial.x - point.x
    shift = np.zeros(qp.lower.size)
    shift[d.size :] = trial.c - point.c - point.J.dot(d)
    shifted = QP(qp.H, qp.g, qp.J, qp.lower - shift, qp.upper - shift, qp.weights, qp.dual_regularization)
    step = solver.solve(shifted, guess)
    return step if step is not None and 0 < norm_inf(step.d - d) <= norm_inf(d) else None


def corrected_for_residuals(
    problem: Problem, solver: QPSolver, qp: QP, point: Point, trial: Point, step: Step, alpha: float
) -> Point | None:
    """After a full step on an objective that is a function of residuals, a better trial point if there is one.

    Residuals leave their linearisation just as constraints do, and the same second-order correction applies. It lets
    long steps follow a curved valley. It is evaluated only if its model promises a decrease that is worth the call.
    """
    gradient_shift = problem.user.objective.gradient_shift
    if gradient_shift is None or alpha != 1 or not trial.f < inf:
        return None
    best, last_shift, last_d = trial, np.zeros(problem.n), step.d
    max_correction = MAX_RESIDUAL_CORRECTION * norm_inf(step.d / point.typical_x)
    for _ in range(MAX_SECOND_ORDER_CORRECTIONS):
        shift = gradient_shift(point.user_x, best.user_x) * (problem.scales.f * problem.x_factors)
        shifted = QP(qp.H, qp.g + shift, qp.J, qp.lower, qp.upper, qp.weights, qp.dual_regularization)
        corrected = second_order_correction(solver, shifted, point, best, step.multipliers)
        if corrected is None or norm_inf((corrected.d - step.d) / point.typical_x) > max_correction:
            break
        promised = -0.5 * inner(shift - last_shift, corrected.d - last_d)
        if not promised > max(MIN_CORRECTION_GAIN * (point.f - best.f), 0.5 * (best.f - point.f)):
            break
        candidate = locate_keeping_feasible(problem, solver, point, snap_to_bounds(problem, point, corrected))
        if not (candidate.v <= max(best.v, NEGLIGIBLE_INFEASIBILITY) and problem.complete(candidate).f < best.f):
            break
        best, last_shift, last_d = candidate, shift, corrected.d
    return None if best is trial else best


def step_length_range(problem: Problem, point: Point, d: Array, d_norm: float = 0.0) -> tuple[float, float]:
    """The first and the least step length to try along d. Pass its infinity norm as `d_norm` if that is known."""
    typical_alpha = point.typical_norm / (d_norm or norm_inf(d) or 1e-300)  # moves x by its typical magnitude
    if not typical_alpha > 0:  # d is not finite, and backtracking would never shorten it
        return 0.0, inf
    first = MAX_RELATIVE_STEP * typical_alpha
    if first >= 1 or halves_violation(problem, point, d):
        first = 1.0
    if point.difference_step and not problem.accuracy.central:
        # A forward difference says nothing about a move shorter than its own step.
        return first, min(point.difference_step * typical_alpha, first)
    # However short d is, this leaves room for a few trials.
    return first, min(MIN_RELATIVE_STEP * typical_alpha, 0.09 * first)


def halves_violation(problem: Problem, point: Point, d: Array) -> bool:
    """Whether the full step removes most of a significant violation, which justifies it however long it is."""
    return point.v > SIGNIFICANT_VIOLATION and problem.locate(point.x + d).v < 0.5 * point.v


def snap_to_bounds(problem: Problem, point: Point, step: Step) -> Array:
    """`step.d` without the rounding errors that would leave a variable just off an active bound, or just off zero."""
    n, d = problem.n, step.d
    if abs(step.norm - point.typical_norm) <= 8 * EPS * point.typical_norm:  # d may be -x, but for rounding
        d = np.where(np.abs(point.x + d) <= 8 * EPS * np.abs(point.x), -point.x, d)
    if problem.user.has_bounds and not step.is_interior:
        z = step.multipliers[:n]
        if np.count_nonzero(z):  # the sign of a tiny multiplier may be wrong, so it cannot tell which bound is active
            lower, upper = point.lower[:n], point.upper[:n]
            d = np.where(z, np.where(d - lower < upper - d, lower, upper), d)
    return d
