"""RFSQP, feasible SQP with one tilted QP an iteration: Lawrence and Tits, SIAM Journal on Optimization 11 (2001).

This is the version of the paper's Section 4. Every inequality is a kept row, so the problem layer refuses
to call the objective outside them, in differences as well.
"""

from __future__ import annotations

from collections.abc import Generator
from math import inf, sqrt

import numpy as np

from .._hessian.exact import hessian_model
from .._hessian.quasi_newton import HessianModel
from .._linalg.arrays import EPS, Array, inner, norm_inf, row_maxima
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import Problem
from .._sqp.kkt_error import NEARLY_FEASIBLE, is_least_violation, reachable_limits
from .._sqp.line_search import assess, correction, land, length_range, merit_error, shorter
from .._sqp.parameters import PaperConstants, constant
from .._sqp.penalty import feasibility_step, relaxed, step_past_rounding, unpriced
from .._sqp.projection import locate_inside, pulled_inside, rounding_margins
from .._sqp.protocol import NO_DESCENT, NO_INTERIOR, NO_STEP, Halt, Iterate, Iterates, Memory

SUMMARY = """Minimise by RFSQP, an SQP method whose iterates all satisfy the inequalities.

    The objective is never called where an inequality or a bound is violated, so it need not be defined there
    (Lawrence and Tits, SIAM J. Optim. 11, 2001)."""
COLUMNS = ("phase", "tilt")
KEEPS_FEASIBLE = True

JAMMED = 1e-2  # a step towards the equalities that is cut to this share is followed by one of the first phase
TELLING = 1e-3  # a step, relative to the size of x, that is too long for a row's curvature to hide in its errors
LEAST_OBJECTIVE = 0.1  # the objective's multiplier in (2.3), below which the tilts alone hold the step back
LEAST_PENALTY = 1e-8  # so that the violation must fall even where the objective is flat
UNBENT = 1e-5  # a step so short that the margin of its correction would be lost in rounding
MOST_COST = 0.1  # of the step's gain, that the correction's margin, or the equalities that it still misses, may cost
ARMIJO = 1e-4  # the share of the predicted gain in feasibility that a step of the first phase must earn


class Constants(PaperConstants):
    alpha: float = constant(0.1, "α", "Step 2", "share of the predicted decrease that a trial must earn", high=0.5)
    beta: float = constant(0.5, "β", "Step 2", "factor by which the arc search backs off", high=1)
    tau: float = constant(2.5, "τ", "QPᶜ", "power of the step's length by which the correction aims inside", 2, 3)
    epsilon_l: float = constant(1e-2, "ε_ℓ", "Step 3", "length of step below which the tilts shrink")
    c_min: float = constant(1e-3, "C_min", "Step 3", "least factor of a tilt")
    c_max: float = constant(1e3, "C_max", "Step 3", "greatest factor of a tilt")
    delta_c: float = constant(2.0, "δ_c", "Section 4", "by which such a factor changes", low=1)
    d_max: float = constant(10.0, "D", "Step 3", "longest least-squares estimate to trust, relative to ε_ℓ")


def iterate(problem: Problem, solver: QPSolver, point: Point, memory: Memory, constants: Constants) -> Iterates:
    """Algorithm RFSQP, with a step of the first phase wherever it has none to offer."""
    hessian, feasibility = memory.hessian, None
    tilts, penalty = _Tilts(problem, constants), memory.penalty or 0.0
    while True:
        found, step = None, None
        if problem.admits(point):
            room = _Room(problem, point)
            qp, step = _tilted_step(solver, point, hessian, room, tilts, penalty)  # Step 1(i)
        if step is not None:
            yield Iterate(point, step, (2, tilts.greatest()))
            memory.penalty = penalty = _equality_penalty(problem, memory, point, step, penalty)
            d = land(problem, point, step)
            full, bend = _maratos_correction(problem, solver, qp, point, step, d, room, tilts, constants)  # Step 1(ii)
            found = _arc_search(problem, solver, point, d, bend, full, penalty, constants)  # Step 2
        if found is not None and step is not None:
            trial, length, blocking = found
            hessian.update(point, trial, step, length)  # Step 3(ii)
            tilts.update(solver, hessian, trial, step, length, blocking)  # Step 3(iii)
            point = trial
            if length > JAMMED or point.v <= NEARLY_FEASIBLE:
                continue
        if point.v <= NEARLY_FEASIBLE and problem.admits(point):
            return Halt(point, _why_stuck(problem, solver, point, NO_STEP if step is None else NO_DESCENT))
        feasibility = feasibility or hessian_model(problem, solver, weight=0.0)
        outcome = yield from _first_phase(problem, solver, point, feasibility, is_new=found is not None or step is None)
        if isinstance(outcome, Halt):
            return outcome
        point = outcome


class _Tilts:
    """Section 4: each row's tilt is its factor C times `size`. Ours: a row that acts linearly needs none."""

    def __init__(self, problem: Problem, constants: Constants) -> None:
        self.constants, self.equal = constants, problem.equal
        self.nonlinear = self.curved = problem.model.is_nonlinear() & (False if problem.kept is None else problem.kept)
        self.count = np.count_nonzero(self.curved)
        self.is_sure = not self.count  # that every row which may be curved is so
        self.factors, self.size = np.ones(problem.m), constants.epsilon_l**2

    def greatest(self) -> float:
        return self.size * norm_inf(self.factors) if self.count else 0.0

    def observe(self, point: Point, full: Point, d: Array, room: _Room, error: float) -> None:
        """Notes which rows kept to their linearisation, as far as rounding and the `error` of differences can tell."""
        if (length := norm_inf(d)) > TELLING * point.size and not self.is_sure:
            bends = np.abs(full.c - point.c - point.J.dot(d)) > (10 * error + 1e-11) * length * room.slopes
            self.curved = self.nonlinear & bends
            self.count = np.count_nonzero(self.curved)
            self.is_sure = self.count == np.count_nonzero(self.nonlinear)

    def update(
        self, solver: QPSolver, hessian: HessianModel, point: Point, step: Step, length: float, blocking: Array | None
    ) -> None:
        """More tilt for the rows that blocked the step, and less for all if only the objective did."""
        constants = self.constants
        if length < 1 and blocking is None:
            self.factors = np.maximum(self.factors / constants.delta_c, constants.c_min)
        elif length < 1 and blocking is not None:
            self.factors = np.minimum(np.where(blocking, constants.delta_c, 1.0) * self.factors, constants.c_max)
        if self.count:
            self.size = self._estimate(solver, hessian, point, step) ** 2

    def _estimate(self, solver: QPSolver, hessian: HessianModel, point: Point, step: Step) -> float:
        """Near a solution, the length of LSᴱ: the next step on the limits that held the last one."""
        constants, held = self.constants, step.multipliers
        length = sqrt(inner(step.d, step.d))
        if length >= constants.epsilon_l:
            return constants.epsilon_l
        estimate = solver.solve_on(QP(hessian.convex(point), point.g, point.J, point.lower, point.upper), held)
        if estimate is None or np.count_nonzero((estimate.multipliers * held < 0) > self.equal):  # λᴱ ≥ 0
            return length
        estimated = sqrt(inner(estimate.d, estimate.d))
        return estimated if estimated <= constants.d_max * constants.epsilon_l else length


class _Room:
    """Moves the limits of a QP's inequalities inside: past rounding at least, and never past one another."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        if problem.kept is not None:
            self.slopes = row_maxima(point.J)
            self.rounding = rounding_margins(point, self.slopes)

    def inward(self, qp: QP, extra: Array | None = None) -> QP:
        problem = self.problem
        if problem.kept is None:
            return qp
        margins = np.zeros(qp.lower.size)
        margins[problem.n :] = np.minimum(self.rounding if extra is None else self.rounding + extra, problem.leeway)
        return QP(qp.H, qp.g, qp.J, qp.lower + margins, qp.upper - margins, None, qp.softness)


def _tilted_step(
    solver: QPSolver, point: Point, hessian: HessianModel, room: _Room, tilts: _Tilts, penalty: float
) -> tuple[QP, Step | None]:
    """The QP of Section 4, with γ at its optimal value: the predicted change of the merit, g @ d - penalty * v."""
    n, guess = point.x.size, hessian.multipliers
    qp = QP(hessian.convex(point), point.g, point.J, point.lower, point.upper)
    if tilts.count:
        eta = tilts.curved * tilts.factors * tilts.size
        inner_qp = room.inward(qp, eta * (penalty * point.v) if point.v else None)
        eta = np.copysign(eta, point.lower[n:] + point.upper[n:])
        step = solver.solve_tilted(inner_qp, -eta, guess)  # away from the nearer limit
        if step is not None and (mu := 1 + inner(step.y, eta)) > LEAST_OBJECTIVE:  # (2.3)
            step.multipliers /= mu
        else:  # as where the rows leave no interior
            step = None
    else:
        step = solver.solve(room.inward(qp), guess)
    if step is None and room.problem.kept is not None:
        step = solver.solve(qp, guess)
    if step is None and point.v <= NEARLY_FEASIBLE:
        return step_past_rounding(solver, qp, point)
    return qp, step


def _equality_penalty(problem: Problem, memory: Memory, point: Point, step: Step, penalty: float) -> float:
    """Ours: the weight of the equalities' violation in the merit function, above their multipliers."""
    needed = 1.1 * (step.largest if problem.kept is None else norm_inf(step.y[~problem.kept]))
    if point.v:
        needed = max(needed, LEAST_PENALTY)
    return needed if needed > penalty else relaxed(memory, penalty, needed)


def _maratos_correction(
    problem: Problem, solver: QPSolver, qp: QP, point: Point, step: Step, d: Array, room: _Room, tilts: _Tilts,
    constants: Constants,
) -> tuple[Point | None, Array | None]:  # fmt: skip
    """QPᶜ: the arc's end if it is known, and its bend, which ends a little inside the rows that x + d shows curved."""
    if not problem.model.functions or length_range(problem, point, d, step.length)[0] < 1:
        return None, None
    full, inward = problem.locate(point.x + d), None
    if problem.kept is not None and full.v < inf:
        tilts.observe(point, full, d, room, point.blur)
    is_close = full.v <= 1e-14 + 1e-2 * point.v and not (tilts.count and step.largest and step.length > UNBENT)
    if full.v == inf or (is_close and problem.admits(full)):
        return full, None
    if tilts.count:
        length = step.length / point.size
        inward = tilts.curved * room.slopes * (point.size * min(1e-2 * length, length**constants.tau))
        cost, gain = inner(np.abs(step.y), inward), max(0.0, -inner(point.g, d))
        if cost > MOST_COST * gain:  # Ours.
            inward *= MOST_COST * gain / cost
    corrected = correction(solver, room.inward(qp, inward), point, full, step.multipliers)
    if corrected is None:
        return full, None
    bent = problem.locate(point.x + (moved := land(problem, point, corrected)))
    if problem.admits(bent) and -MOST_COST * inner(point.g, d) < step.largest * bent.v < 0.5 * step.largest * full.v:
        # Ours: equalities that are still missed at a real cost get a second correction.
        again = correction(solver, room.inward(qp, inward), point, bent, step.multipliers) if bent.v > point.v else None
        if again is not None:
            return None, land(problem, point, again) - d
    return bent, moved - d


def _arc_search(
    problem: Problem, solver: QPSolver, point: Point, d: Array, bend: Array | None, full: Point | None, penalty: float,
    constants: Constants,
) -> tuple[Point, float, Array | None] | None:  # fmt: skip
    """The first point of the arc that is feasible and lower, its length, and the rows that shortened it."""
    predicted, blocking = max(0.0, penalty * point.v - inner(point.g, d)), None
    length, shortest = length_range(problem, point, d)
    error = merit_error(problem, point, penalty)
    level = point.f + penalty * point.v + error
    # Past the first halving, a trial is worth its calls only if the gain that it promises would show.
    while length >= shortest and (length > 0.3 or length * predicted > 10 * error):
        move = d if length == 1 else length * d
        move = move if bend is None else move + length**2 * bend
        trial, full = full or problem.locate(point.x + move), None
        if not problem.admits(trial):  # the constraints come first, and the objective only if they hold
            blocking = (trial.excess[problem.n :] != 0) | (False if blocking is None else blocking)
            trial = pulled_inside(problem, solver, point, trial)
        if trial.key == point.key:
            return None
        change = assess(problem, point, trial).f + penalty * trial.v - level
        is_lower = change <= -constants.alpha * length * predicted and not _rises(problem, point, trial)
        if is_lower and problem.differentiate(trial):
            return trial, length, blocking
        length = min(constants.beta * length, shorter(length, predicted, change) if change < inf else inf)
    return None


def _rises(problem: Problem, point: Point, trial: Point) -> bool:
    """Without nonlinear equalities the objective must fall from a feasible point, but for measured noise."""
    if trial.f <= point.f + problem.noise or point.v > 1e-12:
        return False
    return not np.count_nonzero(problem.model.is_nonlinear() & problem.equal[problem.n :])


def _why_stuck(problem: Problem, solver: QPSolver, point: Point, reason: str) -> str:
    if problem.kept is None:
        return reason
    qp = QP(HessianModel(problem).convex(point), point.g, point.J, *reachable_limits(point))
    room = _Room(problem, point)
    return NO_INTERIOR if solver.solve(room.inward(qp, 1e6 * room.rounding)) is None else reason


def _first_phase(
    problem: Problem, solver: QPSolver, point: Point, hessian: HessianModel, is_new: bool
) -> Generator[Iterate, None, Point | Halt]:
    """Ours: one SQP step on the 1-norm of the violation, which needs no objective. Returns the point or a halt."""
    qp, step = feasibility_step(problem, solver, point, hessian)
    if step is None:
        return Halt(point, NO_STEP)
    if is_least_violation(problem, point, step.y):
        return Halt(point, certificate=step.y, is_minimum=hessian.is_convex_at(point, step.multipliers))
    if is_new:
        yield Iterate(point, unpriced(step), (1, None), may_stop=False)
    d, bend, gain = land(problem, point, step), None, point.v - step.violation
    length, shortest = length_range(problem, point, d)
    may_correct, was_inside = length == 1 and bool(problem.model.functions), problem.admits(point)
    aims_inside = was_inside or not step.violation
    while length >= shortest:
        move = length * d if bend is None else length * d + length**2 * bend
        trial = locate_inside(problem, solver, point, move) if aims_inside else problem.locate(point.x + move)
        is_lower = trial.v <= (1 + 4 * EPS) * point.v - ARMIJO * length * gain and trial.key != point.key
        if is_lower and _is_usable(problem, trial, was_inside):
            hessian.update(point, trial, step, length)
            return trial
        if may_correct and trial.v < inf and (corrected := correction(solver, qp, point, trial, step.multipliers)):
            bend = corrected.d - d
        else:
            length = shorter(length, gain, trial.v - point.v)
        may_correct = False
    return Halt(point, NO_DESCENT if point.v > NEARLY_FEASIBLE else _why_stuck(problem, solver, point, NO_DESCENT))


def _is_usable(problem: Problem, trial: Point, was_inside: bool) -> bool:
    """Once inside the inequalities the iterates stay there, and there the objective must be defined."""
    is_allowed = problem.complete(trial).f < inf if problem.admits(trial) else not was_inside
    return is_allowed and problem.differentiate(trial)
