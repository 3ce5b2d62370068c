"""The state of one solve: the problem in its present units, what the method has learnt, and the record so far."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from .._arrays import Array, norm_1, norm_inf
from .._problem.differences import Differences
from .._problem.model import Model
from .._problem.point import Point, Scales
from .._problem.problem import Problem
from .._problem.scaling import guess_variable_scales
from .._status import Status, Stop
from .._steps.exact_hessians import hessian_model
from .._steps.protocol import Iterates, Memory
from .._subproblems.solver import QPSolver
from . import messages
from .callbacks import Callback
from .conflict import crossed_limits
from .log import Log
from .options import Options
from .result import build_result
from .units import first_point, fit_units
from .verdict import Judge
from .warm_start import WarmStart, save_state

MOST_RESTARTS = 12
UNBOUNDED = 1e20  # relative to x0; its power of 1.5 is the same for the fall of the objective


class Method(NamedTuple):
    name: str
    iterate: Callable[[Problem, QPSolver, Point, Memory, Any], Iterates]
    columns: tuple[str, ...]
    keeps_feasible: bool


class Run:
    judge: Judge
    first: Point  # where the method last began afresh
    memory: Memory

    def __init__(self, method: Method, model: Model, differences: Differences, options: Options, callback: Any) -> None:
        self.method, self.model, self.options = method, model, options
        self.callback = None if callback is None else Callback(callback, model.budget.run)
        self.log = Log(method.columns, options.verbose >= 2) if options.history or options.verbose >= 2 else None
        self.warm = None if options.warm_start is None else WarmStart(options.warm_start, model)
        self.maxiter = max(3000, 10 * model.n) if options.maxiter is None else options.maxiter
        self.solver = QPSolver(options.qp_solver)
        scales = self.warm.scales if self.warm else guess_variable_scales(model) if options.scaling else Scales()
        self.problem = self.priced = Problem(model, differences, scales)
        self.nit = self.restarts = 0
        self.point: Point | None = None  # the last iterate, and then the answer
        self.multipliers: Array | None = None  # in the units of `priced`
        self.conflict: list[dict[str, Any]] = []
        self.escaped_from = inf  # the user's objective at the last false solution
        self.has_begun = False
        self._trusts_hessians = True

    def start(self) -> Point:
        model, problem, warm = self.model, self.problem, self.warm
        model.budget.enforce()
        if not isfinite(norm_1(model.x0)):
            raise Stop(Status.EVALUATION_ERROR, messages.undefined("x0 holds NaN or inf"))
        if conflict := crossed_limits(model):
            self.conflict, self.point = conflict, problem.evaluate(problem.scaled_x(model.x0))
            raise Stop(Status.INFEASIBLE, messages.crossed(conflict))
        if warm is not None:
            warm.restore_differences(problem)
        self.point = point = first_point(problem, model.x0 if warm is None else warm.x)
        if warm is not None and warm.has_learnt:
            self.forget(problem, point)
            warm.restore(self.method.name, self.memory)
        else:
            point = self.start_anew(point)
        scales = self.problem.scales
        self._farthest = UNBOUNDED * max(1.0, norm_inf(point.user_x))
        self._first = point.f / scales.f if isfinite(point.f) else inf
        self._lowest = (point.f - UNBOUNDED**1.5) / scales.f
        return point

    def start_anew(self, point: Point, resurvey: bool = False, other_hessian: bool = False) -> Point:
        """Drops what the method has learnt, and fits the units to `point`.

        With `other_hessian`, exact Hessians give way to a quasi-Newton model, or back: each crawls where the other
        does not. The limited-memory model is no match for them, so the sparse path keeps them.
        """
        self._trusts_hessians ^= other_hessian and not self.model.sparse
        return self.forget(
            *(fit_units(self.problem, point, resurvey) if self.options.scaling else (self.problem, point))
        )

    def forget(self, problem: Problem, point: Point) -> Point:
        """Drops what the method has learnt, and goes on in the units of `problem`."""
        assert self.point is not None
        if problem is not self.problem or not self.has_begun:
            self.judge = Judge(problem, self.options)
        self.point = point if self.point.key == point.key else problem.adopt(self.point, self.problem)
        problem.trusts_hessians = self._trusts_hessians
        self.problem, self.first, self.has_begun = problem, point, True
        self.memory = Memory(hessian_model(problem, self.solver))
        return point

    def visit(self, point: Point, multipliers: Array | None, notes: tuple[Any, ...] | None, counts: bool) -> None:
        """Counts an iteration, logs it and calls back. A method that starts again at the same point makes none."""
        last, self.point = self.point, point
        assert last is not None
        if multipliers is not None:
            self.multipliers, self.priced = multipliers, self.problem
        self.judge.observe(point)
        counts = counts or point.key != last.key
        self.nit += counts
        if self.log is not None and (counts or not self.log.rows):
            self.log.add(self.result(point, None), norm_inf(point.user_x - last.user_x), notes)
        if counts and self.callback is not None:
            self.callback(point.user_x, lambda: self.result(point, None))

    def check_limits(self, point: Point) -> None:
        if point.size < 1e3 and point.f > -1e3 and self.nit < self.maxiter and not self.model.budget.limited:
            return
        f = point.f / self.problem.scales.f
        is_far = f < self._lowest or (norm_inf(point.user_x) > self._farthest and f < self._first)
        if is_far and point.v <= 1e-6 * point.size:
            raise Stop(Status.UNBOUNDED, messages.unbounded(f, norm_inf(point.user_x)))
        if self.nit >= self.maxiter:
            raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(self.maxiter))
        if self.model.budget.limited:
            self.model.budget.check()

    def sharpen_differences(self, point: Point) -> bool:
        """Moves on to central differences at `point`. False if there is nothing to gain."""
        if not self.problem.differences.refine():
            return False
        self.problem.differentiate(point)
        return True

    def finish(self, stop: Stop) -> OptimizeResult:
        point = self.point
        if stop.status not in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED):
            point = self.problem.best or point
            if point is not None and point.J is None and stop.status in (Status.STALLED, Status.ITERATION_LIMIT):
                try:
                    self.problem.differentiate(point)
                except Stop:  # the budget is spent, so the gradient stays unknown
                    point.J = None
        if point is not None and (rows := self.model.leave_at(point.user_x, point.key)) is not None:
            change = norm_inf(point.c - (rows if self.problem.scales.c is None else rows * self.problem.scales.c))
            if change > 1e-7 * point.size + 4 * self.problem.noise and stop.status in (
                Status.SUCCESS,
                Status.INFEASIBLE,
                Status.STALLED,
            ):
                stop = Stop(Status.STALLED, messages.KEEPS_STATE)
        return self.result(point, stop)

    def result(self, point: Point | None, stop: Stop | None) -> OptimizeResult:
        """The final result, or without `stop`, the state so far."""
        last, status = self.point or point, None if stop is None else int(stop.status)
        x = self.model.x0 if last is None else last.user_x
        return build_result(
            self.problem,
            point,
            None if self.multipliers is None else self.priced.user_multipliers(self.multipliers),
            success=status == 0,
            status=status,
            message="In progress." if stop is None else stop.message,
            nit=self.nit,
            nqp=self.solver.count,
            conflict=self.conflict,
            history=list(self.log.rows) if self.log is not None and self.options.history else [],
            state=save_state(self.method.name, self.problem, x, self.memory if self.has_begun else None),
        )
