"""The last checks before a verdict. Each function ends the run, or returns the point from which it must go on."""

from __future__ import annotations

from math import isfinite

import numpy as np

from .._arrays import norm_inf
from .._problem.point import Point
from .._problem.scaling import outgrown_scales, rows_have_drifted
from .._status import Status, Stop
from .._steps.escape import Escape
from .._steps.protocol import Halt
from .._steps.residuals import with_bound_multipliers
from .._subproblems.qp import QP
from .._subproblems.sparse_hessian import identity
from . import messages
from .conflict import find_conflict
from .run import MOST_RESTARTS, Run
from .units import with_variable_scales
from .verdict import ACCEPTABLE, Grade


def confirm_solution(run: Run, grade: Grade) -> Point:
    """Ends the run with success, unless coarse differences, stale units or symmetry may have fooled the test."""
    grade = grade if grade.is_polished else _projected(run, grade)
    problem, point, differences, tolerance = run.problem, grade.point, run.problem.differences, run.judge.tolerance
    run.point, run.multipliers, run.priced = point, grade.multipliers, problem
    if differences.real and not differences.central:
        is_coarse = grade.is_interior or differences.error() > 10 * tolerance * grade.reference
        if (is_coarse or not grade.is_polished) and run.sharpen_differences(point):
            return point
    if not grade.is_polished and not problem.is_widened and run.judge.is_far_out(point):
        if run.restarts >= MOST_RESTARTS:
            violation = norm_inf(problem.true_excess(point))
            raise Stop(Status.STALLED, messages.stalled(f"the constraints are still violated by {violation:.3g}"))
        return _leave(run, point, resurvey=False)
    f = point.f / problem.scales.f
    if run.restarts < MOST_RESTARTS and f < run.escaped_from:
        if run.options.scaling and (x_scales := outgrown_scales(problem, point, grade.is_interior)) is not None:
            run.restarts += 1
            return run.forget(*with_variable_scales(problem, point, x_scales))
        if problem.scales.c is not None and point.v and rows_have_drifted(problem, point, run.first):
            run.restarts += 1
            return run.start_anew(point)
        better, is_far = _better_nearby(run, grade)
        if better is not None:
            run.escaped_from = f - 1e-10 * abs(f)
            return _leave(run, better, resurvey=is_far)
    if grade.ratio > tolerance:
        remark = messages.limited(problem.noise / problem.scales.f)
        tolerance = run.judge.last_resort(grade)
    else:
        was_asked = run.options.ftol is not None or run.options.gtol is not None
        remark = messages.UNPOLISHED if was_asked and not grade.is_polished else ""
    raise Stop(Status.SUCCESS, messages.success(grade.ratio, tolerance, remark))


def _projected(run: Run, grade: Grade) -> Grade:
    """The point moved closer to the limits that it misses by more than was asked, if it is no worse there."""
    problem, judge = run.problem, run.judge
    H, no_slope = identity(problem.n, 1.0, problem.model.sparse), np.zeros(problem.n)
    for _ in range(3):
        point = grade.point
        if judge.is_within_goal(point) or not point.v or problem.noise:
            break
        step = run.solver.solve(QP(H, no_slope, point.J, point.lower / point.v, point.upper / point.v))
        if step is None or not (trial := problem.locate(point.x + point.v * step.d)).v < 0.5 * point.v:
            break
        if not (isfinite(problem.complete(trial).f) and problem.differentiate(trial)):
            break
        closer = judge.grade(trial, grade.multipliers, ACCEPTABLE, probe=False)
        if closer.ratio > (judge.tolerance if grade.ratio <= judge.tolerance else judge.last_resort(closer)):
            break
        grade = closer
    return grade


def _better_nearby(run: Run, grade: Grade) -> tuple[Point | None, bool]:
    """A lower point, if the probes find one, and whether it lies far along a variable in the wrong unit."""
    escape = Escape(run.problem, run.solver, grade.point, grade.multipliers)
    try:
        if (better := escape.stretch(run.first, 10 * run.judge.tolerance * grade.reference)) is not None:
            return better, True
        if run.memory.hessian.is_convex:
            return None, False
        return escape.descend(run.judge.trail, thorough=run.nit == 0), False
    except Stop:  # the budget ends during probes that only a resumed run, close to its answer, may do without
        if run.warm is None:
            raise
        return None, False


def confirm_infeasibility(run: Run, halt: Halt) -> Point:
    """Ends the run as infeasible, unless the violation is negligible or at a maximum or a saddle."""
    problem, point = run.problem, halt.point
    assert halt.certificate is not None
    if run.judge.is_feasible(point) and not problem.is_widened:
        return run.forget(problem, problem.widen(point))
    if run.sharpen_differences(point):
        return point
    certificate = with_bound_multipliers(point, halt.certificate)
    if run.restarts < MOST_RESTARTS:
        escape = Escape(problem, run.solver, point, certificate, halt.norm)
        if (better := escape.stretch(run.first, 1e-4 * point.v)) is not None:
            return _leave(run, better, resurvey=True)
        if (better := escape.descend((), thorough=True)) is not None:
            return _keep_below(run, point, better)
    best = problem.best
    if best is not None and best is not point and _is_feasible(run, best):
        if run.restarts >= MOST_RESTARTS:
            raise Stop(Status.STALLED, messages.stalled("the run keeps leaving the feasible region for good"))
        return _keep_below(run, point, best)
    run.point, run.multipliers = point, None
    run.conflict = find_conflict(problem, point, certificate)
    raise Stop(Status.INFEASIBLE, messages.infeasible(norm_inf(problem.true_excess(point)), run.conflict))


def _is_feasible(run: Run, point: Point) -> bool:
    if point.v > 1e-6 or not isfinite(point.f):
        return False
    return (point.J is not None or run.problem.differentiate(point)) and run.judge.is_feasible(point)


def _leave(run: Run, better: Point, resurvey: bool) -> Point:
    if run.nit >= run.maxiter:
        raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(run.maxiter))
    run.restarts += 1
    return run.start_anew(better, resurvey)


def _keep_below(run: Run, stationary: Point, better: Point) -> Point:
    """Starts anew from a point that is less infeasible than a stationary one, and bars the way back."""
    old = run.problem
    point = _leave(run, better, resurvey=False)
    there = run.problem.adopt(stationary, old)
    if there.v > point.v:
        run.problem.ceiling = point.v + 0.5 * (there.v - point.v)
    return point
