"""One solve: follows a method's iterates, and decides what to do each time they end."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Array, generic_vector, norm_inf
from .._problem.checking import wrong_entries
from .._problem.differences import Differences
from .._problem.model import Model
from .._problem.problem import Point, Problem, Scales
from .._problem.scaling import guess_variable_scales, has_drifted, outgrown_scales
from .._status import Status, Stop
from .._steps import kinks
from .._steps.escape import Escape
from .._steps.hessians import hessian_model
from .._steps.noise import measure_noise
from .._steps.penalty import least_violation_step
from .._steps.protocol import Halt, Iterate, Iterates, Memory
from .._steps.residuals import is_least_violation, reachable_limits, with_bound_multipliers
from .._subproblems.qp import QP
from .._subproblems.solver import QPSolver
from .._subproblems.sparse_hessian import identity
from . import messages
from .callbacks import Callback
from .conflict import crossed_limits, find_conflict
from .log import Log
from .options import Options
from .progress import FARTHEST, Progress
from .result import build_result
from .units import first_point, fit_units, with_variable_scales
from .verdict import Grade, Judge
from .warm_start import WarmStart, save_state

from .._steps.quasi_newton import T
MOST_RESTARTS = 12
POLISHING = 8  # iterations without a better grade that a point which passes is given to meet the absolute targets
DEBUG = __import__("os").environ.get("DEBUG")


class Method(NamedTuple):
    name: str
    iterate: Callable[[Problem, QPSolver, Point, Memory, Any], Iterates]
    columns: tuple[str, ...]
    keeps_feasible: bool


class Passed(NamedTuple):
    point: Point
    grade: Grade
    remark: str = ""


class Run:
    """Every way to end raises `Stop`. Each remedy for a halt returns the point from which to start the method again."""

    def __init__(
        self, method: Method, constants: Any, model: Model, differences: Differences, options: Options, callback: Any
    ) -> None:
        self.method, self.constants, self.model, self.options = method, constants, model, options
        self.callback = None if callback is None else Callback(callback, model.budget.run)
        self.log = Log(method.columns, options.verbose >= 2) if options.history or options.verbose >= 2 else None
        self.warm = None if options.warm_start is None else WarmStart(options.warm_start, model)
        self.maxiter = max(3000, 10 * model.n) if options.maxiter is None else options.maxiter
        self.solver = QPSolver(options.qp_solver)
        scales = self.warm.scales if self.warm else guess_variable_scales(model) if options.scaling else Scales()
        self.problem = Problem(model, differences, scales)
        self.memory: Memory | None = None
        self.nit = self.restarts = 0
        self.point: Point | None = None  # the last iterate, and then the answer
        self.multipliers: Array | None = None  # in the units of `self.priced`
        self.priced = self.problem
        self.conflict: list[dict[str, Any]] = []
        self.left: float | None = None  # the user's objective or violation where the run last escaped or started anew
        self.stalled: tuple[float, float] | None = None
        self.noise_is_known = False
        self.trusts_hessians = True

    def solve(self) -> OptimizeResult:
        try:
            point = self._start()
            while True:
                outcome = self._follow(point)
                if DEBUG: print("OUT", type(outcome).__name__, getattr(outcome, "reason", ""), getattr(outcome, "certificate", None) is not None, self.nit, self.problem.scales)
                if isinstance(outcome, Passed):
                    point = self._confirm_solution(outcome)
                elif isinstance(outcome, Point):
                    point = self._start_anew(outcome, resurvey=norm_inf(outcome.x) > T.get("resv", 1e4))
                elif outcome.certificate is not None:
                    point = self._confirm_infeasibility(outcome)
                else:
                    point = self._recover(outcome)
        except Stop as stop:
            return self._finish(stop)

    def _start(self) -> Point:
        model, warm = self.model, self.warm
        model.budget.enforce()
        if not isfinite(norm_inf(model.x0) + model.x0.sum()):
            raise Stop(Status.EVALUATION_ERROR, "Evaluation error: x0 holds NaN or inf. Start from finite numbers.")
        if conflict := crossed_limits(model):
            self.conflict, self.point = conflict, self.problem.evaluate(model.x0 / (1 if self.problem.scales.x is None else self.problem.scales.x))
            raise Stop(Status.INFEASIBLE, messages.crossed(conflict))
        if warm is not None:
            self.problem.differences.central |= warm.state["central"]
            self.problem.noise = warm.state["noise"]
        self.point = point = first_point(self.problem, model.x0 if warm is None else warm.x)
        if warm is not None and warm.has_learnt:
            warm.restore(self.method.name, self._forget(self.problem, point))
        else:
            point = self._start_anew(point)
        self.origin = max(1.0, norm_inf(point.user_x)), point.f / self.problem.scales.f, self.problem.scales.f
        return point

    def _start_anew(self, point: Point, resurvey: bool = False) -> Point:
        """Drops what the method has learnt, and fits the units to `point`."""
        problem = self.problem
        is_last = point is self.point
        if self.options.scaling:
            problem, point = fit_units(problem, point, resurvey)
        self._forget(problem, point)
        if is_last:
            self.point = point
        return point

    def _forget(self, problem: Problem, point: Point) -> Memory:
        if problem is not self.problem or self.memory is None:
            self.judge = Judge(problem, self.options)
            if self.point is not None and problem is not self.problem and self.point.key != point.key:
                self.point = problem.adopt(self.point, self.problem)
        self.problem, self.first = problem, point
        problem.trusts_hessians = self.trusts_hessians or bool(self.model.sparse)
        self.memory = Memory(hessian_model(problem, self.solver))
        return self.memory

    # Following the method

    def _follow(self, start: Point) -> Passed | Halt | Point:
        """Until an iterate passes, the method halts, or a point is reached that needs other units."""
        assert self.memory is not None
        problem, judge, progress = self.problem, self.judge, Progress(self.problem, start)
        passed, patience, lacks_objective = None, POLISHING, not isfinite(start.f)
        iterates = self.method.iterate(problem, self.solver, start, self.memory, self.constants)
        is_first = True
        while True:
            try:
                iterate = next(iterates)
            except StopIteration as end:
                if isinstance(end.value, Halt):
                    self._visit(end.value.point, None, (None,) * len(self.method.columns), counts=False)
                    return passed or end.value
                raise
            point = iterate.point
            self._visit(point, iterate.multipliers, iterate.notes, counts=not is_first)
            if (grade := judge.screen(iterate)) is not None:
                if judge.is_polished(iterate, grade):
                    return Passed(point, grade)
                if passed is None or grade.ratio < 0.5 * passed.grade.ratio or point.v < 0.5 * passed.point.v:
                    patience = POLISHING if norm_inf(problem.true_excess(point)) <= 1e-6 else 4 * POLISHING
                passed = Passed(point, grade, messages.UNPOLISHED if self.options.ftol is not None or self.options.gtol is not None else "")
            if passed is not None:
                patience -= 1
                if not patience or self.nit >= self.maxiter:
                    return passed
            self._check_limits(point)
            if lacks_objective and isfinite(point.f):
                return point
            if not is_first:
                if progress.has_stopped(point) or self._is_within_xtol(iterate):
                    return passed or Halt(point, "the iterates have ceased to improve")
                if (progress.is_due() or norm_inf(point.x) > 1e6) and self._needs_other_units(point) and not passed:
                    return point
                if progress.is_due() and progress.struggles and not passed:
                    self.trusts_hessians = not self.trusts_hessians or bool(T.get("trust"))
                    return point
            is_first = False

    def _visit(self, point: Point, multipliers: Array | None, notes: tuple[Any, ...], counts: bool) -> None:
        """Counts an iteration, logs it and calls back. A method that starts again at the same point makes none."""
        last, self.point = self.point, point
        assert last is not None
        if multipliers is not None:
            self.multipliers, self.priced = multipliers, self.problem
        self.judge.observe(point)
        counts = counts or point.key != last.key
        self.nit += counts
        if self.log is not None and (counts or not self.log.rows):
            state = self._result(point, None)
            step = norm_inf(point.user_x - last.user_x)
            self.log.add(self.nit, state.nfev, state.fun, state.constr_violation, state.optimality, step, *notes)
        if counts and self.callback is not None:
            self.callback(point.user_x, lambda: self._result(point, None))

    def _check_limits(self, point: Point) -> None:
        size, f, f_scale = self.origin
        far = norm_inf(point.user_x) > FARTHEST * size or (point.f / self.problem.scales.f - f) * f_scale < -(FARTHEST**1.5)
        if far and point.v <= 1e-6 * max(1.0, norm_inf(point.x)):
            raise Stop(Status.UNBOUNDED, messages.unbounded(point.f / self.problem.scales.f, norm_inf(point.user_x)))
        if self.nit >= self.maxiter:
            raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(self.maxiter))
        if self.model.budget.limited:
            self.model.budget.check()

    def _is_within_xtol(self, iterate: Iterate) -> bool:
        if not self.options.xtol:
            return False
        scales, size = self.problem.scales, max(1.0, norm_inf(iterate.point.x))
        return norm_inf(iterate.d if scales.x is None else iterate.d * scales.x) < self.options.xtol and norm_inf(iterate.d) < 1e-6 * size

    def _needs_other_units(self, point: Point) -> bool:
        return self.options.scaling and has_drifted(self.problem, point, self.first)

    # Before a verdict

    def _sharpen_differences(self, point: Point) -> bool:
        known = point.g, point.J
        if not self.problem.differences.refine():
            return False
        if not self.problem.differentiate(point):
            point.g, point.J = known
        return True

    def _confirm_solution(self, passed: Passed) -> Point:
        """Ends the run with success, unless coarse differences, stale units or symmetry may have fooled the test."""
        problem, (point, grade, remark) = self.problem, passed
        assert self.memory is not None
        self.point, self.multipliers, self.priced = point, grade.multipliers, problem
        differences = problem.differences
        is_coarse = grade.is_interior or remark or differences.error() > 10 * self.judge.tolerance * grade.reference
        if differences.real and not differences.central and is_coarse and self._sharpen_differences(point):
            return point
        f = point.f / problem.scales.f
        if self.restarts < MOST_RESTARTS and (self.left is None or f < self.left):
            if self.options.scaling and (x_scales := outgrown_scales(problem, point)) is not False:
                self.restarts += 1
                self._forget(*with_variable_scales(problem, point, x_scales))
                self.point = self.first
                return self.first
            escape = Escape(problem, self.solver, point, grade.multipliers)
            better = escape.stretch(self.first, 10 * self.judge.tolerance * grade.reference)
            stretched = better is not None
            if better is None and not self.memory.hessian.is_convex:
                better = escape.descend(self.judge.trail, thorough=self.nit == 0)
            if better is not None:
                return self._leave(better, f, stretched)
        raise Stop(Status.SUCCESS, messages.success(grade.ratio, self.judge.tolerance, remark))

    def _leave(self, better: Point, level: float | None, resurvey: bool) -> Point:
        if self.nit >= self.maxiter:
            raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(self.maxiter))
        self.restarts += 1
        self.left = None if level is None else level - 1e-10 * abs(level)
        return self._start_anew(better, resurvey)

    def _confirm_infeasibility(self, halt: Halt) -> Point:
        """Ends the run as infeasible, unless the violation is negligible or at a maximum or a saddle."""
        problem, point = self.problem, halt.point
        assert halt.certificate is not None
        certificate = with_bound_multipliers(point, halt.certificate)
        if self.judge.is_feasible(point) and not problem.is_widened:
            self._forget(problem, point := problem.widen(point))
            return point
        if self._sharpen_differences(point):
            return point
        if self.restarts < MOST_RESTARTS:
            escape = Escape(problem, self.solver, point, certificate, halt.norm)
            if (better := escape.stretch(self.first, 1e-4 * point.v)) is not None:
                return self._leave(better, None, resurvey=True)
            if (better := escape.descend((), thorough=True)) is not None:
                return self._keep_below(point, better)
        best = problem.best
        if best is not None and best is not point and isfinite(best.f) and self._is_feasible(best):
            if self.restarts >= MOST_RESTARTS:
                raise Stop(Status.STALLED, messages.stalled("the run keeps leaving the feasible region for good", ""))
            return self._keep_below(point, best)
        self.point, self.multipliers = point, None
        self.conflict = find_conflict(problem, point, certificate)
        raise Stop(Status.INFEASIBLE, messages.infeasible(norm_inf(problem.true_excess(point)), self.conflict))

    def _is_feasible(self, point: Point) -> bool:
        return point.v < 1e-6 and (point.J is not None or self.problem.differentiate(point)) and self.judge.is_feasible(point)

    def _keep_below(self, stationary: Point, better: Point) -> Point:
        """Starts anew from a point that is less infeasible than a stationary one, and bars the way back."""
        old = self.problem
        point = self._leave(better, None, resurvey=False)
        there = stationary if self.problem is old else self.problem.adopt(stationary, old)
        if there.v > point.v:
            self.problem.ceiling = point.v + 0.5 * (there.v - point.v)
        return point

    # After a stall

    def _recover(self, halt: Halt) -> Point:
        """Tries in turn: central differences, a fresh start, allowing for noise, and planes for kinks."""
        problem, point = self.problem, halt.point
        if self._sharpen_differences(point):
            return point
        grade = self._grade_afresh(point)
        if grade is not None and grade.ratio <= self.judge.tolerance:
            return self._confirm_solution(Passed(point, grade))
        if not self.noise_is_known and (grade is not None or self.stalled is not None):
            self.noise_is_known = True
            if (noise := measure_noise(problem, point)) > 30 * problem.value_error(point):
                problem.noise = noise
                problem.differentiate(point)
                self._forget(problem, point)
                return point
        is_noisy = problem.differences.error() > 1e-7 or problem.noise > 0
        if self._has_gained(point) and not (is_noisy and grade and grade.ratio <= self.judge.last_resort(point, grade)):
            self.restarts += 1
            self.trusts_hessians = not self.trusts_hessians or bool(T.get("trust"))
            return self._start_anew(point, resurvey=not is_noisy and (grade is None or grade.ratio > 1e-3))
        if grade is None:
            return self._recover_infeasible(halt)
        if grade.ratio <= (tolerance := self.judge.last_resort(point, grade)):
            return self._confirm_solution(Passed(point, grade, messages.limited(tolerance, problem.noise / problem.scales.f)))
        self._check_derivatives(halt)
        self._follow_kinks(point)
        raise Stop(Status.STALLED, messages.stalled(halt.reason, messages.against("optimality", grade.ratio, tolerance)))

    def _grade_afresh(self, point: Point) -> Grade | None:
        """The grade of a feasible point, with the better of the method's multipliers and least-squares ones."""
        problem = self.problem
        if not isfinite(point.f) or not self.judge.is_feasible(point):
            return None
        H = identity(problem.n, (norm_inf(point.g) or 1.0) / max(1.0, norm_inf(point.x)), self.model.sparse)
        known = self.multipliers if self.priced is problem else None
        step = self.solver.solve(QP(H, point.g, point.J, *reachable_limits(point)), known)
        candidates = [each for each in (known, step and step.multipliers) if each is not None]
        grades = [self.judge.grade(point, each, probe=False) for each in candidates or [np.zeros(point.lower.size)]]
        return self.judge.grade(point, min(grades, key=lambda grade: grade.error).multipliers, probe=True)

    def _has_gained(self, point: Point) -> bool:
        """Whether the run has come further since it last stalled, so that another fresh start may pay."""
        problem, before = self.problem, self.stalled
        self.stalled = f, violation = point.f / problem.scales.f, float(np.abs(problem.true_excess(point)).sum())
        if before is None or self.restarts >= MOST_RESTARTS:
            return before is None
        gain = (before[0] - f) * problem.scales.f
        return gain > max(1e-4 * norm_inf(point.g), 100 * problem.value_error(point)) or (violation < 0.9 * before[1] and point.v > 1e-9)

    def _recover_infeasible(self, halt: Halt) -> Point:
        point = halt.point
        step = least_violation_step(self.problem, self.solver, point, max(1.0, norm_inf(point.x)))
        if step is not None and is_least_violation(self.problem, point, step.y, 1e-4):
            return self._confirm_infeasibility(Halt(point, certificate=step.y))
        self._check_derivatives(halt)
        if isfinite(point.f) and point.v < 1e-2:
            self._follow_kinks(point)
        violation = norm_inf(self.problem.true_excess(point))
        raise Stop(Status.STALLED, messages.stalled(halt.reason, f"the constraints are still violated by {violation:.3g}"))

    def _check_derivatives(self, halt: Halt) -> None:
        """Ends the run if a derivative is wrong, looking just beside the point, which may be on a kink."""
        problem, point = self.problem, halt.point
        near = problem.locate(point.x + 1e-3 * generic_vector(problem.n, 0) * problem.sizes(point))
        x = near.user_x if problem.admits(near) else point.user_x
        columns = np.unique(np.linspace(0, problem.n - 1, 30).astype(int))
        if (wrong := next(wrong_entries(self.model, x, (1,), columns), None)) is not None:
            raise Stop(Status.STALLED, messages.wrong_derivative(wrong, self.model))

    def _follow_kinks(self, point: Point) -> None:
        problem = self.problem
        if problem.n > kinks.MOST_VARIABLES or problem.noise:
            return
        problem.differences.central = False
        bundle = kinks.Bundle(problem, self.solver, point)
        with closing(bundle.descend((None,) * len(self.method.columns))) as iterates:
            while True:
                try:
                    iterate = next(iterates)
                except StopIteration as end:
                    multipliers = end.value
                    break
                self._visit(iterate.point, iterate.multipliers, iterate.notes, counts=True)
                self._check_limits(iterate.point)
        if multipliers is not None and self.judge.is_feasible(bundle.centre):
            self.point, self.multipliers = bundle.centre, multipliers
            raise Stop(Status.SUCCESS, messages.success(bundle.error, kinks.TOLERANCE, messages.KINK))

    # The end

    def _finish(self, stop: Stop) -> OptimizeResult:
        point = self.point
        if stop.status not in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED):
            point = self.problem.best or point
            if point is not None and point.J is None and stop.status in (Status.STALLED, Status.ITERATION_LIMIT):
                try:
                    self.problem.differentiate(point)
                except Stop:  # the budget is spent, so the gradient stays unknown
                    point.J = None
        return self._result(point, stop)

    def _result(self, point: Point | None, stop: Stop | None) -> OptimizeResult:
        """The final result, or without `stop`, the state so far."""
        last = self.point or point
        return build_result(
            self.problem,
            point,
            None if self.multipliers is None else self.priced.user_multipliers(self.multipliers),
            success=stop is not None and stop.status == Status.SUCCESS,
            status=None if stop is None else int(stop.status),
            message="In progress." if stop is None else stop.message,
            nit=self.nit,
            nqp=self.solver.count,
            conflict=self.conflict if stop is not None and stop.status == Status.INFEASIBLE else [],
            history=list(self.log.rows) if self.log is not None and self.options.history else [],
            state=save_state(self.method.name, self.problem, self.model.x0 if last is None else last.user_x, self.memory),
        )
