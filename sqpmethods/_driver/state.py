"""The state of one solve: the current scaled problem, the method's state, and the counts and log so far.

Only the loop calls the methods that change it.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._diagnostics.first_order import RecentIterates
from .._differences.accuracy import Accuracy
from .._differences.jacobian import Differences
from .._hessian.exact import hessian_model
from .._linalg.arrays import Array, norm_1, norm_inf
from .._qp.solver import QPSolver
from .._scaled.point import Point, Scales
from .._scaled.problem import ScaledProblem
from .._scaled.variable_scaling import guess_scales
from .._sqp.protocol import Iterates, MethodState
from .._status import Status, Stop
from .._user.problem import UserProblem
from .events import Finish, Reason, Restart
from .options import Options
from .output import messages
from .output.callbacks import Callback
from .output.log import Log
from .output.result import build_result
from .termination import TerminationTests, describe
from .warm_start import WarmStart, save_state

INTERIOR_POINT = "interior_point"  # The key of the interior-point phase in `result.phases`.
BUNDLE = "bundle"  # The key of the bundle method in `result.phases`.
MAX_RESTARTS = 60  # The most restarts in a run. It stops restart strategies that undo each other.
MAX_NEWTON_RESTARTS = 200  # Restarts after a Newton step are counted apart, since each has lowered the objective.
UNBOUNDED_GROWTH = 1e20  # The growth of x, relative to x0, at which a decreasing objective counts as unbounded.
UNBOUNDED_DECREASE = 1e30  # The decrease of the scaled objective at which it counts as unbounded.
MAX_VIOLATION_GROWTH = 30.0  # The bound on the scaled violation, relative to that at the method's start or to one.
MIN_RESTART_GAIN = 1e-4  # The decrease, relative to the gradient, that makes a strategy worth another try.
MAX_FEASIBLE_VIOLATION = 1e-6  # A scaled violation beyond which no point is feasible.
REPEATABILITY_TOLERANCE = 1e-7  # The change allowed in a constraint between two calls at one point, relative to x.


class Method(NamedTuple):
    name: str
    iterate: Callable[[ScaledProblem, QPSolver, Point, MethodState, Any], Iterates]
    columns: tuple[str, ...]
    keeps_feasible: bool
    handles_dependent_equalities: bool = False  # if so, the driver never removes any


class Run:
    tests: TerminationTests
    recent: RecentIterates
    method_state: MethodState
    scaled_at: Point  # where the method last started without a saved state
    start_x: Array  # in the user's units
    first_typical_x: Array  # the typical magnitudes there, in the user's units
    start_f: float  # in the user's units
    refines_near_zero = False  # whether a few extra steps are taken while the objective tends to zero

    def __init__(
        self, method: Method, user: UserProblem, differences: Differences, options: Options, callback: Any
    ) -> None:
        self.method, self.user, self.options = method, user, options
        self.callback = None if callback is None else Callback(callback, user.budget.run)
        self.log = Log(method.columns, options.verbose >= 2) if options.history or options.verbose >= 2 else None
        self.warm = None if options.warm_start is None else WarmStart(options.warm_start, user)
        self.maxiter = max(3000, 10 * user.n) if options.maxiter is None else options.maxiter
        self.solver = QPSolver(options.qp_solver)
        scales = (self.warm and self.warm.scales) or (guess_scales(user) if options.scaling else Scales())
        central = differences.starts_central or (self.warm is not None and self.warm.state["central"])
        self.problem = self.multiplier_problem = ScaledProblem(user, differences, scales, Accuracy(central))
        self.nit = 0
        self.phases = {INTERIOR_POINT: 0, method.name: 0, BUNDLE: 0}  # the iterations that each solver has taken
        self.phase = method.name  # the solver that is taking them now
        self.point: Point | None = None  # the last iterate
        self.multipliers: Array | None = None  # in the units of `multiplier_problem`
        self.restarts: list[Restart] = []

    def apply(self, restart: Restart) -> None:
        """Starts the method, or starts it again, with the problem, point and saved state of `restart`."""
        problem, point, old = restart.problem, restart.point, self.problem
        if not self.restarts:
            self.start_x, self.start_f = point.user_x, point.f / problem.scales.f if isfinite(point.f) else inf
            self.first_typical_x = problem.user_typical_x(point)
            if self.log is not None and self.may_use_interior_point():
                self.log.columns += ("barrier",)
        elif self._has_restarted_too_often():
            raise Stop(Status.STALLED, messages.stalled(f"{len(self.restarts)} restarts have not led to a solution"))
        elif self.nit >= self.maxiter and self.point is not None and point.key != self.point.key:
            raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(self.maxiter))
        resumes = restart.saved_state is not None and bool(self.restarts)
        problem.max_violation = restart.max_violation or MAX_VIOLATION_GROWTH * max(point.v, 1.0)
        self.tests = TerminationTests(problem, self.options, self.first_typical_x)
        self.recent = RecentIterates(problem, self.recent.points if resumes else ())
        self.method_state = MethodState(hessian_model(problem, self.solver))
        if restart.saved_state is not None:
            self.method_state.load(restart.saved_state)
        self.point = point if self.point is None or self.point.key == point.key else problem.adopt(self.point, old)
        self.problem, self.scaled_at = problem, self.scaled_at if resumes else point
        self.restarts.append(restart)

    def _has_restarted_too_often(self) -> bool:
        newton_steps = self.count(Reason.NEWTON_STEP)
        return newton_steps > MAX_NEWTON_RESTARTS or len(self.restarts) - newton_steps > MAX_RESTARTS

    def start_in(self, problem: ScaledProblem) -> Point:
        """The point where the run began, in the units of `problem`."""
        first = self.restarts[0]
        start = problem.converted(first.point, first.problem)
        if self.warm is not None and self.warm.first_x is not None:  # a resumed run began where the earlier one did
            start.x = problem.scaled_x(self.warm.first_x)
        return start

    def starts_with_interior_point(self, restart: Restart) -> bool:
        """Whether interior-point steps come first: at the first start at which a large problem's objective is known."""
        is_first = not any(isfinite(earlier.point.f) for earlier in self.restarts[:-1]) and isfinite(restart.point.f)
        if restart.reason is Reason.SPARSE_PATH:
            return True
        return is_first and self.may_use_interior_point() and self.method_state.hessian.is_exact

    def may_use_interior_point(self) -> bool:
        return bool(self.options.interior_start and self.user.sparse and self.warm is None)

    def has_gained_since(self, reason: Reason, point: Point) -> bool:
        """Whether `point` is clearly better than where the run last started again for this reason, if it ever did."""
        problem = self.problem
        for restart in reversed(self.restarts):
            if restart.reason == reason:
                f = restart.point.f * problem.scales.f / restart.problem.scales.f
                before = norm_1(restart.problem.user_violation(restart.point))
                now = norm_1(problem.user_violation(point))
                is_lower = f - point.f > max(
                    MIN_RESTART_GAIN * point.gradient_norm, problem.least_significant_decrease(point)
                )
                return is_lower or (now < 0.9 * before and point.v > 1e-9)
        return True

    def count(self, reason: Reason) -> int:
        return sum(restart.reason == reason for restart in self.restarts)

    def is_feasible(self, point: Point) -> bool:
        """The feasibility test for any evaluated point, which is differentiated first if need be."""
        if point.v > MAX_FEASIBLE_VIOLATION or not isfinite(point.f):
            return False
        return (point.J is not None or self.problem.differentiate(point)) and self.tests.is_feasible(point)

    def visit(self, point: Point, multipliers: Array | None, notes: tuple[Any, ...] | None, counts: bool) -> None:
        """Counts an iteration, logs it and calls back. A restart at the same point is no iteration."""
        last, self.point = self.point, point
        assert last is not None
        if multipliers is not None:
            self.multipliers, self.multiplier_problem = multipliers, self.problem
        self.recent.add(point)
        counts = counts or point.key != last.key
        if counts:
            self.nit += 1
            self.phases[self.phase] += 1
        if self.log is not None and (counts or not self.log.rows):
            self.log.add(self.result(point, None), norm_inf(point.user_x - last.user_x), notes)
        if counts and self.callback is not None:
            self.callback(point.user_x, lambda: self.result(point, None))

    def check_limits(self, point: Point) -> None:
        """Raises `Stop` if the problem appears unbounded, or at maxiter, maxfev or maxtime."""
        if point.typical_norm > 1e3 or point.f < -1e3:  # a cheap test that every unbounded run passes first
            f, x_norm, first = point.f / self.problem.scales.f, norm_inf(point.user_x), self.restarts[0]
            has_huge_decrease = f < (first.point.f - UNBOUNDED_DECREASE) / first.problem.scales.f
            has_diverged = x_norm > UNBOUNDED_GROWTH * max(1.0, norm_inf(self.start_x)) and f < self.start_f
            if (has_huge_decrease or has_diverged) and point.v <= MAX_FEASIBLE_VIOLATION * point.typical_norm:
                raise Stop(Status.UNBOUNDED, messages.unbounded(f, x_norm))
        if self.nit >= self.maxiter:
            raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(self.maxiter))
        if self.user.budget.limited:
            self.user.budget.check()

    def finish(self, finish: Finish) -> OptimizeResult:
        if finish.problem is not None:
            self.problem = self.multiplier_problem = finish.problem
            self.point, self.multipliers = finish.point, finish.multipliers
        point = self.point if finish.problem or finish.status == Status.UNBOUNDED else self._best_point(finish.status)
        if point is not None and self._constraints_change_at(point) and finish.status <= Status.STALLED:
            finish = Finish(Status.STALLED, messages.CONSTRAINTS_DEPEND_ON_OBJECTIVE_CALL)
        return self.result(point, finish)

    def _best_point(self, status: Status) -> Point | None:
        point = self.problem.best or self.point
        if point is not None and point.J is None and status in (Status.STALLED, Status.ITERATION_LIMIT):
            try:
                self.problem.differentiate(point)
            except Stop:  # the budget is spent, so the gradient stays unknown
                point.J = None
        return point

    def _constraints_change_at(self, point: Point) -> bool:
        """Makes the final calls at `point`. True if the constraints depend on the last call of the objective."""
        problem, values = self.problem, self.user.leave_at(point.user_x, point.key)
        if values is None:
            return False
        change = np.abs(values * problem.value_scales()[1:] - point.c)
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
            nqp=self.solver.count,
            conflict=[] if finish is None else finish.conflict,
            history=list(self.log.rows) if self.log is not None and self.options.history else [],
            state=save_state(self.method.name, self.problem, x, self.method_state if self.restarts else None),
        )
