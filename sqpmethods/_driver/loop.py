"""Follows a method's iterates. Each time they end, the run ends too, by raising `Stop`, or starts the method again."""

from __future__ import annotations

from math import isfinite
from traceback import walk_tb
from typing import Any

from scipy.optimize import OptimizeResult

from .._arrays import norm_inf
from .._problem.point import Point
from .._problem.scaling import has_drifted
from .._status import Stop
from .._steps.protocol import Halt, Iterate
from .confirmation import confirm_infeasibility, confirm_solution
from .progress import Progress
from .recovery import Recovery
from .run import Run
from .verdict import ACCEPTABLE, Grade, is_outdone

POLISHING = 8  # iterations without a better grade that a point which passes is given to meet the absolute targets
SHORT_RUN = 10  # iterations, in which progress is taken for granted
LONG_RUN = 40  # iterations; from then on the acceptable points are watched, and given as many again to improve
CEASED = "the iterates have ceased to improve"


def solve(run: Run, constants: Any) -> OptimizeResult:
    recovery = Recovery(run)
    try:
        point = run.start()
        while True:
            outcome = _follow(run, constants, point)
            if isinstance(outcome, Grade):
                point = confirm_solution(run, outcome)
            elif isinstance(outcome, Point):
                point = outcome
            elif outcome.certificate is not None:
                point = confirm_infeasibility(run, outcome)
            else:
                point = recovery.recover(outcome)
    except Stop as stop:
        return run.finish(stop)


def _follow(run: Run, constants: Any, start: Point) -> Grade | Halt | Point:
    """Until a point passes or the method halts. Where the models or units have gone stale: a point to start from."""
    problem, judge, options = run.problem, run.judge, run.options
    iterates = run.method.iterate(problem, run.solver, start, run.memory, constants)
    progress, candidate = Progress(problem, start, run.memory.hessian), _Candidate(run)
    lacks_objective, is_first = not isfinite(start.f), True
    while True:
        try:
            iterate = next(iterates)
        except StopIteration as end:
            run.visit(end.value.point, None, None, counts=False)
            return candidate.outcome(end.value)
        except (OverflowError, ZeroDivisionError) as error:
            if not _is_our_arithmetic(error) or run.point is None:
                raise
            return candidate.outcome(Halt(run.point, "the method's arithmetic overflowed"))
        point = iterate.point
        run.visit(point, iterate.step.multipliers, iterate.notes, counts=not is_first)
        is_hard = run.nit >= LONG_RUN or run.solver.is_degenerate
        grade = judge.screen(iterate, max(ACCEPTABLE, judge.tolerance) if is_hard else judge.tolerance)
        if grade is not None and grade.ratio <= judge.tolerance and judge.is_polished(iterate, grade):
            grade.is_polished = True
            return grade
        if (grade or candidate.grade) and candidate.is_final(point, grade):
            return candidate.outcome(Halt(point, CEASED))
        run.check_limits(point)
        if lacks_objective and isfinite(point.f):
            return run.start_anew(point)
        if not is_first:
            if (run.nit > SHORT_RUN and progress.has_stopped(point)) or (
                options.xtol and _is_within_xtol(run, iterate)
            ):
                return candidate.outcome(Halt(point, CEASED))
            if (progress.is_due or point.size > 1e6) and candidate.grade is None:
                struggles = progress.is_due and progress.struggles and progress.count >= 0.3 * run.nit
                if struggles or (options.scaling and has_drifted(problem, point, run.first)):
                    return run.start_anew(point, resurvey=point.size > 1e4, other_hessian=struggles)
            if problem.differences.real and candidate.grade is None and _outgrows_differences(run, iterate):
                return point
        is_first = False


class _Candidate:
    """The best point that could be the answer, while the run goes on in search of a more accurate one."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.grade: Grade | None = None
        self.mark: Grade | None = None  # the last that was clearly better than those before
        self.patience = 0

    def passed(self) -> Grade | None:
        return self.grade if self.grade is not None and self.grade.ratio <= self.run.judge.tolerance else None

    def outcome(self, halt: Halt) -> Grade | Halt:
        """The point that passed, or else the halt, moved back to the acceptable point if there is one."""
        run, grade = self.run, self.grade
        if grade is None or self.passed():
            return grade or halt
        run.point, run.multipliers, run.priced = grade.point, grade.multipliers, run.problem
        return Halt(grade.point, halt.reason or CEASED)

    def is_final(self, point: Point, grade: Grade | None) -> bool:
        """Takes in the next iterate, with its grade if it has one. True once nothing better is to be expected."""
        judge, known = self.run.judge, self.grade
        if known is not None and point.v <= 1e-6 and is_outdone(self.run.problem, known, point):
            self.grade = self.mark = None
        if grade is not None:
            passes, mark = grade.ratio <= judge.tolerance, self.mark
            if self.grade is None or passes or grade.ratio < self.grade.ratio:
                self.grade = grade
            if mark is None or grade.ratio < 0.5 * mark.ratio or (passes and point.v < 0.5 * mark.point.v):
                self.mark = grade
                self.patience = self.run.nit // 4 + (POLISHING if passes and judge.is_within_goal(point) else LONG_RUN)
        if self.grade is None:
            return False
        self.patience -= 1
        return self.patience <= 0 or (self.run.nit >= self.run.maxiter and self.passed() is not None)


def _is_our_arithmetic(error: ArithmeticError) -> bool:
    """Python's floats raise where NumPy's give inf. An error from the user's code has passed through `_problem`."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    return not any(module.startswith("sqpmethods._problem") for module in modules)


def _outgrows_differences(run: Run, iterate: Iterate) -> bool:
    """Moves to central differences where forward ones are longer than the step, or meet huge multipliers."""
    differences, point = run.problem.differences, iterate.point
    if differences.central or point.v > 1e-10:
        return False
    is_too_coarse = run.solver.is_degenerate or iterate.step.length < differences.step() * point.size
    return is_too_coarse and run.sharpen_differences(point)


def _is_within_xtol(run: Run, iterate: Iterate) -> bool:
    step, x_scales = iterate.step, run.problem.scales.x
    is_short = norm_inf(step.d if x_scales is None else step.d * x_scales) < run.options.xtol
    return is_short and step.length < 1e-6 * iterate.point.size
