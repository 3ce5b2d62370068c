"""The state of one solve: the problem, the method's state, and the counts and the log so far."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .linalg.arrays import Array, norm_inf
from .method import Method, MethodState
from .options import Options
from .output import messages
from .output.callbacks import Callback
from .output.log import Log
from .output.result import build_result, save_state
from .point import Point
from .problem import Problem
from .qp.solver import QPSolver
from .status import Status, Stop
from .termination import Verdict, describe

INTERIOR_POINT = "interior_point"  # The key of the interior-point phase in `result.phases`.
BUNDLE = "bundle"  # The key of the bundle method in `result.phases`.
UNBOUNDED_GROWTH = 1e20  # The growth of x, relative to x0, at which a decreasing objective counts as unbounded.
UNBOUNDED_DECREASE = 1e30  # The decrease of the scaled objective at which it counts as unbounded.
MAX_FEASIBLE_VIOLATION = 1e-6  # A scaled violation beyond which no point is feasible.
REPEATABILITY_TOLERANCE = 1e-7  # The change allowed in a constraint between two calls at one point, relative to x.


@dataclass(slots=True, eq=False, repr=False)
class Finish:
    """End the run: at `point` of `problem`, or without them, at the best point seen."""

    status: Status
    message: str
    problem: Problem | None = None
    point: Point | None = None
    multipliers: Array | None = None
    conflict: list[dict[str, Any]] = field(default_factory=list)
    verdict: Verdict | None = None


class Run:
    method_state: MethodState
    start_x: Array  # in the user's units
    start_f: float  # in the user's units, and inf where the objective was not called
    has_begun = False

    def __init__(
        self, method: type[Method], problem: Problem, solver: QPSolver, options: Options, callback: Any
    ) -> None:
        self.method, self.user, self.solver, self.options = method, problem.user, solver, options
        self.callback = None if callback is None else Callback(callback, self.user.budget.run)
        self.log = Log(method.columns, options.verbose >= 2) if options.history or options.verbose >= 2 else None
        self.maxiter = max(3000, 10 * problem.n) if options.maxiter is None else options.maxiter
        self.problem = self.multiplier_problem = problem
        solver.budget = self.user.budget
        self.nit = 0
        self.phases = {INTERIOR_POINT: 0, method.name: 0, BUNDLE: 0}  # the iterations that each solver has taken
        self.phase = method.name  # the solver that is taking them now
        self.point: Point | None = None  # the last iterate
        self.multipliers: Array | None = None  # in the units of `multiplier_problem`

    def begin(self, problem: Problem, point: Point) -> None:
        """Notes the first iterate."""
        self.problem, self.point, self.has_begun = problem, point, True
        self.start_x, self.start_f = point.user_x, point.f / problem.scales.f if isfinite(point.f) else inf
        self._unbounded_f = (point.f - UNBOUNDED_DECREASE) / problem.scales.f

    def visit(self, point: Point, multipliers: Array | None, notes: tuple[Any, ...] | None, counts: bool) -> None:
        """Counts an iteration, logs it and calls back. A restart at the same point is no iteration."""
        last, self.point = self.point, point
        assert last is not None
        if multipliers is not None:
            self.multipliers, self.multiplier_problem = multipliers, self.problem
        counts = counts or point.key != last.key
        if counts:
            self.nit += 1
            self.phases[self.phase] += 1
        if self.log is not None and (counts or not self.log.rows):
            if self.phase != self.method.name:  # its column comes after those of the method
                notes = (None,) * len(self.method.columns) + (notes or ())
            self.log.add(self.result(point, None), norm_inf(point.user_x - last.user_x), notes)
        if counts and self.callback is not None:
            self.callback(point.user_x, lambda: self.result(point, None))

    def check_limits(self, point: Point) -> None:
        """Raises `Stop` if the problem appears unbounded, or at maxiter, maxfev or maxtime."""
        if point.typical_norm > 1e3 or point.f < -1e3:  # a cheap test that every unbounded run passes first
            f, x_norm = point.f / self.problem.scales.f, norm_inf(point.user_x)
            has_huge_decrease = f < self._unbounded_f
            has_diverged = x_norm > UNBOUNDED_GROWTH * max(1.0, norm_inf(self.start_x)) and f < self.start_f
            if (has_huge_decrease or has_diverged) and point.v <= MAX_FEASIBLE_VIOLATION * point.typical_norm:
                raise Stop(Status.UNBOUNDED, messages.unbounded(f, x_norm))
        if self.nit >= self.maxiter:
            raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(self.maxiter))
        self.user.budget.check()

    def finish(self, finish: Finish) -> OptimizeResult:
        if finish.problem is not None:
            self.problem = self.multiplier_problem = finish.problem
            self.point, self.multipliers = finish.point, finish.multipliers
        point = self.point if finish.problem or finish.status == Status.UNBOUNDED else self._best_point(finish.status)
        if point is not None and self._constraints_change_at(point) and finish.status <= Status.STALLED:
            finish = Finish(Status.STALLED, messages.CONSTRAINTS_DEPEND_ON_OBJECTIVE_CALL)
        elif finish.status in (Status.STALLED, Status.EVALUATION_LIMIT) and self.problem.differences.functions:
            finish.message += f" {messages.DERIVATIVES_ADVICE}"
        return self.result(point, finish)

    def _best_point(self, status: Status) -> Point | None:
        return self.problem.best or self.point

    def _constraints_change_at(self, point: Point) -> bool:
        """Makes the final calls at `point`. True if the constraints depend on the last call of the objective."""
        problem, values = self.problem, self.user.leave_at(point.user_x, point.key)
        if values is None:
            return False
        change = np.abs(values * problem.c_factors - point.c)
        return norm_inf(change) > REPEATABILITY_TOLERANCE * point.typical_norm + 2 * problem.violation_noise

    def result(self, point: Point | None, finish: Finish | None) -> OptimizeResult:
        """The final result, or without `finish`, the state so far."""
        last, status = self.point or point, None if finish is None else int(finish.status)
        x = self.user.x0 if last is None else last.user_x
        return build_result(
            self.problem,
            point,
            None if self.multipliers is None else self.multiplier_problem.user_multipliers(self.multipliers),
            success=status == 0,
            status=status,
            message="In progress." if finish is None else finish.message,
            nit=self.nit,
            phases=dict(self.phases),
            termination=describe(None if finish is None else finish.verdict),
            sparsity=[],
            nqp=self.solver.count,
            conflict=[] if finish is None else finish.conflict,
            history=list(self.log.rows) if self.log is not None and self.options.history else [],
            state=save_state(self.method.name, self.problem, x, self.method_state if self.has_begun else None),
        )
