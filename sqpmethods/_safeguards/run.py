"""A run with its safeguards: the restarts so far, and the tests that apply since the last."""

from __future__ import annotations

from math import inf, isfinite
from typing import Any

from scipy.optimize import OptimizeResult

from .._core.differences.accuracy import Accuracy
from .._core.linalg.arrays import Array, is_finite, norm_1
from .._core.method import Method, MethodState
from .._core.options import Options
from .._core.output import messages
from .._core.point import Point
from .._core.run import MAX_FEASIBLE_VIOLATION, Finish, Run
from .._core.status import Status, Stop
from .._core.user.ranking import NEGLIGIBLE_VIOLATION
from .._large.hessian.terms import describe_hessians
from .._large.qp.solver import LargeQPSolver
from .._large.user_problem import SparseAwareProblem
from .._methods.common.hessian.quasi_newton import QuasiNewtonModel
from .._parallel.differences import ParallelDifferences
from .events import Reason, Restart
from .examination.first_order import FirstOrderError, RecentIterates
from .hessian import new_hessian
from .problem import GuardedProblem
from .scaling.rescale import first_scales
from .scaling.variable_scaling import Start
from .termination import TerminationTests
from .warm_start import WarmStart

MAX_RESTARTS = 60  # The most restarts in a run. It stops restart strategies that undo each other.
MAX_IDLE_MEASUREMENTS = 4  # The most restarts after measurements, with no gain between them.
MAX_NEWTON_RESTARTS = 200  # Restarts after a Newton step are counted apart, since each has lowered the objective.
MAX_VIOLATION_GROWTH = 30.0  # The bound on the scaled violation, relative to that at the method's start or to one.
MIN_RESTART_GAIN = 1e-4  # The decrease, relative to the gradient, that makes a strategy worth another try.
MAX_KEPT_VIOLATION = 0.9  # So does a fall of the violation to this share.


class GuardedRun(Run):
    user: SparseAwareProblem
    problem: GuardedProblem
    solver: LargeQPSolver
    hessian: QuasiNewtonModel  # that of `method_state`
    tests: TerminationTests
    recent: RecentIterates
    scaled_at: Point  # where the method last started without a saved state
    start: Start
    solver_class = LargeQPSolver
    names_flat_variables = False  # whether the result does, so that a plateau need not end the run as stalled
    refines_near_zero = False  # whether a few extra steps are taken while the objective tends to zero

    def __init__(self, method: type[Method], differences: ParallelDifferences, options: Options, callback: Any) -> None:
        user = differences.user
        self.warm = None if options.warm_start is None else WarmStart(options, user)
        scales = (self.warm and self.warm.scales) or first_scales(user, options)
        central = differences.starts_central or (self.warm is not None and self.warm.state["central"])
        problem = GuardedProblem(user, differences, scales, Accuracy(central))
        super().__init__(method, problem, self.solver_class(options.qp_solver), options, callback)
        has_hessians = any(function.hess is not None for function in (user.objective, *user.functions))
        user.defers_hessians = bool(options.interior_start) and self.warm is None and not has_hessians
        self.restarts: list[Restart] = []
        self._bests: list[tuple[float, float]] = []  # `_best_values` at each restart
        self._earlier_short_steps = 0

    def new_hessian(self, weight: float = 1.0, may_be_exact: bool = True) -> QuasiNewtonModel:
        return new_hessian(self.problem, self.solver, weight, may_be_exact)

    def first_hessian(self) -> QuasiNewtonModel:
        """The model of the Lagrangian's Hessian at a start of the method."""
        return self.new_hessian()

    def own_restart(self, point: Point) -> Restart | None:
        """One that only a special kind of problem calls for, at an iterate."""
        return None

    def apply(self, restart: Restart) -> None:
        """Starts the method, or starts it again, with the problem, point and saved state of `restart`."""
        problem, point, old = restart.problem, restart.point, self.problem
        if not self.restarts:
            self.begin(problem, point)
            self.start = Start(point.user_x, problem.user_typical_x(point))
            if self.log is not None and self.may_use_interior_point():
                self.log.columns += ("barrier",)
        elif self._has_restarted_too_often():
            raise Stop(Status.STALLED, messages.stalled(f"{len(self.restarts)} restarts have not led to a solution"))
        elif self.nit >= self.maxiter and self.point is not None and point.key != self.point.key:
            raise Stop(Status.ITERATION_LIMIT, messages.iteration_limit(self.maxiter))
        if restart.reason is not None and self.log is not None and self.log.printed:
            print(f"Restart: {restart.reason.value}.", flush=True)
        resumes = restart.saved_state is not None and bool(self.restarts)
        problem.max_violation = restart.max_violation or MAX_VIOLATION_GROWTH * max(point.v, 1.0)
        first_x = self.start_x if self.warm is None or self.warm.first_x is None else self.warm.first_x
        self.recent = RecentIterates(problem, first_x, self.recent.points if resumes else ())
        self.tests = TerminationTests(self.recent, self.options)
        self._earlier_short_steps = self.short_steps()
        self.problem = problem
        self.hessian = self.first_hessian()
        self.method_state = MethodState(self.hessian)
        if restart.saved_state is not None:
            self.method_state.load(restart.saved_state)
            self.hessian.load(restart.saved_state["hessian"])
        self.point = point if self.point is None or self.point.key == point.key else problem.adopt(self.point, old)
        self.scaled_at = self.scaled_at if resumes else point
        self.restarts.append(restart)
        self._bests.append(self._best_values(problem, problem.best or point))

    def _has_restarted_too_often(self) -> bool:
        newton_steps = self.count(Reason.LOWER_POINT)
        return newton_steps > MAX_NEWTON_RESTARTS or len(self.restarts) - newton_steps > MAX_RESTARTS

    def starts_with_interior_point(self, restart: Restart) -> bool:
        """Whether interior-point steps come first: at the first start at which a large problem's objective is known."""
        is_first = not any(isfinite(earlier.point.f) for earlier in self.restarts[:-1]) and isfinite(restart.point.f)
        if restart.reason is Reason.INTERIOR_POINT:
            return True
        return is_first and self.may_use_interior_point() and self.hessian.is_exact

    def may_use_interior_point(self) -> bool:
        return bool(self.options.interior_start and self.user.sparse and self.warm is None)

    def fruitless(self, reason: Reason) -> int:
        """The number of restarts for this reason since the run's best point last became clearly better."""
        problem, best, count = self.problem, self.problem.best or self.scaled_at, 0
        f, violation = self._best_values(problem, best)
        gain = max(MIN_RESTART_GAIN * (self.point or best).gradient_norm, problem.least_significant_decrease(best))
        for restart, (earlier_f, earlier_violation) in zip(self.restarts[::-1], self._bests[::-1], strict=True):
            if earlier_f - f > gain / problem.scales.f or violation < MAX_KEPT_VIOLATION * earlier_violation:
                break
            count += restart.reason is reason
        return count

    def _best_values(self, problem: GuardedProblem, best: Point) -> tuple[float, float]:
        """The objective and the violation, in the user's units."""
        return best.f / problem.scales.f, norm_1(problem.user_violation(best)) if best.v > NEGLIGIBLE_VIOLATION else 0.0

    def is_new_low(self, problem: GuardedProblem, point: Point) -> bool:
        """A run that climbs back after each restart at a lower point would otherwise go round for ever."""
        earlier = (each.point.f / each.problem.scales.f for each in self.restarts if each.reason is Reason.LOWER_POINT)
        return point.f / problem.scales.f < min(earlier, default=inf)

    def would_repeat(self, restart: Restart) -> bool:
        """Two measurements may keep undoing each other."""
        return restart.reason is Reason.MEASUREMENTS and self.fruitless(restart.reason) >= MAX_IDLE_MEASUREMENTS

    def short_steps(self) -> int:
        """The steps of the whole run that the line search has cut short."""
        return self._earlier_short_steps + self.hessian.short_steps if self.restarts else 0

    def count(self, reason: Reason) -> int:
        return sum(restart.reason == reason for restart in self.restarts)

    def is_feasible(self, point: Point) -> bool:
        """The feasibility test for any evaluated point, which is differentiated first if need be."""
        if not isfinite(point.f) or (point.J is None and point.v > MAX_FEASIBLE_VIOLATION):
            return False
        return (point.J is not None or self.problem.differentiate(point)) and self.tests.is_feasible(point)

    def error_at_best(self) -> FirstOrderError | None:
        """The KKT error of the point that a failed run returns. None unless it is feasible and has derivatives."""
        best = self.problem.best
        if best is None or not (self.is_feasible(best) and is_finite(best.g) and is_finite(best.J)):
            return None
        return self.recent.best_first_order_error(best, None, self.solver, self.tests.acceptable_tolerance)

    def visit(self, point: Point, multipliers: Array | None, notes: tuple[Any, ...] | None, counts: bool) -> None:
        self.recent.add(point)
        super().visit(point, multipliers, notes, counts)

    def result(self, point: Point | None, finish: Finish | None) -> OptimizeResult:
        result = super().result(point, finish)
        result["sparsity"] = self.problem.differences.describe() + describe_hessians(self.user)
        if self.warm is not None and self.warm.first_x is not None:
            result.state["first_x"] = self.warm.first_x
        return result

    def _best_point(self, status: Status) -> Point | None:
        """With its derivatives, if the budget allows."""
        point = super()._best_point(status)
        if point is not None and point.J is None and status in (Status.STALLED, Status.ITERATION_LIMIT):
            try:
                self.problem.differentiate(point)
            except Stop:  # the budget is spent, so the gradient stays unknown
                point.J = None
        return point
