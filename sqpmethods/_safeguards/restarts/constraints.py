"""Restarts for constraints that conflict only by rounding, or that repeat each other."""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import norm_inf
from ..diagnostics.dependent_equalities import find_dependent_equalities
from ..events import Event, Reason, Restart
from ..run import GuardedRun
from ..termination import RELATIVE_FEASIBILITY_TOLERANCE

LARGE_MULTIPLIER_RATIO = 100.0  # A multiplier is large if it exceeds the objective's gradient by this factor.


def relax_constraint_bounds(run: GuardedRun, event: Event) -> Restart | None:
    """Constraints that conflict by less than the tolerance get that much room, unless they are `keep_feasible`."""
    problem, point = event.problem, event.point
    if problem.relaxation is not None or not problem.may_call_objective(point) or not run.tests.is_feasible(point):
        return None
    needed = 1.01 * point.signed_violation
    relaxed = problem.but(relaxation=(np.maximum(-needed, 0.0), np.maximum(needed, 0.0)))
    return Restart(Reason.CONSTRAINTS, relaxed, relaxed.adopt(point, problem))


def remove_dependent_equalities(run: GuardedRun, event: Event) -> Restart | None:
    """Equalities that follow from others are left out. Near a solution, only large multipliers suggest any."""
    if run.method.handles_dependent_equalities:
        return None
    problem, point, kkt = event.problem, event.point, event.kkt
    is_near_solution = kkt is not None and kkt.ratio <= run.tests.acceptable_tolerance
    largest = 0.0 if kkt is None else norm_inf(kkt.multipliers[problem.n :])
    if is_near_solution and largest <= LARGE_MULTIPLIER_RATIO * point.gradient_norm:
        return None
    if any(restart.problem.redundant is not None for restart in run.restarts):
        return None
    if (dependent := find_dependent_equalities(problem, run.solver, point)) is None:
        return None
    reduced = problem.but(redundant=dependent)
    return Restart(Reason.CONSTRAINTS, reduced, reduced.adopt(point, problem))


def restore_dependent_equalities(run: GuardedRun, event: Event) -> Restart | None:
    """If an equality that was left out fails where the others hold, all come back for good."""
    problem, point = event.problem, event.point
    if (
        problem.redundant is None
        or event.kkt is not None
        or point.v > RELATIVE_FEASIBILITY_TOLERANCE + problem.violation_noise
    ):
        return None
    whole = problem.but(redundant=None)
    return Restart(Reason.CONSTRAINTS, whole, whole.adopt(point, problem))
