"""Trial points, the second-order correction, and backtracking on the exact penalty function f + penalty * v."""

from __future__ import annotations

from math import inf, isfinite

import numpy as np

from .._arrays import EPS, Array, norm_inf, row_maxima
from .._problem.problem import Point, Problem
from .._subproblems.qp import QP, Step, row_excess
from .._subproblems.solver import QPSolver
from .._subproblems.sparse_hessian import identity
from .quasi_newton import T

FARTHEST = 10.0  # that one iteration moves, relative to the size of x
WILDEST = T.get("cap", 30.0)  # the most that one iteration multiplies a large violation by
CORRECTIONS = T.get("nsoc", 3)  # of one step, while each at least halves the violation


def length_range(problem: Problem, point: Point, d: Array) -> tuple[float, float]:
    """The longest and the shortest multiples of `d` worth a trial. The full step is always worth one."""
    reach = max(1.0, norm_inf(point.x)) / (norm_inf(d) or 1e-300)
    differences = problem.differences
    # Forward differences say nothing about a step shorter than their own.
    finest = differences.step() if differences.real and not differences.central else 1e-13
    longest = min(1.0, FARTHEST * reach)
    return longest, min(finest * reach, 0.09 * longest if finest == 1e-13 else longest)


def merit_error(problem: Problem, point: Point, penalty: float) -> float:
    """The change in f + penalty * v that rounding or noise alone may cause."""
    return 4 * problem.value_error(point) + penalty * (4 * EPS * norm_inf(point.x) + problem.noise) * (problem.m > 0)


def linear_violation(point: Point, Jd: Array) -> float:
    """The 1-norm of the linearised violation after a step d."""
    n = point.x.size
    return float(np.abs(row_excess(Jd, point.lower[n:], point.upper[n:])).sum())


def land(point: Point, step: Step) -> Array:
    """The step, put exactly on the bounds that hold it, so that a variable at zero comes out as zero."""
    n, d = step.d.size, step.d
    z = step.multipliers[:n]
    if np.count_nonzero(z):
        np.copyto(d, point.lower[:n], where=z < 0)
        np.copyto(d, point.upper[:n], where=z > 0)
    return d


def correction(solver: QPSolver, qp: QP, point: Point, trial: Point, guess: Array | None) -> Step | None:
    """The step of `qp` again, with each row moved by the curvature that `trial` revealed. None if that is no help."""
    n, d = point.x.size, trial.x - point.x
    lower, upper = qp.lower.copy(), qp.upper.copy()
    curvature = trial.c - point.c - point.J.dot(d)
    lower[n:] -= curvature
    upper[n:] -= curvature
    step = solver.solve(QP(qp.H, qp.g, qp.J, lower, upper, qp.weights, qp.softness), guess)
    return step if step is not None and 0 < norm_inf(step.d - d) <= T.get("socmax", 1.0) * norm_inf(d) else None


def locate_inside(problem: Problem, solver: QPSolver, point: Point, d: Array) -> Point:
    """The point x + d, moved back inside the kept rows if a short move does that. The objective is not called."""
    trial = problem.locate(point.x + d)
    if problem.kept is None or problem.admits(trial):
        return trial
    n, kept = problem.n, np.append(np.zeros(problem.n, dtype=bool), problem.kept)
    H, rounding = identity(n, 1.0, problem.model.sparse), rounding_margins(problem, point)
    for overshoot in (0.01, 0.1, 0.5, 1.0):
        if trial.v == inf or problem.admits(trial):
            break
        # Aim inside the kept rows, and leave the others no worse.
        margins = np.minimum(overshoot * np.abs(trial.excess) + rounding, 0.25 * (problem.upper - problem.lower))
        lower = np.where(kept, trial.lower + margins, np.minimum(trial.lower, 0.0))
        upper = np.where(kept, trial.upper - margins, np.maximum(trial.upper, 0.0))
        unit = norm_inf((np.abs(trial.excess) + rounding) * (kept & (trial.excess != 0)))
        step = solver.solve(QP(H, np.zeros(n), point.J, lower / unit, upper / unit))
        if step is None or unit * norm_inf(step.d) > norm_inf(d) + 1e-12:
            break
        trial = problem.locate(trial.x + unit * step.d)
    return trial


def rounding_margins(problem: Problem, point: Point) -> Array:
    """For each row, how far inside its limit a step must aim for rounding to leave it inside."""
    margins = np.zeros(problem.n + problem.m)
    margins[problem.n :] = 8 * EPS * (np.abs(point.c) + row_maxima(point.J) * max(1.0, norm_inf(point.x)))
    return margins


def assess(problem: Problem, point: Point, trial: Point) -> Point:
    """`trial` with its objective, unless its violation alone rules it out: far from feasible, f may fall without end."""
    return problem.complete(trial) if trial.v <= min(problem.ceiling, WILDEST * max(point.v, 1.0)) else trial


def backtrack(
    problem: Problem, solver: QPSolver, qp: QP, point: Point, step: Step, penalty: float, predicted: float, share: float
) -> tuple[Point, float] | None:
    """The first point along the step that earns `share` of the `predicted` decrease, and its step length.

    When curved rows spoil the full step, the search follows the arc through its second-order correction.
    """
    d, bend = land(point, step) if problem.model.has_bounds else step.d, None
    length, shortest = length_range(problem, point, d)
    merit = point.f + penalty * point.v + merit_error(problem, point, penalty)
    corrections, uncorrected = CORRECTIONS if length == 1 and problem.model.functions else 0, inf
    while length >= shortest:
        move = d if length == 1 else length * d
        trial = locate_inside(problem, solver, point, move if bend is None else move + length**2 * bend)
        if trial.key == point.key:
            return None
        may_correct = corrections and step.violation + 1e-12 < trial.v < 0.5 * uncorrected
        is_skipped = may_correct and _foretells_refusal(qp, point, trial, step, penalty)
        change = inf if is_skipped else assess(problem, point, trial).f + penalty * trial.v - merit
        if change <= -share * length * predicted and problem.differentiate(trial):
            return trial, length
        if may_correct and (corrected := correction(solver, qp, point, trial, step.multipliers)) is not None:
            bend, corrections, uncorrected = corrected.d - d, corrections - 1, trial.v
        else:
            length, corrections = length if is_skipped else shorter(length, predicted, change), 0
    return None


def _foretells_refusal(qp: QP, point: Point, trial: Point, step: Step, penalty: float) -> bool:
    """Whether the rows alone show that the merit will rise, so that the objective need not be called."""
    if trial.v < 0.5 * point.v:
        return False
    d = step.d
    lagrangian = point.g.dot(d) + 0.5 * d.dot(qp.H.dot(d))
    return lagrangian - step.y.dot(trial.c - point.c - point.J.dot(d)) + penalty * (trial.v - point.v) > 0


def shorter(length: float, slope: float, change: float) -> float:
    """The next length: the minimiser of the parabola that falls at `slope` and shows `change` at `length`."""
    excess = change + slope * length
    if not isfinite(change) or excess <= 0:
        return 0.3 * length
    return length * min(0.5, max(0.1, 0.5 * slope * length / excess))
