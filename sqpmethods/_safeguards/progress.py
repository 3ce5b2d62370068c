"""Reads a method's iterates, and raises an event when they have converged, stopped gaining or gone astray."""

from __future__ import annotations

from collections import deque
from math import inf, isfinite, isnan

from .._core.linalg.arrays import EPS, inner, norm_inf
from .._core.method import Iterate, MethodExit
from .._core.point import Point
from .._core.run import MAX_FEASIBLE_VIOLATION
from .._methods.common.projection import restore_feasibility
from .events import Event, Trigger
from .examination.first_order import FirstOrderError
from .run import GuardedRun
from .scaling.rescale import ERROR_MISMATCH, MAX_DRIFT, has_drifted

MAX_IDLE_STEPS = 5  # Steps in a row that gain nothing, after which the method has stopped.
MAX_IDLE_UPDATES = 25  # The same for a method that stays at one point, since it is changing its parameters.
IDLE_ROUNDINGS = 30.0  # A change of fewer roundings of the objective is no gain.
IDLE_VIOLATION_SHARE = 1e-9  # Nor is a change of the violation by a smaller share.
PROGRESS_WINDOW = 20  # Iterations between looks at the progress over a longer stretch.
MIN_WINDOW_MOVE = 1e-5  # The least move over a window, relative to the typical x, unless the violation halves.
MAX_BACKTRACKS = 4  # Steps of a window that the line search may shorten much, in a sound run.
LONG_RUN = 100  # Iterations from one start, after which any run counts as slow.
EVENT_SPACING = 1.4  # The factor by which the run grows before slow progress is looked into again.
CONVERGED_VIOLATION = 1e-10  # A scaled violation that the next step need not reduce.


class ProgressMonitor:
    """Over the iterates from one start of the method. `read` alone changes its state.

    An iterate gains if it lowers the objective or the violation by more than their errors, with a step that is not
    negligible. Near a solution, where the objective hardly changes, it gains if it halves the KKT error.
    """

    def __init__(self, run: GuardedRun, start: Point) -> None:
        self.run, self.problem, self.tests = run, run.problem, run.tests
        self.count = 0  # of iterates, the start included
        self.candidate: FirstOrderError | None = None  # the best point that could be the solution
        self._idle = self._backtracks = 0
        # The steps that have promised less than the Newton test allows. Its model costs about as much as n of them.
        self._refining, self._first_f = 0, run.start_f * run.problem.scales.f
        self._last = self._window_start = start
        self._gainers = deque(
            [start], None if self.problem.accuracy.relative_noise else MAX_IDLE_STEPS
        )  # noise leads in circles
        self._next_event = EVENT_SPACING * run.nit
        self._record = inf  # the KKT error at the last gain

    def read(self, iterate: Iterate) -> Event | None:
        run, tests, point, step = self.run, self.tests, iterate.point, iterate.step
        promised = abs(inner(point.g, step.d)) + step.multiplier_norm * point.v
        last, self._last, self.count = self._last, point, self.count + 1
        if (kkt := self._first_order_error(iterate, promised, last)) is not None:
            verdict = tests.first_order(kkt) or tests.requested_decrease(kkt, step, promised, last, run.start_f)
            if verdict is not None and tests.is_as_requested(kkt, promised):
                return Event(Trigger.CONVERGED, self.problem, point, kkt, verdict=verdict, is_as_requested=True)
            if kkt.ratio <= tests.acceptable_tolerance and (
                self.candidate is None or kkt.ratio <= max(self.candidate.ratio, tests.tolerance)
            ):
                self.candidate = kkt
        if self.candidate is not None and self._refutes(point, self.candidate):
            self.candidate, self._record = None, inf
        is_unseen = iterate.may_stop and self._is_unseen(iterate)
        is_negligible = is_unseen or (iterate.may_stop and self._is_negligible(iterate, promised))
        if kkt is not None and kkt is self.candidate and kkt.error + point.v < 0.5 * self._record:
            self._idle, self._record = 0, kkt.error + point.v
        elif (
            self.candidate is None
            and not is_negligible
            and (self._gains(point) or self._seeks_feasibility(last, point))
        ):
            self._idle = 0
            self._gainers.append(point)
        else:
            self._idle += 1
        self._refining += promised < tests.newton_tolerance * min(abs(point.f), self._first_f - point.f)
        is_overdue = self._idle > self._patience(point is last) or self._refining > self.problem.n + MAX_IDLE_STEPS
        is_futile = is_unseen or (is_negligible and self._is_beyond_first_order(iterate, promised, kkt))
        if is_overdue or (is_futile and not (run.refines_near_zero and promised > abs(point.f))):
            return self.on_exit(MethodExit(point))
        if self.candidate is not None:
            return (
                self.on_exit(MethodExit(point))
                if run.nit >= run.maxiter and tests.first_order(self.candidate)
                else None
            )
        if self.count % PROGRESS_WINDOW == 0:
            event = self._over_window(iterate)
            self._window_start, self._backtracks = point, run.hessian.short_steps
            if event is not None:
                return event
        return Event(Trigger.SCALING_OUTDATED, self.problem, point) if self._is_out_of_range(point) else None

    def on_exit(self, method_exit: MethodExit) -> Event:
        """The final event: at the best candidate, or else where the method ended."""
        run, problem, tests, kkt = self.run, self.problem, self.tests, self.candidate
        if kkt is not None and (verdict := tests.first_order(kkt)):
            return Event(Trigger.CONVERGED, problem, kkt.point, kkt, verdict=verdict)
        if kkt is None and method_exit.certificate is not None:
            return Event(Trigger.LOCALLY_INFEASIBLE, problem, method_exit.point, method_exit=method_exit)
        point, known = method_exit.point, run.multipliers if run.multiplier_problem is problem else None
        if kkt is not None:
            point, known = kkt.point, kkt.multipliers
        if problem.violation_noise or not (run.is_feasible(point) and point.v <= CONVERGED_VIOLATION):
            point = restore_feasibility(problem, run.solver, point)
        if not run.is_feasible(point):
            return Event(Trigger.METHOD_STOPPED, problem, point, None, method_exit)
        kkt = run.recent.best_first_order_error(point, known, run.solver, tests.acceptable_tolerance)
        verdict = tests.first_order(kkt)
        if verdict is None and (aggregate := method_exit.aggregate) and aggregate.multipliers is not None:
            verdict, kkt.multipliers = tests.bundle(aggregate.error), aggregate.multipliers
        trigger = Trigger.METHOD_STOPPED if verdict is None else Trigger.CONVERGED
        return Event(trigger, problem, point, kkt, method_exit, verdict)

    def _first_order_error(self, iterate: Iterate, promised: float, last: Point) -> FirstOrderError | None:
        """That of a feasible iterate whose step promises little. None, and at little cost, for any other."""
        point, tests = iterate.point, self.tests
        scale = max(point.gradient_norm * point.typical_norm, abs(point.f))
        is_close = promised <= tests.tolerance * scale * (self.problem.n * iterate.step.norm + 1)
        if (
            iterate.may_stop
            and (is_close or tests.may_end_on_request(promised))
            and isfinite(point.f)
            and tests.is_feasible(point)
        ):
            return self.run.recent.first_order_error(point, iterate.step.multipliers, tests.acceptable_tolerance)
        return None

    def _refutes(self, point: Point, candidate: FirstOrderError) -> bool:
        """Whether `point` is clearly lower, with its own violation counted against it."""
        allowed = 2 * candidate.error + self.problem.least_significant_decrease(candidate.point)
        merit = point.f + 2 * norm_inf(candidate.multipliers) * point.v
        return not self._is_infeasible(point) and merit < candidate.point.f - allowed

    def _gains(self, point: Point) -> bool:
        """Whether it beats each of the last points that gained, in f or in the violation, by more than the errors."""
        problem = self.problem
        f = point.f + IDLE_ROUNDINGS * (problem.value_error(point) - problem.noise) + 2 * problem.noise
        v = point.v * (1 + IDLE_VIOLATION_SHARE) + 2 * problem.violation_noise + IDLE_ROUNDINGS * EPS
        return not any(f >= other.f and v >= other.v for other in self._gainers)

    def _is_infeasible(self, point: Point) -> bool:
        return point.v > MAX_FEASIBLE_VIOLATION + ERROR_MISMATCH * self.problem.violation_noise

    def _seeks_feasibility(self, last: Point, point: Point) -> bool:
        """Whether an infeasible run is still moving. Its own merit function may fall while f and the violation rise."""
        is_infeasible = (
            point.v > MAX_FEASIBLE_VIOLATION and not self.problem.accuracy.relative_noise
        )  # noise moves it too
        return is_infeasible and norm_inf(point.x - last.x) > MIN_WINDOW_MOVE * point.typical_norm

    def _is_unseen(self, iterate: Iterate) -> bool:
        """Whether a feasible point's step is too short for differences to see, or its slope is within their error."""
        point, step = iterate.point, iterate.step
        if not point.difference_step:
            return False
        is_short = not self.problem.accuracy.central and step.norm < point.difference_step * point.typical_norm
        change = abs(inner(point.g, step.d)) * point.typical_norm * point.difference_step
        return (
            is_short or 2 * change < self.problem.merit_error(point, step.multiplier_norm) * step.norm
        ) and self.run.is_feasible(point)

    def _is_negligible(self, iterate: Iterate, promised: float) -> bool:
        """Whether a feasible point's step is too short for the Newton test to mind."""
        point, step, shortest = iterate.point, iterate.step, self.tests.shortest_step
        return (
            step.norm <= shortest * point.typical_norm
            and self.run.is_feasible(point)
            and norm_inf(step.d / self.run.recent.lengths(point)) <= shortest
            and self.tests.is_step_as_requested(point, step, promised)
        )

    def _is_beyond_first_order(self, iterate: Iterate, promised: float, kkt: FirstOrderError | None) -> bool:
        """Whether no further step can pass the first-order test: f tends to zero, or the differences are too coarse."""
        point, step, run = iterate.point, iterate.step, self.run
        if kkt is not None and kkt.ratio <= self.tests.tolerance:
            return kkt.worst_error > self.tests.tolerance * kkt.reference
        is_near_zero = promised - step.multiplier_norm * point.v > self.tests.shortest_step * abs(point.f)
        return is_near_zero and not run.hessian.damping.level

    def _patience(self, is_at_rest: bool) -> int:
        """A long run converges slowly, and is given longer."""
        return MAX_IDLE_UPDATES if is_at_rest else MAX_IDLE_STEPS + (0 if self.candidate is None else self.run.nit // 4)

    def _over_window(self, iterate: Iterate) -> Event | None:
        run, point, earlier = self.run, iterate.point, self._window_start
        is_converging = point.v < 0.5 * earlier.v - CONVERGED_VIOLATION
        is_infeasible = self._is_infeasible(point) and not is_converging
        is_stuck = is_infeasible and abs(point.v - earlier.v) < self.problem.violation_noise
        if is_stuck or (norm_inf((point.x - earlier.x) / point.typical_x) < MIN_WINDOW_MOVE and not is_converging):
            return self.on_exit(MethodExit(point))
        # A quasi-Newton matrix learns from each shortened step, and may rightly take long.
        backtracks, is_exact = run.hessian.short_steps - self._backtracks, run.hessian.is_exact
        is_long = self.count >= LONG_RUN
        if run.nit < self._next_event or not (is_long or backtracks > MAX_BACKTRACKS):
            return None
        self._next_event = EVENT_SPACING * run.nit
        is_poor = is_exact or (is_long and is_infeasible) or 2 * backtracks > PROGRESS_WINDOW
        kkt = None
        if is_long and run.is_feasible(point) and 2 * self.problem.n < self.count:
            kkt = run.recent.first_order_error(point, iterate.step.multipliers, self.tests.tolerance)
        return Event(Trigger.POOR_MODEL if is_poor else Trigger.SLOW_PROGRESS, self.problem, point, kkt)

    def _is_out_of_range(self, point: Point) -> bool:
        run = self.run
        if isnan(run.scaled_at.f):  # the objective has had no say in the scaling
            return run.options.scaling and isfinite(point.f)
        is_due = point.typical_norm > MAX_DRIFT**2 or self.count % PROGRESS_WINDOW == 0
        return run.options.scaling and is_due and has_drifted(point, run.scaled_at)
