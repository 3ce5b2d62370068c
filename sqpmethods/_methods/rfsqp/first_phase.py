"""Departure: SQP steps on the violation alone, since the paper needs a feasible start and has no equalities."""

from __future__ import annotations

from collections.abc import Generator
from math import inf

from ..._core.hessian import HessianModel, NewHessian
from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.kkt import bounds_admitting_zero
from ..._core.linalg.arrays import EPS
from ..._core.method import ExitReason, Iterate, MethodExit
from ..._core.penalty import feasibility_step, without_multipliers
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP
from ..._core.qp.solver import QPSolver
from ..common.kkt_error import NEGLIGIBLE_INFEASIBILITY, is_least_violation
from ..common.line_search import (
    along_arc,
    backtracked_length,
    second_order_correction,
    snap_to_bounds,
    step_length_range,
)
from .tilting import Margins

FIRST_PHASE_ARMIJO_FRACTION = 1e-4  # Of the predicted decrease of the violation, which a step must achieve.
MIN_INTERIOR_WIDTH = 1e6  # A feasible set that is thinner than this many rounding errors has no interior.


def first_phase_step(
    problem: Problem,
    solver: QPSolver,
    point: Point,
    hessian: HessianModel,
    new_hessian: NewHessian,
    is_new_iterate: bool,
) -> Generator[Iterate, None, Point | MethodExit]:
    """Takes one step, and returns the new point. Yields `point` first, unless the driver has seen it already."""
    qp, step = feasibility_step(problem, solver, point, hessian)
    if step is None:
        return MethodExit(point, ExitReason.QP_FAILED)
    if is_least_violation(problem, point, step.y):
        return MethodExit(point, certificate=step.y, is_minimum=hessian.is_convex_at(point, step.multipliers))
    if is_new_iterate:
        yield Iterate(point, without_multipliers(step), (1, None), may_stop=False)

    d, correction, predicted = snap_to_bounds(problem, point, step), None, point.v - step.violation
    t, min_t = step_length_range(problem, point, d)
    may_correct, was_inside = t == 1 and bool(problem.user.functions), problem.may_call_objective(point)
    while t >= min_t:
        if was_inside or not step.violation:
            trial = locate_keeping_feasible(problem, solver, point, along_arc(d, correction, t))
        else:
            trial = problem.locate(point.x + along_arc(d, correction, t))
        is_sufficient = trial.v <= (1 + 4 * EPS) * point.v - FIRST_PHASE_ARMIJO_FRACTION * t * predicted
        if is_sufficient and trial.key != point.key and _is_usable(problem, trial, was_inside):
            hessian.update(point, trial, step, t)
            return trial
        corrected = None
        if may_correct and trial.v < inf:
            corrected = second_order_correction(solver, qp, point, trial, step.multipliers)
        if corrected is None:
            t = backtracked_length(t, predicted, trial.v - point.v)
        else:
            correction = corrected.d - d
        may_correct = False
    if point.v <= NEGLIGIBLE_INFEASIBILITY and lacks_interior(problem, solver, point, new_hessian):
        return MethodExit(point, ExitReason.NO_INTERIOR)
    return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)


def _is_usable(problem: Problem, trial: Point, was_inside: bool) -> bool:
    """Once inside the inequalities the iterates must stay there, and there the objective must be defined."""
    is_allowed = problem.complete(trial).f < inf if problem.may_call_objective(trial) else not was_inside
    return is_allowed and problem.differentiate(trial)


def lacks_interior(problem: Problem, solver: QPSolver, point: Point, new_hessian: NewHessian) -> bool:
    """Whether no step from a feasible point goes strictly inside all the linearised inequalities."""
    if problem.keep_feasible is None:
        return False
    qp = QP(new_hessian(may_be_exact=False).for_subproblem(point), point.g, point.J, *bounds_admitting_zero(point))
    margins = Margins(problem, point)
    return solver.solve(margins.tighten(qp, MIN_INTERIOR_WIDTH * margins.rounding)) is None
