"""Remedies for rows that conflict by rounding, or that repeat each other."""

from __future__ import annotations

import numpy as np

from ..._diagnostics.dependent_equalities import find_dependent_equalities
from ..._linalg.arrays import norm_inf
from ..events import Event, Reason, Restart, Trigger
from ..progress import LARGE_MULTIPLIERS
from ..state import Run
from ..termination import FEASIBLE


def relax_constraint_bounds(run: Run, event: Event) -> Restart | None:
    """Rows that conflict by less than the tolerance are given that much room, unless they guard the objective."""
    problem, point = event.problem, event.point
    if (
        problem.relaxation is not None
        or not problem.may_call_objective(point)
        or not run.judge.is_feasible(point, in_any_units=True)
    ):
        return None
    wider = problem.but(
        relaxation=(np.maximum(-1.01 * point.signed_violation, 0.0), np.maximum(1.01 * point.signed_violation, 0.0))
    )
    return Restart(Reason.RELAXED_BOUNDS, wider, wider.adopt(point, problem))


def remove_dependent_equalities(run: Run, event: Event) -> Restart | None:
    """Equalities that repeat others are set aside. At a point that passes, only huge multipliers suggest any."""
    problem, point, grade = event.problem, event.point, event.grade
    if (
        grade
        and event.trigger is Trigger.PASSED
        and norm_inf(grade.multipliers[problem.n :]) <= LARGE_MULTIPLIERS * point.gradient_norm
    ):
        return None
    if problem.redundant is not None or run.count(Reason.EQUALITIES_RESTORED):
        return None
    if (rows := find_dependent_equalities(problem, run.solver, point)) is None:
        return None
    lean = problem.but(redundant=rows)
    return Restart(Reason.EQUALITIES_REMOVED, lean, lean.adopt(point, problem))


def restore_dependent_equalities(run: Run, event: Event) -> Restart | None:
    """If a row that was set aside fails where the others hold, all come back for good."""
    problem, point = event.problem, event.point
    if problem.redundant is None or event.grade is not None or point.v > FEASIBLE:
        return None
    whole = problem.but(redundant=None)
    return Restart(Reason.EQUALITIES_RESTORED, whole, whole.adopt(point, problem))
