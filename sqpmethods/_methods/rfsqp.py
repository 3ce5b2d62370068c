"""RFSQP, feasible SQP with one tilted QP an iteration: Lawrence and Tits, SIAM Journal on Optimization 11 (2001).

This is the version of the paper's Section 4. Every inequality is a kept row, so the problem layer refuses
to call the objective outside them, in differences as well.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from math import inf

import numpy as np

from .._arrays import Array, inner, norm_inf, row_maxima
from .._problem.problem import Point, Problem
from .._steps.hessians import HessianModel, hessian_model
from .._steps.line_search import (
    assess, correction, land, length_range, locate_inside, merit_error, rounding_margins, shorter,
)  # fmt: skip
from .._steps.penalty import WILD, feasibility_step, relaxed, unpriced
from .._steps.protocol import NO_DESCENT, NO_INTERIOR, NO_STEP, Halt, Iterate, Iterates, Memory, constant
from .._steps.residuals import NEARLY_FEASIBLE, is_least_violation, reachable_limits
from .._subproblems.qp import QP, Step
from .._subproblems.solver import QPSolver
from .._steps.quasi_newton import T

SUMMARY = """Minimise by RFSQP, an SQP method whose iterates all satisfy the inequalities.

    The objective is never called where an inequality or a bound is violated, so it need not be defined there
    (Lawrence and Tits, SIAM J. Optim. 11, 2001)."""
COLUMNS = ("phase", "tilt")
KEEPS_FEASIBLE = True


@dataclass(frozen=True)
class Constants:
    alpha: float = constant(T.get("alpha", 0.1), "α", "Step 2", "share of the predicted decrease that a trial must earn", high=0.5)
    beta: float = constant(0.5, "β", "Step 2", "factor by which the arc search backs off", high=1)
    tau: float = constant(2.5, "τ", "QPᶜ", "power of the step's length by which the correction aims inside", 2, 3)
    epsilon_l: float = constant(T.get("el", 1e-2), "ε_ℓ", "Step 3", "length of step below which the tilts shrink")
    c_min: float = constant(1e-3, "C_min", "Step 3", "least factor of a tilt")
    c_max: float = constant(1e3, "C_max", "Step 3", "greatest factor of a tilt")
    delta_c: float = constant(2.0, "δ_c", "Section 4", "by which such a factor changes", low=1)
    d_max: float = constant(10.0, "D", "Step 3", "longest least-squares estimate to trust, relative to ε_ℓ")


def iterate(problem: Problem, solver: QPSolver, point: Point, memory: Memory, constants: Constants) -> Iterates:
    """Algorithm RFSQP, with a step of the first phase wherever it has none to offer."""
    hessian, feasibility, n = memory.hessian, None, problem.n
    tilted = problem.model.is_nonlinear() & (~problem.model.equal)[n:]
    factors, size, penalty = tilted.astype(float), constants.epsilon_l**2, memory.penalty or 0.0
    while True:
        found, step = None, None
        if problem.admits(point):
            qp, step = _tilted_step(problem, solver, point, hessian, factors * size, penalty)  # Step 1(i)
        if step is not None:
            yield Iterate(point, step, (2, size * norm_inf(factors)))
            memory.penalty = penalty = _equality_penalty(problem, memory, point, step, penalty)
            bend = _maratos_correction(problem, solver, qp, point, step, tilted, constants)  # Step 1(ii)
            found = _arc_search(problem, solver, point, step, bend, penalty, constants)  # Step 2
        if found is not None and step is not None:
            trial, length, blocking = found
            hessian.update(point, trial, step, length)  # Step 3(ii)
            if tilted.any():  # Step 3(iii)
                factors = tilted * _next_factors(factors, length, blocking, constants)
                size = _next_size(solver, hessian, trial, step, constants)
            point = trial
            if length > T.get("rdoubt", 0.01) or point.v <= NEARLY_FEASIBLE:
                continue
        if point.v <= NEARLY_FEASIBLE and problem.admits(point):
            return Halt(point, _why_stuck(problem, solver, point, NO_STEP if step is None else NO_DESCENT))
        feasibility = feasibility or hessian_model(problem, solver, weight=0.0)
        outcome = yield from _first_phase(problem, solver, point, feasibility, is_new=found is not None or step is None)
        if isinstance(outcome, Halt):
            return outcome
        point = outcome


def _inward(problem: Problem, qp: QP, margins: Array) -> QP:
    """`qp` with the limits of the inequalities moved inside, though never past one another."""
    if problem.kept is None:
        return qp
    margins = np.minimum(margins, 0.25 * (problem.upper - problem.lower))
    return QP(qp.H, qp.g, qp.J, qp.lower + margins, qp.upper - margins, qp.weights)


def _tilted_step(
    problem: Problem, solver: QPSolver, point: Point, hessian: HessianModel, tilts: Array, penalty: float
) -> tuple[QP, Step | None]:
    """The QP of Section 4, with γ at its optimal value: the predicted change of the merit, g @ d - penalty * v."""
    n, guess = problem.n, hessian.multipliers
    qp, step = QP(hessian.convex(point), point.g, point.J, point.lower, point.upper), None
    if problem.kept is not None:
        margins = rounding_margins(problem, point)
        margins[n:] += tilts * penalty * point.v
        inner = _inward(problem, qp, margins)
        if np.count_nonzero(tilts):
            tilts = np.copysign(tilts, -point.lower[n:] - point.upper[n:])  # away from the nearer limit
            step = solver.solve_tilted(inner, tilts, guess)
            if step is not None and (mu := 1 - float(step.y.dot(tilts))) > 0.1:  # (2.3)
                step.multipliers /= mu
        else:
            step = solver.solve(inner, guess)
    step = step or solver.solve(qp, guess)
    if step is None and point.v <= NEARLY_FEASIBLE:
        step = solver.solve(qp := QP(qp.H, qp.g, qp.J, *reachable_limits(point)), guess)
    is_wild = step is not None and point.v > NEARLY_FEASIBLE and step.length > WILD * point.size
    return qp, None if is_wild else step


def _equality_penalty(problem: Problem, memory: Memory, point: Point, step: Step, penalty: float) -> float:
    """Ours: the weight of the equalities' violation in the merit function, above their multipliers."""
    needed = 2 * norm_inf(step.y if problem.kept is None else step.y[~problem.kept])
    if point.v:
        needed = max(needed, 1e-8, 2 * float(point.g.dot(step.d)) / point.v * (point.v > NEARLY_FEASIBLE))
    return needed if needed > penalty else relaxed(memory, penalty, needed)


def _maratos_correction(
    problem: Problem, solver: QPSolver, qp: QP, point: Point, step: Step, tilted: Array, constants: Constants
) -> Array | None:
    """QPᶜ: from the constraints' values at x + d, a bend that ends a little inside the curved ones."""
    d = land(problem, point, step)
    if not problem.model.functions or length_range(problem, point, step.length)[0] < 1:
        return None
    trial = problem.locate(point.x + d)
    if trial.v == inf or (not trial.v and not np.count_nonzero(step.y[tilted])):
        return None
    reach = point.size
    length = norm_inf(d) / reach
    margins = rounding_margins(problem, point)
    inward = tilted * (reach * min(1e-2 * length, length**constants.tau)) * row_maxima(point.J)
    cost, gain = inner(np.abs(step.y), inward), max(0.0, -inner(point.g, d))
    margins[problem.n :] += inward if cost <= 0.1 * gain else inward * (0.1 * gain / cost)  # Ours: at a bounded cost.
    corrected = correction(solver, _inward(problem, qp, margins), point, trial, step.multipliers)
    return None if corrected is None else land(problem, point, corrected) - d


def _arc_search(
    problem: Problem, solver: QPSolver, point: Point, step: Step, bend: Array | None, penalty: float, constants: Constants
) -> tuple[Point, float, Array] | None:
    """The first point of the arc that is feasible and lower, its length, and the rows that shortened it."""
    d, blocking = step.d, np.zeros(problem.m, dtype=bool)
    predicted = max(0.0, penalty * point.v - float(point.g.dot(d)))
    length, shortest = length_range(problem, point, step.length)
    # From a feasible point the objective must fall: not even rounding may let it rise.
    must_fall = point.v <= 1e-12 and not (problem.model.is_nonlinear() & (problem.model.equal)[problem.n :]).any()
    level = point.f + penalty * point.v + merit_error(problem, point, penalty)
    while length >= shortest:
        move = length * d if bend is None else length * d + length**2 * bend
        trial = problem.locate(point.x + move)
        if not problem.admits(trial):  # the constraints come first, and the objective only if they hold
            blocking |= trial.excess[problem.n :] != 0
            trial = locate_inside(problem, solver, point, move)
        if trial.key == point.key:
            return None
        change = assess(problem, point, trial).f + penalty * trial.v - level
        if change <= -constants.alpha * length * predicted and not (must_fall and trial.f > point.f) and problem.differentiate(trial):
            return trial, length, blocking
        length = min(constants.beta * length, shorter(length, predicted, change)) if change < inf else constants.beta * length
    return None


def _next_factors(factors: Array, length: float, blocking: Array, constants: Constants) -> Array:
    """Section 4: more tilt for the rows that blocked the step, and less for all if only the objective did."""
    if length == 1:
        return factors
    if not blocking.any():
        return np.maximum(factors / constants.delta_c, constants.c_min)
    return np.where(blocking, np.minimum(factors * constants.delta_c, constants.c_max), factors)


def _next_size(solver: QPSolver, hessian: HessianModel, point: Point, step: Step, constants: Constants) -> float:
    """η / C: near a solution, the squared length of the least-squares estimate LSᴱ of the next step."""
    length = float(np.linalg.norm(step.d))
    if length >= constants.epsilon_l:
        return constants.epsilon_l**2
    estimate = solver.solve_on(QP(hessian.convex(point), point.g, point.J, point.lower, point.upper), step.multipliers)
    if estimate is not None and not np.any((estimate.multipliers * step.multipliers < 0) & (point.lower < point.upper)):
        estimated = float(np.linalg.norm(estimate.d))
        if estimated <= constants.d_max * constants.epsilon_l:
            return estimated**2
    return length**2


def _why_stuck(problem: Problem, solver: QPSolver, point: Point, reason: str) -> str:
    if problem.kept is None:
        return reason
    qp = QP(HessianModel(problem).convex(point), point.g, point.J, *reachable_limits(point))
    return NO_INTERIOR if solver.solve(_inward(problem, qp, 1e6 * rounding_margins(problem, point))) is None else reason


def _first_phase(problem: Problem, solver: QPSolver, point: Point, hessian: HessianModel, is_new: bool) -> Generator[Iterate, None, Point | Halt]:
    """Ours: one SQP step on the 1-norm of the violation, which needs no objective. Returns the point or a halt."""
    qp, step = feasibility_step(problem, solver, point, hessian)
    if step is None:
        return Halt(point, NO_STEP)
    if is_least_violation(problem, point, step.y):
        return Halt(point, certificate=step.y)
    if is_new:
        yield Iterate(point, unpriced(step), (1, None), may_stop=False)
    d, bend, gain = land(problem, point, step), None, point.v - step.violation
    length, shortest = length_range(problem, point, step.length)
    may_correct, was_inside = length == 1 and bool(problem.model.functions), problem.admits(point)
    while length >= shortest:
        move = length * d if bend is None else length * d + length**2 * bend
        trial = locate_inside(problem, solver, point, move) if was_inside or not step.violation else problem.locate(point.x + move)
        is_inside = problem.admits(trial)
        lower = trial.v <= point.v - 1e-4 * length * gain + 1e-15 * point.v and (is_inside or not was_inside)
        if lower and trial.key != point.key and (problem.complete(trial).f < inf or not is_inside) and problem.differentiate(trial):
            hessian.update(point, trial, step, length)
            return trial
        if may_correct and trial.v < inf and (corrected := correction(solver, qp, point, trial, step.multipliers)):
            bend = corrected.d - d
        else:
            length = shorter(length, gain, trial.v - point.v)
        may_correct = False
    return Halt(point, NO_DESCENT if point.v > NEARLY_FEASIBLE else _why_stuck(problem, solver, point, NO_DESCENT))
