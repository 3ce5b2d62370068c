"""The interior-point phase of a large sparse problem, from whose end the SQP method finishes.

Far from a solution, a large QP takes dozens of factorisations to find an active set that the next QP discards. Here
each linearisation gets one Newton step on a barrier problem. Where those steps get no further at an infeasible point,
a restoration reduces the violation: first by least squares, and then in the 1-norm, which can show infeasibility.
"""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from ..._core.hessian import HessianModel
from ..._core.linalg.arrays import Array, norm_inf, pseudorandom_vector, row_maxima, transposed_product
from ..._core.method import Iterate, MethodExit, MethodState
from ..._core.point import Point
from ..._core.qp.problem import Step
from ..hessian.models import hessian_model
from ..problem import LargeProblem
from ..qp.solver import LargeQPSolver
from .barrier_steps import has_finite_objective
from .central_path import SMALL_VIOLATION, CentralPath
from .restoration import restore_by_least_squares

Phase = Generator[Iterate, None, Point | MethodExit]

COLD_MU = 1.0  # The least first barrier parameter, for an objective that is scaled to a gradient of one.
MU_OVER_VIOLATION = 0.1  # The first barrier parameter, relative to the largest violation.
RESTART_MU_FACTOR = 1e3  # The barrier parameter after a restoration, relative to that before it, up to COLD_MU.
WARM_MU_RANGE = (1e-7, 1e-3)  # Of the first barrier parameter, where the phase takes over from the SQP method.
BOUND_PUSH = 1e-2  # How far a cold start is moved off a single bound, relative to typical_x.
RANGE_PUSH = 0.2  # The same between two bounds, relative to the smaller of typical_x and their distance.
RESTORED_FRACTION = 1e-2  # A restoration ends when this fraction of the violation is left.
FREE_RESTORATIONS = 4  # After this many restorations, each must start from half the violation of the one before.
WARM_MU_OVER_ERROR = 1e-2  # The first barrier parameter of a warm start, relative to the KKT error.


def interior_start(problem: LargeProblem, solver: LargeQPSolver, point: Point, method_state: MethodState) -> Phase:
    """Returns the point from which the method is to start, and leaves the multipliers there in `method_state`.

    At a local minimum of the violation it returns a `MethodExit` instead. An iterate's note is the barrier parameter.
    """
    if _is_quadratic_program(problem, point, method_state.hessian):
        return point
    yield Iterate(point, Step(np.zeros(problem.n), np.zeros(point.lower.size)), (COLD_MU,), may_stop=False)
    start = _pushed_inside(problem, point, 1.0)
    outcome = yield from _minimise(problem, solver, start, method_state)
    if not (isinstance(outcome, MethodExit) and problem.user.functions):
        return outcome
    # A local minimum of the violation depends on the path, so another path gets a chance: feasibility comes first.
    restored = yield from restore_by_least_squares(problem, solver, start, RESTORED_FRACTION**2 * start.v)
    if restored.v >= outcome.point.v:
        return outcome
    return (yield from _minimise(problem, solver, restored, method_state))


def resume_interior_point(
    problem: LargeProblem, solver: LargeQPSolver, point: Point, method_state: MethodState
) -> Phase:
    """The same from an iterate of the SQP method. Near a solution it keeps the multipliers, with a small μ."""
    multipliers, n = method_state.hessian.multipliers, problem.n
    violation = norm_inf(point.signed_violation)
    if multipliers is None or violation > 1:
        return (yield from _minimise(problem, solver, point, method_state))
    gradient = point.g + multipliers[:n] + transposed_product(point.J, multipliers[n:])
    error = max(violation, norm_inf(gradient) / (point.gradient_norm or 1.0))
    mu = float(np.clip(WARM_MU_OVER_ERROR * error, *WARM_MU_RANGE))
    return (yield from _minimise(problem, solver, point, method_state, (mu, multipliers)))


def _minimise(
    problem: LargeProblem,
    solver: LargeQPSolver,
    point: Point,
    method_state: MethodState,
    warm_start: tuple[float, Array] | None = None,
) -> Phase:
    """Alternates between the barrier problem and restoration."""
    hessian, restorations, last_violation = method_state.hessian, 0, inf
    is_linear, min_mu = None, COLD_MU
    while True:
        if warm_start is None or restorations:
            point = _pushed_inside(problem, point, min_mu**0.5)
            mu = max(min_mu, MU_OVER_VIOLATION * norm_inf(point.signed_violation))
            path = CentralPath(problem, solver, point, hessian, mu, is_linear=is_linear)
        else:
            point = _pushed_inside(problem, point, warm_start[0] ** 0.5)
            path = CentralPath(problem, solver, point, hessian, *warm_start)
        yield from path.follow()
        is_cycling = restorations > FREE_RESTORATIONS and path.point.v > 0.5 * last_violation
        if path.has_converged or path.point.v <= SMALL_VIOLATION or is_cycling or not hessian.is_exact:
            _hand_over(path, method_state)
            return path.point
        restorations, last_violation = restorations + 1, path.point.v
        if restorations == 2:
            # The usual steps change no variable by much more than its magnitude, which is the safer rule. But the
            # solution may need a variable that enters linearly, such as a slack, to grow by orders of magnitude.
            is_linear = _linear_variables(hessian, path.point)
        restored = yield from _restore(problem, solver, path.point, is_linear)
        if isinstance(restored, MethodExit) or restored.v > 0.9 * last_violation:
            return restored
        point, min_mu = restored, min(COLD_MU, max(RESTART_MU_FACTOR * path.mu, WARM_MU_RANGE[0]))


def _linear_variables(hessian: HessianModel, point: Point) -> Array:
    pseudorandom_multipliers = 1 + 0.5 * pseudorandom_vector(point.c.size, 0)
    return row_maxima(hessian.exact(point, pseudorandom_multipliers).matrix) == 0


def _hand_over(path: CentralPath, method_state: MethodState) -> None:
    multipliers = path.active_multipliers()
    method_state.hessian.adopt(multipliers)
    method_state.penalty = 2 * norm_inf(multipliers[path.problem.n :]) or None


def _restore(problem: LargeProblem, solver: LargeQPSolver, point: Point, is_linear: Array | None) -> Phase:
    violation, goal = point.v, RESTORED_FRACTION * point.v
    point = yield from restore_by_least_squares(problem, solver, point, goal, is_linear)
    if point.v <= 0.5 * violation:
        return point
    mu = MU_OVER_VIOLATION * norm_inf(point.signed_violation)
    path = CentralPath(problem, solver, point, hessian_model(problem, solver, weight=0.0), mu)
    yield from path.follow(goal)
    if path.has_converged:
        multipliers = path.active_multipliers()
        is_minimum = path.hessian.is_convex_at(path.point, multipliers)
        return MethodExit(path.point, certificate=multipliers[problem.n :], is_minimum=is_minimum)
    return path.point


def _is_quadratic_program(problem: LargeProblem, point: Point, hessian: HessianModel) -> bool:
    """As far as one nearby gradient can tell. The method's first subproblem is then the whole problem."""
    if problem.user.functions:
        return False
    H = hessian.exact(point)
    near = problem.locate(point.x + BOUND_PUSH * point.typical_x * pseudorandom_vector(problem.n, 0))
    if not (has_finite_objective(problem, near) and problem.differentiate(near)):
        return False
    change = near.g - point.g
    return norm_inf(change - H.dot(near.x - point.x)) <= 1e-5 * norm_inf(change) + 1e-12 * point.gradient_norm


def _pushed_inside(problem: LargeProblem, point: Point, factor: float) -> Point:
    """The point moved off its bounds, by less where the functions are undefined or `keep_feasible` forbids it."""
    width = problem.xu - problem.xl
    push = np.where(width < inf, RANGE_PUSH * np.minimum(width, point.typical_x), BOUND_PUSH * point.typical_x)
    for fraction in (factor, 1e-2 * factor, 1e-4 * factor):
        x = np.clip(point.x, problem.xl + fraction * push, problem.xu - fraction * push)
        if np.array_equal(x, point.x):
            break
        if has_finite_objective(problem, moved := problem.locate(x)) and problem.differentiate(moved):
            return moved
    return point
