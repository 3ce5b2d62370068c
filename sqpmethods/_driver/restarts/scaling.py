"""Remedies for units and origins that do not suit the point."""

from __future__ import annotations

from ..._scaled.rescale import FAR, refitted, with_scales
from ..._scaled.variable_scaling import narrowed_scales, outgrown_scales
from ..events import Event, Reason, Restart
from ..state import Run
from ..termination import LOOSEST

FLATTER = 100.0  # the fall of the objective's slope, since its unit was chosen, that is worth a new one


def narrower_sizes(run: Run, event: Event) -> Restart | None:
    """Variables that have hardly moved may have a far origin, and so a size far below their magnitude."""
    problem, point, grade = event.problem, event.point, event.grade
    if not (run.options.scaling and problem.may_call_objective(point)) or (grade is not None and grade.is_polished):
        return None
    insists = grade is None or not grade.variation
    scales = narrowed_scales(problem, point, run.first, run.start_x, run.start_f, insists)
    return None if scales is None else Restart(Reason.SCALING, *with_scales(problem, point, scales))


def new_units(run: Run, event: Event) -> Restart:
    """The run has left the range for which its units were chosen."""
    return Restart(
        Reason.SCALING, *refitted(event.problem, event.point, run.options.scaling, event.point.typical_norm > FAR)
    )


def units_of_the_answer(run: Run, event: Event) -> Restart | None:
    """An answer is judged anew if it lies far below the sizes of the start, or passes only by the start's steepness."""
    problem, point, grade = event.problem, event.point, event.grade
    if grade is None or not run.options.scaling:
        return None
    if (x_scales := outgrown_scales(problem, point, bool(grade.variation))) is not None:
        return Restart(Reason.SCALING, *with_scales(problem, point, problem.scales._replace(x=x_scales)))
    if grade.error > LOOSEST * run.judge.level(grade) and run.has_gained_since(Reason.OBJECTIVE_SCALING, point):
        fitted, there = refitted(problem, point, scaling=True)
        return (
            Restart(Reason.OBJECTIVE_SCALING, fitted, there) if fitted.scales.f > FLATTER * problem.scales.f else None
        )
    return None
