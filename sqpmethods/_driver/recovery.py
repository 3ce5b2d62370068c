"""What is tried when a method halts short of an answer."""

from __future__ import annotations

from math import isfinite

import numpy as np

from .._arrays import generic_vector, norm_1, norm_inf
from .._problem.checking import wrong_entries
from .._problem.point import Point
from .._problem.problem import Problem
from .._status import Status, Stop
from .._steps import kinks
from .._steps.noise import measure_noise
from .._steps.penalty import least_violation_step
from .._steps.protocol import NO_INTERIOR, Halt
from .._steps.residuals import is_least_violation, reachable_limits
from .._subproblems.qp import QP
from .._subproblems.sparse_hessian import identity
from . import messages
from .confirmation import confirm_infeasibility, confirm_solution
from .run import MOST_RESTARTS, Run
from .verdict import Grade, is_outdone

MOST_CHECKED = 30  # columns of the derivatives


class Recovery:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.stalled: tuple[float, float] | None = None  # the user's objective and violation at the last halt
        self.acceptable: tuple[Problem, Grade] | None = None  # to go back to, if a fresh start does worse
        self.noise_is_known = False

    def recover(self, halt: Halt) -> Point:
        """Tries in turn: central differences, better multipliers, allowing for noise, a fresh start, and kinks.

        Ends the run, or returns the point from which it goes on.
        """
        run, problem, point = self.run, self.run.problem, halt.point
        if run.sharpen_differences(point):
            return point
        grade = self._grade_afresh(point)
        in_valley = grade is not None and grade.is_interior and run.nit > 100
        if grade is not None and grade.ratio <= run.judge.tolerance and not in_valley:
            return confirm_solution(run, grade)
        if (grade is not None or self.stalled is not None) and self._finds_noise(point):
            return run.forget(problem, point)
        is_noisy = problem.differences.error() > 1e-7 or problem.noise > 0
        is_acceptable = grade is not None and grade.ratio <= run.judge.last_resort(grade)
        if self._has_gained(point) and not (is_acceptable and (is_noisy or (run.nit > 100 and not in_valley))):
            self.acceptable = (problem, grade) if grade is not None and is_acceptable else self.acceptable
            run.restarts += 1
            is_far = grade is None or grade.ratio > 1e-3
            return run.start_anew(point, resurvey=is_far and not is_noisy, other_hessian=True)
        if grade is not None and is_acceptable:
            return confirm_solution(run, grade)
        if self.acceptable is not None:
            (earlier, kept), self.acceptable = self.acceptable, None
            if not is_outdone(earlier, kept, earlier.adopt(point, problem)):
                run.forget(earlier, kept.point)
                return confirm_solution(run, kept)
        step = least_violation_step(problem, run.solver, point, point.size) if grade is None else None
        if step is not None and is_least_violation(problem, point, step.y, 1e-4):
            return confirm_infeasibility(run, Halt(point, certificate=step.y))
        raise self._give_up(halt, grade)

    def _give_up(self, halt: Halt, grade: Grade | None) -> Stop:
        run, point = self.run, halt.point
        if (wrong := self._wrong_derivative(point)) is not None:
            return wrong
        if halt.reason != NO_INTERIOR and isfinite(point.f) and point.v < 1e-2 and (kink := self._follow_kinks(point)):
            return kink
        if grade is None:
            figure = f"the constraints are still violated by {norm_inf(run.problem.true_excess(point)):.3g}"
        else:
            figure = messages.against(grade.ratio, run.judge.last_resort(grade))
        return Stop(Status.STALLED, messages.stalled(f"{halt.reason}, and {figure}"))

    def _grade_afresh(self, point: Point) -> Grade | None:
        """The grade of a feasible point, with the best of the method's multipliers and least-squares ones."""
        run, problem, judge = self.run, self.run.problem, self.run.judge
        if not isfinite(point.f) or not judge.is_feasible(point):
            return None
        H = identity(problem.n, (point.slope or 1.0) / point.size, run.model.sparse)
        known = run.multipliers if run.priced is problem else None
        step = run.solver.solve(QP(H, point.g, point.J, *reachable_limits(point)), known)
        candidates = [each for each in (known, None if step is None else step.multipliers) if each is not None]
        grades = [judge.grade(point, each, judge.tolerance, False) for each in candidates]
        best = min(grades, key=lambda grade: grade.error).multipliers if grades else np.zeros(point.lower.size)
        return judge.grade(point, best, judge.tolerance, probe=True)

    def _finds_noise(self, point: Point) -> bool:
        problem, was_known, self.noise_is_known = self.run.problem, self.noise_is_known, True
        if was_known or (noise := measure_noise(problem, point)) <= 30 * problem.value_error(point):
            return False
        problem.noise = noise
        self.run.judge.forget()
        problem.differentiate(point)
        return True

    def _has_gained(self, point: Point) -> bool:
        """Whether the run has come further since it last halted, so that another fresh start may pay."""
        problem, before = self.run.problem, self.stalled
        self.stalled = f, violation = point.f / problem.scales.f, norm_1(problem.true_excess(point))
        if before is None or self.run.restarts >= MOST_RESTARTS:
            return before is None
        is_lower = (before[0] - f) * problem.scales.f > max(1e-4 * point.slope, 100 * problem.value_error(point))
        return is_lower or (violation < 0.9 * before[1] and point.v > 1e-9)

    def _wrong_derivative(self, point: Point) -> Stop | None:
        """Looks just beside the point, which may be on a kink."""
        problem, model = self.run.problem, self.run.model
        near = problem.locate(point.x + 1e-3 * generic_vector(problem.n, 0) * point.sizes)
        x = near.user_x if problem.admits(near) else point.user_x
        columns = np.unique(np.linspace(0, problem.n - 1, MOST_CHECKED).astype(int))
        wrong = next(wrong_entries(model, x, (1,), columns), None)
        return None if wrong is None else Stop(Status.STALLED, messages.wrong_derivative(wrong, model))

    def _follow_kinks(self, point: Point) -> Stop | None:
        run, problem = self.run, self.run.problem
        if problem.n > kinks.MOST_VARIABLES or problem.noise:
            return None
        problem.differences.central = False
        bundle = kinks.Bundle(problem, run.solver, point)
        for centre, multipliers in bundle.descend():
            run.visit(centre, multipliers, None, counts=True)
            run.check_limits(centre)
        if bundle.error > bundle.last_resort or not run.judge.is_feasible(bundle.centre):
            return None
        run.point, run.multipliers, run.priced = bundle.centre, bundle.multipliers, problem
        tolerance = kinks.TOLERANCE if bundle.error <= kinks.TOLERANCE else bundle.last_resort
        return Stop(Status.SUCCESS, messages.success(bundle.error, tolerance, messages.KINK))
