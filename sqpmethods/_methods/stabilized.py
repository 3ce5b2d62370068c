"""Stabilized SQP: Gill, Kungurtsev and Robinson, IMA Journal of Numerical Analysis 37 (2017).

Equation numbers are the paper's. Its multipliers have the opposite sign.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from .._hessian.convexify import least_curvature
from .._linalg.arrays import EPS, Array, inner, norm_1, norm_inf, transposed_product
from .._linalg.sparse_plus_low_rank import Hessian, magnitude
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import INFEASIBILITY_TOLERANCE, NEGLIGIBLE_INFEASIBILITY, is_least_violation
from .._sqp.line_search import (
    MAX_RELATIVE_STEP,
    evaluate_trial,
    merit_error,
    second_order_correction,
    snap_to_bounds,
    step_length_range,
)
from .._sqp.parameters import PaperConstants, constant
from .._sqp.projection import locate_keeping_feasible
from .._sqp.protocol import ExitReason, Iterate, Iterates, MethodExit, MethodState
from .stabilized_merit import Merit

SUMMARY = """Minimise by stabilized SQP, on a primal-dual augmented Lagrangian.

    Suited to dependent and surplus constraints. With Hessians it ends at second-order points (Gill, Kungurtsev
    and Robinson, IMA J. Numer. Anal. 37, 2017)."""
COLUMNS = ("mu", "kind")

TINY, UNMOVED = 1e-8, 1e-4  # a μᴿ that seldom moves the step, and a share of the step by which it may unnoticed
CANCELLING = 30.0  # the rows' pulls, over what is left of their sum, past which they count as dependent
MOST_GIVEN_UP = 0.1  # of a step's gain in feasibility, for a larger μᴿ that stops them from cancelling
HELD_BACK = 0.25  # a full step that μᴿ leaves with this share of the violation shows μᴿ to be too large
LINEAR = (0.16, 0.38)  # Newton's step on t ** k = 0 leaves from 1 / 4 to 1 / e of the violation
DOMINANCE = 100.0  # μᴿ over the value at which it would begin to act on a row whose gradient vanishes
LEEWAY = 100.0  # of the bound on φ_V over φ_V itself; with more, dozens of iterates that gain nothing count as progress
LEAST_TAU = 1e-2  # of (2.17), which rounding would defeat as τ goes to zero
PATIENCE = 10  # iterations at a least violation, in which rows that are not in conflict may still be met
FLAT = 1e-13  # negative curvature, relative to the stiffest, that may be only rounding
EVIDENT = 1e-6  # and that is more than the errors of a point near a solution would cause
ESCAPE = 0.1  # the least length of a step along negative curvature, relative to the variables' sizes


class Constants(PaperConstants):
    initial_regularization: float = constant(1e-10, "μᴿ₀", "(2.15)", "first regularisation")
    min_regularization: float = constant(1e-20, "μᴿ_min", "(2.19)", "least regularisation")
    initial_mu: float = constant(1.0, "μ₀", "(2.27)", "first penalty parameter of the line search")
    y_max: float = constant(1e12, "y_max", "(2.18)", "bound on the multiplier estimate")
    phi_max: float = constant(1e3, "φ_max", "(2.14)", "first bound on the two measures of progress")
    beta: float = constant(1e-5, "β", "(2.14)", "weight of the lesser measure in each", high=1)
    epsilon_a: float = constant(1e-6, "ε_a", "(2.1)", "greatest distance at which a limit is ε-active", high=1)
    gamma: float = constant(0.75, "γ", "(2.15)", "power of the residual that bounds ε and μᴿ", high=1)
    lambda_: float = constant(0.2, "λ", "(2.22)", "power of the residual that bounds a wrong sign", high=1)
    gamma_s: float = constant(1e-3, "γ_S", "(2.27)", "share of the predicted decrease that a trial must earn", high=0.5)
    initial_tau: float = constant(0.1, "τ₀", "(2.17)", "first tolerance of an M-iterate")


class _Move(NamedTuple):
    """A primal-dual direction, and the model's curvature along it where that is negative."""

    p: Array
    y: Array  # at its end
    curvature: float = 0.0


def iterate(
    problem: ScaledProblem, solver: QPSolver, point: Point, method_state: MethodState, constants: Constants
) -> Iterates:
    """Algorithm 5."""
    hessian = method_state.hessian
    y = np.zeros(problem.m) if hessian.multipliers is None else hessian.multipliers[problem.n :]
    regularization = method_state.numbers.get("regularization", constants.initial_regularization)
    merit = Merit(y, regularization, has_slacks=not problem.all_equal)
    marks, rate = _Marks(constants.phi_max, constants.phi_max, constants.initial_tau), _Rate()
    mu, patience = method_state.numbers.get("mu", constants.initial_mu), PATIENCE
    while True:
        residual = _residual(point, y)  # (1.2)
        r, saddle, step = sqrt(inner(residual, residual)), None, None
        if hessian.is_exact:  # Step 1
            H, active = hessian.exact(point, y), _epsilon_active(point, y, r, merit.mu, constants)
            saddle = _Saddle.find(solver, point, H, active, merit.mu)  # Algorithm 1
        xi = saddle.xi if saddle else 0.0
        kind = _update_parameters(merit, marks, point, y, residual, r, xi, constants)  # Step 2
        rate.stabilise(merit, r, has_progressed=kind in "VO")  # Ours.
        infeasible = None if kind == "V" else _infeasibility(problem, point)  # (2.33)
        if infeasible and (not _has_stragglers(point) or (patience := patience - 1) < 0):
            return infeasible
        if hessian.is_exact and saddle is None and kind in "VO":  # Step 3, Algorithm 2
            qp = merit.subproblem(point, H)
            step = _local_step(solver, qp, active, r**constants.lambda_)
        if step is None or merit.slope(point, y, step.d, step.y - y) >= 0:
            B, ceiling = hessian.for_subproblem(point, y), min(1.0, r) if kind in "VO" else 0.0
            qp, step = _global_step(problem, solver, point, B, hessian.multipliers, merit, ceiling)  # (2.6)
            if step is None:
                return infeasible or MethodExit(point, ExitReason.QP_FAILED)
        method_state.numbers.update(regularization=merit.mu, mu=mu)
        yield Iterate(point, step, (merit.mu, kind), may_stop=saddle is None)  # (2.30)

        move = _Move(snap_to_bounds(problem, point, step), step.y)
        fades = saddle is not None and saddle.fades(merit.mu, constants)  # (2.28)
        if saddle is not None and not fades and saddle.outlasts(point, step):
            move = saddle.added_to(move, point, y, merit)  # Step 4, Algorithm 3
        found = _flexible_search(problem, solver, qp, point, y, step, move, merit, mu, constants)  # Step 5
        if found is None:
            if fades:  # α = 0, and the next estimate of the curvature has the new μᴿ
                continue
            return infeasible or MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
        trial, new_y, length, mu = found
        hessian.update(point, trial, step, length)
        rate.follow(merit, point, trial, step, y, length, constants)  # Ours.
        point, y = trial, new_y


def _residual(point: Point, y: Array) -> Array:
    """Its first n entries are the projected gradient, and the others violation and complementarity."""
    change = np.concatenate((-(point.g + transposed_product(point.J, y)), y)) if y.size else -point.g
    return np.minimum(np.maximum(change, point.lower), point.upper)


def _epsilon_active(point: Point, y: Array, r: float, mu: float, constants: Constants) -> Array:
    """(2.1): -1 or 1 for each limit within ε of its lower or upper end. A row with a multiplier has its slack there."""
    epsilon = min(constants.epsilon_a, max(mu, r**constants.gamma))
    active = np.where(point.upper <= epsilon, 1.0, np.where(point.lower >= -epsilon, -1.0, 0.0))
    np.copyto(active[point.x.size :], np.sign(y), where=y != 0)
    return active


def _infeasibility(problem: ScaledProblem, point: Point) -> MethodExit | None:
    """The halt at a point that meets (2.32), with the multipliers of (2.31) scaled to a largest entry of one."""
    if point.v <= NEGLIGIBLE_INFEASIBILITY:
        return None
    excess = point.signed_violation[problem.n :]
    weights = excess / norm_inf(excess)
    return (
        MethodExit(point, certificate=weights, norm=2) if is_least_violation(problem, point, weights, norm=2) else None
    )


def _has_stragglers(point: Point) -> bool:
    """Whether some rows are violated too little for (2.32) to tell if they are in conflict, or only not yet met."""
    excess = np.abs(point.signed_violation)
    return bool(
        np.count_nonzero(
            (excess > NEGLIGIBLE_INFEASIBILITY * point.v) & (excess < sqrt(INFEASIBILITY_TOLERANCE) * point.v)
        )
    )


# Section 2.2: the multiplier estimate and the regularisation


@dataclass(eq=False, repr=False)
class _Marks:
    """What an iterate must beat to be of kind V, O or M."""

    v: float
    o: float
    tau: float


def _update_parameters(
    merit: Merit, marks: _Marks, point: Point, y: Array, residual: Array, r: float, xi: float, constants: Constants
) -> str:
    """Returns the kind of the iterate."""
    eta, omega = 0.0, max(r, xi)  # (2.13)
    if point.v:
        optimality = residual + (excess := point.signed_violation)
        eta, omega = sqrt(inner(excess, excess)), max(sqrt(inner(optimality, optimality)), xi)
    phi_v, phi_o = eta + constants.beta * omega, constants.beta * eta + omega
    is_v, is_o = phi_v <= 0.5 * marks.v, phi_o <= 0.5 * marks.o  # (2.14)
    target = max(r, xi) ** constants.gamma or 0.5 * merit.mu
    if is_v or is_o:
        if is_v:
            marks.v = min(0.5 * marks.v, LEEWAY * phi_v if eta else inf)
        if is_o:
            marks.o *= 0.5
        kind, merit.estimate, mu = "V" if is_v else "O", y, min(merit.mu, target)  # (2.15)
    elif _is_merit_minimiser(merit, point, y, xi, marks.tau):  # (2.17)
        kind, mu = "M", min(0.1 * merit.mu, target)  # (2.19)
        merit.estimate = np.clip(y, -constants.y_max, constants.y_max)  # (2.18)
    else:
        return "F"
    merit.mu, marks.tau = max(mu, constants.min_regularization), max(0.5 * marks.tau, LEAST_TAU)
    return kind


def _is_merit_minimiser(merit: Merit, point: Point, y: Array, xi: float, tau: float) -> bool:
    """(2.17), relative to the multipliers, which grow like 1 / μᴿ where the constraints conflict."""
    n, (by_x, by_y) = point.x.size, merit.gradient(point, y)
    size = max(1.0, norm_inf(y))
    # Past this the objective is already negligible, and a smaller μᴿ would only outrun the model of the Hessian.
    pull = min(size, max(1.0, point.gradient_norm / INFEASIBILITY_TOLERANCE))
    projected = np.minimum(np.maximum(-by_x / pull, point.lower[:n]), point.upper[:n])
    return max(norm_inf(projected), norm_inf(by_y) / (merit.mu * size), xi / size) <= tau


class _Rate:
    """Ours: fits μᴿ to how fast full steps remove the violation.

    A tiny μᴿ gives plain SQP. Where a row's gradient vanishes at the solution, that only halves the error in x and in y
    at each step. The residual then goes with the error's square, so μᴿ follows the step instead.
    """

    def __init__(self) -> None:
        self.streak = 0  # of full steps that converged linearly
        self.step = self.dual_step = self.r = 0.0  # the last ones
        self.factor = 0.0  # μᴿ over the last step, while it follows that
        self.former_mu = inf

    def stabilise(self, merit: Merit, r: float, has_progressed: bool) -> None:
        if self.factor and has_progressed and self.step and r <= self.r:
            merit.mu = self.factor * self.step
        elif self.factor:  # so the run was only far from a regular solution
            merit.mu, self.factor, self.streak = min(merit.mu, self.former_mu), 0.0, 0
        self.r = r

    def follow(
        self, merit: Merit, point: Point, trial: Point, step: Step, y: Array, length: float, constants: Constants
    ) -> None:
        self.step = step.norm if length == 1 else 0.0
        if self.factor:
            return
        if not self.step or point.v <= NEGLIGIBLE_INFEASIBILITY or trial.v < LINEAR[0] * point.v:
            self.streak = 0
            return
        missed, dual_step = norm_1(merit.misses(step)), norm_inf(step.y - y)
        if min(missed, trial.v) > HELD_BACK * point.v and merit.estimate is y:
            merit.mu = max(0.1 * merit.mu, min(merit.mu, constants.initial_regularization))
        is_linear = trial.v < LINEAR[1] * point.v and missed < 0.1 * trial.v
        if is_linear and self.streak and 0 < dual_step <= self.dual_step:
            self.factor, self.former_mu, self.r = DOMINANCE * trial.v / dual_step / self.step, merit.mu, inf
        self.streak, self.dual_step = (self.streak + 1) * is_linear, dual_step


# Section 2.3: the directions


def _local_step(solver: QPSolver, qp: QP, active: Array, tolerance: float) -> Step | None:
    """(2.20): the minimiser on the ε-active set, if it is feasible and its signs are nearly right, (2.22)."""
    if (step := solver.solve_on(qp, active)) is None or step.norm > MAX_RELATIVE_STEP:
        return None
    values = np.append(step.d, qp.J.dot(step.d))
    outside = (active == 0) & ((values < qp.lower) | (values > qp.upper))
    wrong = np.where(qp.lower < qp.upper, np.minimum(active * step.multipliers, 0.0), 0.0)
    # Ours: a wrong sign must also be small beside the step, or the step would stop at a point that is no solution.
    if outside.any() or norm_inf(wrong) > min(tolerance, 0.1 * norm_inf(qp.H.dot(step.d))):
        return None
    step.multipliers[wrong < 0] = 0.0
    return step


def _global_step(
    problem: ScaledProblem,
    solver: QPSolver,
    point: Point,
    H: Hessian,
    guess: Array | None,
    merit: Merit,
    ceiling: float,
) -> tuple[QP, Step | None]:
    """The convex QP. Ours: μᴿ rises, up to `ceiling`, while the multipliers show the need."""
    if merit.mu <= TINY and ceiling:  # the plain QP is cheaper, and serves if the regularisation would not move it
        step = solver.solve(qp := QP(H, point.g, point.J, point.lower, point.upper), guess)
        if (
            step is not None
            and norm_inf(merit.misses(step)) <= UNMOVED * step.norm
            and not _cancels(problem, point, step)
        ):
            return qp, step
    step = solver.solve(qp := merit.subproblem(point, H), guess)
    if step is None or CANCELLING * merit.mu > ceiling or not _cancels(problem, point, step):
        return qp, step
    violation, left = np.linalg.norm(point.signed_violation), np.linalg.norm(merit.misses(step))
    allowed = min(violation, left + MOST_GIVEN_UP * (violation - left))
    while CANCELLING * merit.mu <= ceiling and _cancels(problem, point, step):
        # An estimate that mostly cancels is of the order of 1 / μᴿ, so it shrinks in step.
        raised = replace(merit, mu=CANCELLING * merit.mu, estimate=merit.estimate / CANCELLING)
        softer = solver.solve(softer_qp := raised.subproblem(point, H), guess)
        if softer is None or np.linalg.norm(raised.misses(softer)) > allowed:
            break
        qp, step, merit.mu, merit.estimate = softer_qp, softer, raised.mu, raised.estimate
    return qp, step


def _cancels(problem: ScaledProblem, point: Point, step: Step) -> bool:
    """Whether the pulls of rows and bounds mostly cancel one another, as when nearly dependent ones disagree."""
    if step.multiplier_norm <= 2 * point.gradient_norm or point.v <= NEGLIGIBLE_INFEASIBILITY or problem.m < 2:
        return False
    if not problem.user.functions:  # linear rows have no errors of linearisation over which to disagree
        return False
    net = norm_inf(transposed_product(point.J, step.y) + step.multipliers[: point.x.size])
    return norm_inf(transposed_product(abs(point.J), np.abs(step.y))) > CANCELLING * net


class _Saddle(NamedTuple):
    """Algorithm 1: the curvature -ξ of the model along the unit vector u, for the μᴿ of the last iteration."""

    xi: float
    u: Array
    misses: Array  # J u on the ε-active rows, which is -μᴿ w
    slack_changes: Array  # J u on the others
    mu: float
    stiffest: float

    @staticmethod
    def find(solver: QPSolver, point: Point, H: Hessian, active: Array, mu: float) -> _Saddle | None:
        xi, u = least_curvature(H, point.J, active != 0, mu, solver.kkt(H))
        if u is None or xi <= FLAT * (stiffest := magnitude(H)):
            return None
        if (
            0.5 * xi <= INFEASIBILITY_TOLERANCE * point.gradient_norm * norm_inf(u / point.typical_x) ** 2
        ):  # too little to gain within the sizes
            return None
        Ju, is_held = point.J.dot(u), active[u.size :] != 0
        Ju[np.abs(Ju) <= 100 * EPS * abs(point.J).dot(np.abs(u))] = 0.0  # rounding, which 1 / μᴿ would magnify
        return _Saddle(xi, u, Ju * is_held, Ju * ~is_held, mu, stiffest)

    def fades(self, mu: float, constants: Constants) -> bool:
        """(2.28): whether the rows, made stiffer by a smaller μᴿ, leave next to none of the curvature."""
        return self.xi - self.misses.dot(self.misses) * (1 / mu - 1 / self.mu) <= constants.gamma_s * self.xi

    def outlasts(self, point: Point, step: Step) -> bool:
        """Ours: whether ξ is more than the Hessian's change over the rest of the way could undo."""
        return self.xi > self.stiffest * min(EVIDENT, 10 * step.norm / point.typical_norm)

    def added_to(self, move: _Move, point: Point, y: Array, merit: Merit) -> _Move:
        """(2.23) to (2.25): turned downhill, and made as long as the limits and the descent step allow."""
        w = self.misses / merit.mu
        sign = -1.0 if merit.slope(point, y, self.u, w) > 0 else 1.0
        change, reached = sign * np.append(self.u, self.slack_changes), np.append(move.p, point.J.dot(move.p))
        room = np.where(change > 0, point.upper - reached, point.lower - reached)[change != 0] / change[change != 0]
        longest = max(ESCAPE / norm_inf(self.u / point.typical_x), sqrt(inner(move.p, move.p)))
        length = max(0.0, min(longest, room.min(initial=inf)))
        return _Move(move.p + sign * length * self.u, move.y + sign * length * w, -self.xi * length**2)


# Section 2.4


def _flexible_search(
    problem: ScaledProblem, solver: QPSolver, qp: QP, point: Point, y: Array, step: Step, move: _Move, merit: Merit,
    mu: float, constants: Constants,
) -> tuple[Point, Array, float, float] | None:  # fmt: skip
    """Algorithm 4: the new x and y, the step length, and the next μ by (2.29)."""
    (p, full_y, curvature), small = move, merit.mu
    mu, levels = max(mu, small), {}
    slope = -abs(inner(step.d, qp.H.dot(step.d)))  # no steeper than (1.9) would give
    error = merit_error(problem, point, step.multiplier_norm + point.v / small)
    (length, shortest), bend = step_length_range(problem, point, p, 0.0 if curvature else step.norm), None
    may_correct = length == 1 and bool(problem.user.functions)
    while length >= shortest:
        d, new_y = (p, full_y) if length == 1 else (length * p, y + length * (full_y - y))
        trial = locate_keeping_feasible(problem, solver, point, d if bend is None else d + length**2 * bend)
        if trial.key == point.key:
            return (point, new_y, 1.0, mu) if length == 1 and norm_1(new_y - y) > 1e-12 * norm_1(y) else None
        needed = constants.gamma_s * (length * slope + 0.5 * length**2 * curvature)  # (2.26)
        for each in (mu, small) if evaluate_trial(problem, point, trial).f < inf else ():  # (2.27)
            if each not in levels:
                levels[each] = merit.value(point, y, each) + error
            if merit.value(trial, new_y, each) <= levels[each] + needed and problem.differentiate(trial):
                return trial, new_y, length, mu if each == mu else max(0.5 * mu, small)
        if (
            may_correct
            and trial.v < inf
            and (corrected := second_order_correction(solver, qp, point, trial, step.multipliers))
        ):
            bend = corrected.d - step.d  # Ours: a second-order correction.
        else:
            length *= 0.5
        may_correct = False
    return None
