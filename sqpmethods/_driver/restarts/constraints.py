"""Remedies for rows that conflict by rounding, or that repeat each other."""

from __future__ import annotations

import numpy as np

from ..._diagnostics.dependent_equalities import redundant_rows
from ..._linalg.arrays import norm_inf
from ..events import Cause, Evidence, Restart
from ..progress import STRAINED
from ..state import Run
from ..termination import FEASIBLE


def wider_limits(run: Run, evidence: Evidence) -> Restart | None:
    """Rows that conflict by less than the tolerance are given that much room, unless they guard the objective."""
    problem, point = evidence.problem, evidence.point
    if problem.widening is not None or not problem.admits(point) or not run.judge.is_feasible(point, in_any_units=True):
        return None
    wider = problem.but(widening=(np.maximum(-1.01 * point.excess, 0.0), np.maximum(1.01 * point.excess, 0.0)))
    return Restart("wider limits", wider, wider.adopt(point, problem))


def fewer_rows(run: Run, evidence: Evidence) -> Restart | None:
    """Equalities that repeat others are set aside. At a point that passes, only huge multipliers suggest any."""
    problem, point, grade = evidence.problem, evidence.point, evidence.grade
    if grade and evidence.cause is Cause.PASSED and norm_inf(grade.multipliers[problem.n :]) <= STRAINED * point.slope:
        return None
    if problem.aside is not None or run.count("all rows"):
        return None
    if (rows := redundant_rows(problem, run.solver, point)) is None:
        return None
    lean = problem.but(aside=rows)
    return Restart("fewer rows", lean, lean.adopt(point, problem))


def all_rows(run: Run, evidence: Evidence) -> Restart | None:
    """If a row that was set aside fails where the others hold, all come back for good."""
    problem, point = evidence.problem, evidence.point
    if problem.aside is None or evidence.grade is not None or point.v > FEASIBLE:
        return None
    whole = problem.but(aside=None)
    return Restart("all rows", whole, whole.adopt(point, problem))
