"""Trial points, the second-order correction, and backtracking on the exact penalty function f + penalty * v."""

from __future__ import annotations

from math import inf

import numpy as np

from .._linalg.arrays import EPS, Array, bound_violation, norm_1, norm_inf
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .projection import locate_keeping_feasible

MAX_RELATIVE_STEP = 10.0  # that one iteration moves, relative to the size of x
WILDEST = 30.0  # the most that one iteration multiplies a large violation by
SHEER = 1e7  # a rise, relative to the fall that was predicted, that no parabola describes
CORRECTIONS = 3  # of one step, while each at least halves the violation
EVIDENT = 1e-3  # a violation whose halving is no accident
SHORTEST = 1e-13  # a step, relative to the size of x, that is more than rounding
BLIND_CUT = 0.3  # of a step whose end says nothing of where the least value lies
DEEPEST_CUT = 0.1  # that a parabola is trusted with


def halves_violation(problem: ScaledProblem, point: Point, d: Array) -> bool:
    """Whether a step, however long, proves itself by removing most of a real violation."""
    return point.v > EVIDENT and problem.locate(point.x + d).v < 0.5 * point.v


def step_length_range(problem: ScaledProblem, point: Point, d: Array, size: float = 0.0) -> tuple[float, float]:
    """The longest and the shortest multiples of a step that are worth a trial. The longest is always worth one.

    `size` is the step's largest magnitude, if that is known.
    """
    reach = point.typical_norm / (size or norm_inf(d) or 1e-300)
    longest = (
        1.0 if MAX_RELATIVE_STEP * reach >= 1 or halves_violation(problem, point, d) else MAX_RELATIVE_STEP * reach
    )
    if point.difference_step and not problem.accuracy.central:  # forward differences say nothing about a shorter step
        return longest, min(point.difference_step * reach, longest)
    return longest, min(SHORTEST * reach, 0.09 * longest)


def merit_error(problem: ScaledProblem, point: Point, penalty: float) -> float:
    """The change in f + penalty * v that rounding or noise alone may cause."""
    rows = 4 * EPS * (norm_inf(point.x) + 1) + problem.violation_noise if problem.m else 0.0
    return 4 * problem.value_error(point) - 3 * problem.noise + penalty * rows


def linear_violation(point: Point, Jd: Array) -> float:
    """The 1-norm of the linearised violation after a step d."""
    n = point.x.size
    return norm_1(bound_violation(Jd, point.lower[n:], point.upper[n:]))


def snap_to_bounds(problem: ScaledProblem, point: Point, step: Step) -> Array:
    """The step, freed of the rounding that would leave a variable just off its bound, or just off zero."""
    n, d = problem.n, step.d
    if abs(step.norm - point.typical_norm) <= 8 * EPS * point.typical_norm:  # it cancels x, but for rounding
        d = np.where(np.abs(point.x + d) <= 8 * EPS * np.abs(point.x), -point.x, d)
    if problem.user.has_bounds and not step.is_interior:
        z = step.multipliers[:n]
        if n > 12:
            return np.where(z < 0, point.lower[:n], np.where(z > 0, point.upper[:n], d))
        for j, multiplier in enumerate(z.tolist()):
            if multiplier:
                d[j] = point.lower[j] if multiplier < 0 else point.upper[j]
    return d


def second_order_correction(solver: QPSolver, qp: QP, point: Point, trial: Point, guess: Array | None) -> Step | None:
    """The step of `qp` again, with each row moved by the curvature that `trial` revealed. None if that is no help."""
    d = trial.x - point.x
    curvature = np.zeros(qp.lower.size)
    curvature[d.size :] = trial.c - point.c - point.J.dot(d)
    step = solver.solve(
        QP(qp.H, qp.g, qp.J, qp.lower - curvature, qp.upper - curvature, qp.weights, qp.dual_regularization), guess
    )
    return step if step is not None and 0 < norm_inf(step.d - d) <= norm_inf(d) else None


def evaluate_trial(problem: ScaledProblem, point: Point, trial: Point) -> Point:
    """`trial` with its objective, unless its violation alone rules it out: out there, f may fall without end."""
    is_wild = trial.v > problem.max_violation or (trial.v > WILDEST and trial.v > WILDEST * point.v)
    return trial if is_wild else problem.complete(trial)


def backtrack(
    problem: ScaledProblem,
    solver: QPSolver,
    qp: QP,
    point: Point,
    step: Step,
    penalty: float,
    predicted: float,
    share: float,
) -> tuple[Point, float] | None:
    """The first point along the step that earns `share` of the `predicted` decrease, and its step length.

    When curved rows spoil the full step, the search follows the arc through its second-order correction.
    """
    d, bend = snap_to_bounds(problem, point, step), None
    length, shortest = step_length_range(problem, point, d, step.norm)
    merit = point.f + penalty * point.v
    corrections, uncorrected = CORRECTIONS if length == 1 and problem.user.functions else 0, inf
    while length >= shortest:
        move = d if length == 1 else length * d
        trial = locate_keeping_feasible(problem, solver, point, move if bend is None else move + length**2 * bend)
        if trial.key == point.key:
            return None
        may_correct = corrections and step.violation + 1e-12 < trial.v < 0.5 * uncorrected
        change = evaluate_trial(problem, point, trial).f + penalty * trial.v - merit
        spare = -share * length * predicted - change
        if (spare >= 0 or spare + merit_error(problem, point, penalty) >= 0) and problem.differentiate(trial):
            return trial, length
        if (
            may_correct
            and (corrected := second_order_correction(solver, qp, point, trial, step.multipliers)) is not None
        ):
            bend, corrections, uncorrected = corrected.d - d, corrections - 1, trial.v
        else:
            length, corrections = backtracked_length(length, predicted, change), 0
    return None


def backtracked_length(length: float, slope: float, change: float) -> float:
    """The next length: the minimiser of the parabola that falls at `slope` and shows `change` at `length`."""
    excess = change + slope * length
    if not 0 < excess < SHEER * slope * length:  # undefined, or as good as that
        return BLIND_CUT * length
    return length * min(0.5, max(DEEPEST_CUT, 0.5 * slope * length / excess))
