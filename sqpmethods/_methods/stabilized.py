"""Stabilized SQP: Gill, Kungurtsev and Robinson, IMA Journal of Numerical Analysis 37 (2017).

Equation numbers are the paper's. Its multipliers have the opposite sign. Its slacks for inequalities are never
stored: each is taken at its best value, which has a closed form.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from .._arrays import Array, inner, norm_1, norm_inf, transposed_product
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.constants import PaperConstants, constant
from .._steps.convexify import least_curvature
from .._steps.kept_rows import locate_inside
from .._steps.line_search import assess, correction, land, length_range, merit_error
from .._steps.protocol import NO_DESCENT, NO_STEP, Halt, Iterate, Iterates, Memory
from .._steps.residuals import NEARLY_FEASIBLE, is_least_violation
from .._subproblems.qp import QP, Hessian, Step
from .._subproblems.solver import QPSolver
from .._subproblems.sparse_hessian import magnitude

SUMMARY = """Minimise by stabilized SQP, on a primal-dual augmented Lagrangian.

    Suited to dependent and surplus constraints. With Hessians it ends at second-order points (Gill, Kungurtsev
    and Robinson, IMA J. Numer. Anal. 37, 2017)."""
COLUMNS = ("mu", "kind")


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


@dataclass(eq=False, repr=False)
class _Parameters:
    """What Section 2.2 updates: yᴱ, μᴿ, the bounds on φ_V and φ_O, and τ."""

    estimate: Array
    mu: float
    v_bound: float
    o_bound: float
    tau: float
    has_slacks: bool


def iterate(problem: Problem, solver: QPSolver, point: Point, memory: Memory, constants: Constants) -> Iterates:
    """Algorithm 5."""
    hessian, n = memory.hessian, problem.n
    y = np.zeros(problem.m) if hessian.multipliers is None else hessian.multipliers[n:]
    regularization = memory.numbers.get("regularization", constants.initial_regularization)
    bound = constants.phi_max
    parameters = _Parameters(y, regularization, bound, bound, constants.initial_tau, not problem.model.all_equal)
    mu = memory.numbers.get("mu", constants.initial_mu)
    while True:
        residual = _residual(point, y)  # (1.2)
        r, xi, u, step = sqrt(inner(residual, residual)), 0.0, None, None
        if hessian.is_exact:  # Step 1
            H, active = hessian.exact(point, y), _epsilon_active(point, y, r, parameters.mu, constants)
            xi, u = least_curvature(H, point.J, active != 0, parameters.mu, solver.kkt(H))  # Algorithm 1
        kind = _update_parameters(parameters, point, y, residual, r, xi, constants)  # Step 2
        if kind != "V" and point.v > NEARLY_FEASIBLE:  # (2.33)
            weights = _violation_weights(point)
            if is_least_violation(problem, point, weights, norm=2):
                return Halt(point, certificate=weights, norm=2)
        if hessian.is_exact and u is None and kind in "VO":  # Step 3, Algorithm 2
            qp = _subproblem(point, H, parameters)
            step = _local_step(solver, qp, active, r**constants.lambda_)
        if step is None or _cancels(point, step) or _slope(point, y, step.d, step.y - y, parameters) >= 0:
            B, ceiling = hessian.convex(point, y), r if kind in "VO" else 0.0
            qp, step = _global_step(solver, point, B, hessian.multipliers, parameters, ceiling)  # (2.6)
            if step is None:
                return Halt(point, NO_STEP)
        memory.numbers.update(regularization=parameters.mu, mu=mu)
        is_convex = u is None or xi <= 1e-6 * magnitude(H)
        yield Iterate(point, step, (parameters.mu, kind), may_stop=is_convex)  # (2.30)

        p, curvature = land(problem, point, step), 0.0
        if u is not None and not is_convex:  # Step 4, Algorithm 3
            s = _negative_curvature_step(point, y, p, u, xi, active, parameters)
            p, curvature = p + s, -xi * inner(s, s)
        found = _flexible_search(problem, solver, qp, point, y, step, p, curvature, parameters, mu, constants)  # Step 5
        if found is None:
            return Halt(point, NO_DESCENT)
        trial, y, length, mu = found
        hessian.update(point, trial, step, length)
        point = trial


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


def _update_parameters(
    parameters: _Parameters, point: Point, y: Array, residual: Array, r: float, xi: float, constants: Constants
) -> str:
    """Section 2.2. Returns the kind of the iterate."""
    eta, omega = 0.0, max(r, xi)  # (2.13)
    if point.v:
        optimality = residual + (excess := point.excess)
        eta, omega = sqrt(inner(excess, excess)), max(sqrt(inner(optimality, optimality)), xi)
    is_v = eta + constants.beta * omega <= 0.5 * parameters.v_bound  # (2.14)
    is_o = constants.beta * eta + omega <= 0.5 * parameters.o_bound
    target = max(r, xi) ** constants.gamma or 0.5 * parameters.mu
    if is_v or is_o:
        parameters.v_bound *= 0.5 if is_v else 1.0
        parameters.o_bound *= 0.5 if is_o else 1.0
        kind, parameters.estimate, mu = "V" if is_v else "O", y, min(parameters.mu, target)  # (2.15)
    elif _is_merit_minimiser(point, y, xi, parameters):  # (2.17)
        kind, mu = "M", min(0.1 * parameters.mu, target)  # (2.19)
        parameters.estimate = np.clip(y, -constants.y_max, constants.y_max)  # (2.18)
    else:
        return "F"
    parameters.mu, parameters.tau = max(mu, constants.min_regularization), max(0.5 * parameters.tau, 1e-2)
    return kind


def _gap(point: Point, y: Array, parameters: _Parameters, mu: float) -> Array:
    """s - c(x), for the slacks s that minimise the merit function."""
    n, estimate = point.x.size, parameters.estimate
    if not parameters.has_slacks:
        return point.lower[n:]
    best = (0.5 * mu) * y if y is estimate else mu * (estimate - 0.5 * y)
    return np.minimum(np.maximum(best, point.lower[n:]), point.upper[n:])


def _merit(point: Point, y: Array, parameters: _Parameters, mu: float) -> float:
    """(1.8), with its last square multiplied out."""
    if not y.size:
        return point.f
    gap = _gap(point, y, parameters, mu)
    value = point.f - inner(gap, parameters.estimate) + inner(gap, gap) / mu
    if y is parameters.estimate:
        return value
    shift = y - parameters.estimate
    return value + inner(gap, shift) + 0.5 * mu * inner(shift, shift)


def _merit_gradient(point: Point, y: Array, parameters: _Parameters) -> tuple[Array, Array]:
    """(1.9), at μᴿ."""
    pi = parameters.estimate - _gap(point, y, parameters, parameters.mu) / parameters.mu
    return point.g + transposed_product(point.J, 2 * pi - y), parameters.mu * (y - pi)


def _slope(point: Point, y: Array, p: Array, q: Array, parameters: _Parameters) -> float:
    by_x, by_y = _merit_gradient(point, y, parameters)
    return float(by_x.dot(p) + by_y.dot(q))


def _is_merit_minimiser(point: Point, y: Array, xi: float, parameters: _Parameters) -> bool:
    """(2.17), relative to the multipliers, which grow like 1 / μᴿ where the constraints conflict."""
    n, (by_x, by_y) = point.x.size, _merit_gradient(point, y, parameters)
    size = max(1.0, norm_inf(y))
    projected = np.minimum(np.maximum(-by_x / size, point.lower[:n]), point.upper[:n])
    return max(norm_inf(projected), norm_inf(by_y) / (parameters.mu * size), xi / size) <= parameters.tau


def _violation_weights(point: Point) -> Array:
    """The multipliers of (2.31), scaled to a largest entry of one."""
    excess = point.excess[point.x.size :]
    return excess / norm_inf(excess)


def _subproblem(point: Point, H: Hessian, parameters: _Parameters) -> QP:
    """(1.14), the stabilized form of (2.6)."""
    shift = np.concatenate([np.zeros(point.x.size), parameters.mu * parameters.estimate])
    return QP(H, point.g, point.J, point.lower - shift, point.upper - shift, softness=parameters.mu)


def _global_step(
    solver: QPSolver, point: Point, H: Hessian, guess: Array | None, parameters: _Parameters, r: float
) -> tuple[QP, Step | None]:
    """The convex QP. Ours: μᴿ starts tiny, and rises towards the residual r where the multipliers show the need."""
    if parameters.mu <= 1e-8 and r:  # the plain QP is cheaper, and serves if the regularisation would not move it
        step = solver.solve(qp := QP(H, point.g, point.J, point.lower, point.upper), guess)
        moved = inf if step is None else parameters.mu * norm_inf(step.y - parameters.estimate)
        if step is not None and moved <= 1e-4 * step.length and not _cancels(point, step):
            return qp, step
    step = solver.solve(qp := _subproblem(point, H, parameters), guess)
    while step is not None and 30 * parameters.mu <= min(1.0, r) and _cancels(point, step):
        raised = replace(parameters, mu=30 * parameters.mu)
        softer = solver.solve(softer_qp := _subproblem(point, H, raised), guess)
        if softer is None or raised.mu * norm_1(softer.y - raised.estimate) > 0.5 * point.v:
            break  # it would give up too much of the step towards feasibility
        qp, step, parameters.mu = softer_qp, softer, raised.mu
    return qp, step


def _cancels(point: Point, step: Step) -> bool:
    """Whether the rows' pulls mostly cancel one another, as when nearly dependent rows disagree."""
    if step.largest <= 2 * point.slope or point.v <= NEARLY_FEASIBLE or step.y.size < 2:
        return False
    net = norm_inf(transposed_product(point.J, step.y))
    return norm_inf(transposed_product(abs(point.J), np.abs(step.y))) > 3 * net


def _local_step(solver: QPSolver, qp: QP, active: Array, tolerance: float) -> Step | None:
    """(2.20): the minimiser on the ε-active set, if it is feasible and its signs are nearly right, (2.22)."""
    if (step := solver.solve_on(qp, active)) is None:
        return None
    values = np.append(step.d, qp.J.dot(step.d))
    outside = (active == 0) & ((values < qp.lower) | (values > qp.upper))
    wrong = np.where(qp.lower < qp.upper, np.minimum(active * step.multipliers, 0.0), 0.0)
    # Ours: a wrong sign must also be small beside the step, or the step would stop at a point that is no solution.
    if outside.any() or norm_inf(wrong) > min(tolerance, 0.1 * norm_inf(qp.H.dot(step.d))) or norm_inf(step.d) > 10:
        return None
    step.multipliers[wrong < 0] = 0.0
    return step


def _negative_curvature_step(
    point: Point, y: Array, p: Array, u: Array, xi: float, active: Array, parameters: _Parameters
) -> Array:
    """(2.23) to (2.25): u, turned downhill and made as long as the limits, ξ and the descent step allow."""
    Ju = point.J.dot(u) * (active[u.size :] == 0)
    pull = point.g + transposed_product(point.J, y)
    change, reached = np.append(u, Ju) * (-1 if pull.dot(u) > 0 else 1), np.append(p, point.J.dot(p))
    room = np.where(change > 0, point.upper - reached, point.lower - reached)[change != 0] / change[change != 0]
    longest = max(min(xi, 0.5), float(np.linalg.norm(p)))
    return max(0.0, min(longest, room.min(initial=inf))) * change[: u.size]


def _flexible_search(
    problem: Problem, solver: QPSolver, qp: QP, point: Point, y: Array, step: Step, p: Array,
    curvature: float, parameters: _Parameters, mu: float, constants: Constants,
) -> tuple[Point, Array, float, float] | None:  # fmt: skip
    """Algorithm 4: the new x and y, the step length, and the next μ by (2.29)."""
    small = parameters.mu
    mu, levels = max(mu, small), {}
    slope = -min(1e-3 * inner(p, p), abs(inner(step.d, qp.H.dot(step.d))))  # no steeper than (1.9) would give
    error = merit_error(problem, point, step.largest + point.v / small)
    (length, shortest), bend = length_range(problem, point, p, 0.0 if curvature else step.length), None
    may_correct = length == 1 and bool(problem.model.functions) and not curvature
    while length >= shortest:
        move, new_y = (p, step.y) if length == 1 else (length * p, y + length * (step.y - y))
        trial = locate_inside(problem, solver, point, move if bend is None else move + length**2 * bend)
        if trial.key == point.key:
            return (point, new_y, 1.0, mu) if length == 1 and norm_1(new_y - y) > 1e-12 * norm_1(y) else None
        needed = constants.gamma_s * (length * slope + 0.5 * length**2 * curvature)  # (2.26)
        for each in (mu, small) if assess(problem, point, trial).f < inf else ():  # (2.27)
            if each not in levels:
                levels[each] = _merit(point, y, parameters, each) + error
            if _merit(trial, new_y, parameters, each) <= levels[each] + needed and problem.differentiate(trial):
                return trial, new_y, length, mu if each == mu else max(0.5 * mu, small)
        if may_correct and trial.v < inf and (corrected := correction(solver, qp, point, trial, step.multipliers)):
            bend = corrected.d - p  # Ours: a second-order correction.
        else:
            length *= 0.5 if length > 0.1 else 0.25
        may_correct = False
    return None
