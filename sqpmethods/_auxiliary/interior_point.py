"""An interior-point start for large problems, from whose end the paper's method finishes.

Far from a solution, a large QP takes dozens of factorisations to find an active set that the next QP discards.
Here each linearisation gets one Newton step on a barrier problem. When those steps get no further, the same steps
are taken on the violation alone, with elastic rows, until it has fallen.
"""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from .._hessian.exact import hessian_model
from .._hessian.quasi_newton import HessianModel
from .._linalg.arrays import norm_inf, pseudorandom_vector
from .._qp.problem import Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.protocol import Iterate, MethodExit, MethodState
from .central_path import FIRST_MU, NEARLY_MET, BarrierPath, is_defined

BOUND_PUSH = 1e-2  # how far the start is moved off a single bound, relative to its size
RANGE_PUSH = 0.2  # and between two bounds, relative to that or their distance
RESTORING_MU = 0.1  # relative to the worst violation. So large a barrier makes the first steps those of least squares.
RESTORED = 1e-2  # the share of the violation that ends a restoration


def interior_start(
    problem: ScaledProblem, solver: QPSolver, point: Point, method_state: MethodState
) -> Generator[Iterate, None, Point | MethodExit]:
    """Returns the point from which the method is to start, and leaves it the multipliers there.

    If the violation proves to be least where it is not zero, returns that finding.
    The notes of each iterate are the barrier's weight.
    """
    if _is_quadratic_program(problem, point, method_state.hessian):
        return point
    yield Iterate(point, Step(np.zeros(problem.n), np.zeros(point.lower.size)), (FIRST_MU,), may_stop=False)
    violation, bar = None, inf
    while True:
        path = BarrierPath(problem, solver, _pushed_inside(problem, point), method_state.hessian, FIRST_MU)
        yield from path.follow()
        point = path.point
        if path.has_arrived or not NEARLY_MET < point.v < bar:
            method_state.hessian.adopt(multipliers := path.answer())
            method_state.penalty = 2 * norm_inf(multipliers[problem.n :]) or None
            return point
        violation = violation or hessian_model(problem, solver, weight=0.0)
        bar, goal = 0.5 * point.v, RESTORED * point.v  # the next restoration must start from less
        path = BarrierPath(problem, solver, point, violation, RESTORING_MU * norm_inf(point.signed_violation))
        yield from path.follow(goal)
        point = path.point
        if path.has_arrived:
            return MethodExit(point, certificate=path.answer()[problem.n :])
        if point.v >= goal:
            return point


def _is_quadratic_program(problem: ScaledProblem, point: Point, hessian: HessianModel) -> bool:
    """As far as one probe can tell. The method's first subproblem is then the whole problem."""
    if problem.user.functions:
        return False
    H, near = (
        hessian.exact(point),
        problem.locate(point.x + BOUND_PUSH * point.typical_x * pseudorandom_vector(problem.n, 0)),
    )
    if not (is_defined(problem, near) and problem.differentiate(near)):
        return False
    change = near.g - point.g
    return norm_inf(change - H.dot(near.x - point.x)) <= 1e-5 * norm_inf(change) + 1e-12 * point.gradient_norm


def _pushed_inside(problem: ScaledProblem, point: Point) -> Point:
    """The point, moved off its bounds by as much as the functions and the kept rows allow."""
    width = problem.xu - problem.xl
    push = np.where(width < inf, RANGE_PUSH * np.minimum(width, point.typical_x), BOUND_PUSH * point.typical_x)
    for share in (1.0, 1e-2, 1e-4):
        x = np.clip(point.x, problem.xl + share * push, problem.xu - share * push)
        if np.array_equal(x, point.x):
            break
        if is_defined(problem, trial := problem.locate(x)) and problem.differentiate(trial):
            return trial
    return point
