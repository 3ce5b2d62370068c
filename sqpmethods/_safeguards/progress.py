"""Reads a method's iterates, and raises an event when they have converged, stopped or gone astray."""

from __future__ import annotations

from math import inf, isfinite

import numpy as np

from .._core.linalg.arrays import EPS, inner, norm_inf, transposed_product
from .._core.method import Iterate, MethodExit
from .._core.point import Point
from .._core.run import MAX_FEASIBLE_VIOLATION
from .._methods.common.projection import restore_feasibility
from .diagnostics.first_order import FirstOrderError
from .diagnostics.reduced_hessian import MAX_MEASURED_DIRECTIONS
from .events import Event, Trigger
from .run import GuardedRun
from .scaling.rescale import MAX_DRIFT, has_drifted
from .termination import DEFAULT_FEASTOL

REFINING_ITERATIONS = 8  # Those that a point which passes is given to meet the user's absolute tolerances.
LONG_RUN = 40  # From this iteration on acceptable points are remembered, and given as many again to improve.
VERY_LONG_RUN = 100  # Iterations from one start, after which a slow run starts again.
PROGRESS_WINDOW = 20  # Iterations between looks at the progress over a longer stretch.
MAX_IDLE_STEPS = 5  # Steps in a row that change neither the objective nor the violation beyond their errors.
MAX_SHORT_STEPS = 3  # Steps in a row that would pass the Newton test, before the curvature is measured.
MAX_BACKTRACKS = 4  # Steps of a window that the line search shortens, before the model counts as poor.
LARGE_MULTIPLIER_RATIO = 100.0  # A multiplier is large if it exceeds the objective's gradient by this factor.
DIVERGING_MULTIPLIER_RATIO = 1e8  # No solution would have one that exceeds it by this factor.
UNRESOLVED_ROUNDINGS = 30.0  # A decrease of fewer roundings of the objective cannot be seen by differences.
WINDOW_ROUNDINGS = 1e3  # Roundings of the objective by which a window must change it, if not the violation.
STEP_VIOLATION_SHARE = 1e-12  # The share of the violation that one step must change, to count as progress.
WINDOW_VIOLATION_SHARE = 1e-6  # The same for a whole window.
WINDOW_DECREASE = 1e-8  # The least change of a feasible objective over a window, relative to its gradient.
VALLEY_DECREASE = 0.1  # Below this relative decrease over a window, a very long run gets measured curvature.
WINDOW_MOVE = 1e-5  # The least move over a window, relative to the typical x, unless the violation halves.
CONVERGED_VIOLATION = 1e-10  # A scaled violation that the next step need not reduce.
LASTING_VIOLATION = 1e-3  # A scaled violation that a sound run does not keep for long.
MIN_RESTART_SPACING = 0.3  # The share of the run that a start must have lasted, so that restarts grow rarer.


class ProgressMonitor:
    """Over the iterates from one start of the method."""

    def __init__(self, run: GuardedRun, start: Point) -> None:
        self.run, self.problem, self.start = run, run.problem, start
        self.count = 0  # of iterates, the start included
        self.candidate: FirstOrderError | None = None  # the best point that could be the solution
        self._record: FirstOrderError | None = None  # the last candidate that was clearly better than those before
        self._patience = self._idle = self._unresolved = self._short = self._backtracks = self._backtracks_lately = 0
        self._next_multiplier_check = self._next_curvature_check = 0
        self._last = self._last_changed = self._window_start = self._earlier = start

    def read(self, iterate: Iterate) -> Event | None:
        run, tests, point = self.run, self.run.tests, iterate.point
        self.count += 1
        is_hard = run.nit >= LONG_RUN or run.solver.is_degenerate
        kkt = self._screened(iterate, tests.acceptable_tolerance if is_hard else tests.tolerance)
        if kkt is not None and kkt.ratio <= tests.tolerance and self._is_as_requested(iterate, kkt):
            if (verdict := tests.first_order(kkt)) is None:  # the gradient is not accurate enough to tell
                return Event(Trigger.METHOD_STOPPED, self.problem, point, kkt, MethodExit(point))
            return Event(Trigger.CONVERGED, self.problem, point, kkt, verdict=verdict, is_as_requested=True)
        if (kkt or self.candidate) and self._is_out_of_patience(point, kkt):
            return self.on_exit(MethodExit(point))
        if self.count > 1 and self._has_stopped(iterate):
            return self.on_exit(MethodExit(point))
        if self.count >= self._next_curvature_check and (self._needs_curvature(iterate) or self._is_in_valley(iterate)):
            self._next_curvature_check = 2 * self.count + PROGRESS_WINDOW
            kkt = run.recent.first_order_error(point, iterate.step.multipliers, tests.tolerance, self._is_one_sided)
            return Event(Trigger.SHORT_STEPS, self.problem, point, kkt)
        trigger = self._trouble(iterate) if self.count > 1 and self.candidate is None else None
        return None if trigger is None else Event(trigger, self.problem, point)

    def on_exit(self, method_exit: MethodExit) -> Event:
        """The final event: at the best candidate, or else where the method ended."""
        run, problem, tests, kkt = self.run, self.problem, self.run.tests, self.candidate
        if kkt is not None and (verdict := tests.first_order(kkt)):
            return Event(Trigger.CONVERGED, problem, kkt.point, kkt, verdict=verdict)
        if kkt is None and method_exit.certificate is not None:
            return Event(Trigger.LOCALLY_INFEASIBLE, problem, method_exit.point, method_exit=method_exit)
        point, known = method_exit.point, run.multipliers if run.multiplier_problem is problem else None
        if kkt is not None:
            point, known = kkt.point, kkt.multipliers
        if problem.violation_noise or not (self._is_feasible(point) and point.v <= CONVERGED_VIOLATION):
            point = restore_feasibility(problem, run.solver, point)
        if not self._is_feasible(point):
            return Event(Trigger.METHOD_STOPPED, problem, point, None, method_exit)
        kkt = run.recent.best_first_order_error(
            point, known, run.solver, tests.acceptable_tolerance, self._is_one_sided
        )
        verdict = tests.first_order(kkt)
        if verdict is None and (aggregate := method_exit.aggregate) and aggregate.multipliers is not None:
            verdict, kkt.multipliers = tests.bundle(aggregate.error), aggregate.multipliers
        trigger = Trigger.METHOD_STOPPED if verdict is None else Trigger.CONVERGED
        return Event(trigger, problem, point, kkt, method_exit, verdict)

    def _is_feasible(self, point: Point) -> bool:
        return isfinite(point.f) and self.run.tests.is_feasible(point)

    @property
    def _is_one_sided(self) -> bool:
        """With a `feastol` from the user, a constraint that is beyond its bound adds nothing to the KKT error."""
        return bool(self.run.options.feastol)

    # Convergence

    def _screened(self, iterate: Iterate, tolerance: float) -> FirstOrderError | None:
        """The KKT error of an iterate that is within `tolerance`. None, and usually at little cost, for any other."""
        point, step, n = iterate.point, iterate.step, self.problem.n
        if not self._may_be_feasible(iterate):
            return None
        bound = tolerance * max(point.gradient_norm * point.typical_norm, abs(point.f))
        if abs(inner(point.g, step.d)) > bound * (n * step.norm + 1) + step.multiplier_norm * point.v:
            return None
        if not self.problem.user.has_bounds:
            residual = point.g + transposed_product(point.J, step.y) if step.multiplier_norm else point.g
            if min(norm_inf(residual), point.gradient_norm) > bound:
                return None
        kkt = self.run.recent.first_order_error(point, step.multipliers, tolerance, self._is_one_sided)
        return kkt if kkt.ratio <= tolerance and self.run.tests.is_feasible(point) else None

    def _may_be_feasible(self, iterate: Iterate) -> bool:
        point = iterate.point
        is_close = point.v <= MAX_FEASIBLE_VIOLATION * self.problem.m * point.typical_norm or self._is_one_sided
        return is_close and iterate.may_stop and isfinite(point.f)

    def _needs_curvature(self, iterate: Iterate) -> bool:
        """Whether the method's own step would pass the Newton test, while the first-order test is out of reach."""
        point, step, shortest = iterate.point, iterate.step, 0.1 * self.run.tests.step_tolerance
        decrease = abs(inner(point.g, step.d))
        is_short = step.norm <= shortest * point.typical_norm and norm_inf(step.d / point.typical_x) <= shortest
        if not is_short and not (point.difference_step and decrease <= 100 * shortest**2 * abs(point.f)):
            self._short = 0
            return False
        if not (self._may_be_feasible(iterate) and self._is_as_requested(iterate, None) and self._is_feasible(point)):
            return False
        self._short += 1
        is_near_zero = decrease - step.multiplier_norm * point.v > shortest * abs(point.f)
        goes_on = self.run.hessian.damping.level or self.run.refines_near_zero
        # From values alone, the measurement costs as much as n / 2 iterations, any of which may make it needless.
        cost = min(self.problem.n, MAX_MEASURED_DIRECTIONS) // 2 if point.difference_step else 0
        return self._short >= max(MAX_SHORT_STEPS, cost) or (is_near_zero and not goes_on)

    def _is_in_valley(self, iterate: Iterate) -> bool:
        """Whether a long run on a small problem has gained little over a window, as it does in a curved valley."""
        point, earlier = iterate.point, self._earlier
        if self.count % PROGRESS_WINDOW != 1 or self.count == 1 or self.run.nit < VERY_LONG_RUN:
            return False
        is_slow = abs(earlier.f - point.f) < VALLEY_DECREASE * abs(point.f)
        is_small = self.problem.n <= MAX_MEASURED_DIRECTIONS
        return is_slow and is_small and self._may_be_feasible(iterate) and self._is_feasible(point)

    def _is_as_requested(self, iterate: Iterate, kkt: FirstOrderError | None) -> bool:
        """Whether the user's absolute tolerances are met. They decide when to stop, and never the success."""
        problem, options, point, step = self.problem, self.run.options, iterate.point, iterate.step
        if not self._is_violation_as_requested(point):
            return False
        if options.ftol is not None:
            decrease = abs(inner(point.g, step.d)) + inner(np.abs(step.multipliers), np.abs(point.signed_violation))
            if decrease > max(options.ftol * problem.scales.f, problem.value_error(point)):
                return False
        multipliers = step.multipliers if kkt is None else kkt.multipliers
        return options.gtol is None or norm_inf(problem.user_residual(point, multipliers)) <= options.gtol

    def _is_violation_as_requested(self, point: Point) -> bool:
        options = self.run.options
        requested = [given for given in (options.ftol, options.gtol) if given is not None]
        goal = options.feastol or min([DEFAULT_FEASTOL, *requested])
        if not point.v or (self.problem.scales.c is None and point.v <= goal):
            return True
        return norm_inf(self.problem.user_violation(point)) <= goal

    def _is_out_of_patience(self, point: Point, kkt: FirstOrderError | None) -> bool:
        """Takes in the next iterate. True once no better candidate is to be expected."""
        run, tolerance = self.run, self.run.tests.tolerance
        if self.candidate is not None and self._is_much_lower(point, self.candidate):
            self.candidate = self._record = None
        if kkt is not None:
            passes, record = kkt.ratio <= tolerance, self._record
            if self.candidate is None or passes or kkt.ratio < self.candidate.ratio:
                self.candidate = kkt
            if record is None or kkt.ratio < 0.5 * record.ratio or (passes and point.v < 0.5 * record.point.v):
                self._record = kkt
                has_finer_differences = point.difference_step and not self.problem.accuracy.central
                is_brief = self._is_violation_as_requested(point) and (passes or has_finer_differences)
                self._patience = run.nit // 4 + (REFINING_ITERATIONS if is_brief else LONG_RUN)
        if self.candidate is None:
            return False
        self._patience -= 1
        return self._patience <= 0 or (run.nit >= run.maxiter and self.candidate.ratio <= tolerance)

    def _is_much_lower(self, point: Point, candidate: FirstOrderError) -> bool:
        """Whether `point` refutes the candidate, with its own violation counted against it."""
        if point.v > MAX_FEASIBLE_VIOLATION:
            return False
        allowed = 3 * candidate.error + self.problem.least_significant_decrease(candidate.point)
        return point.f + 10 * norm_inf(candidate.multipliers) * point.v < candidate.point.f - allowed

    # Lack of progress

    def _has_stopped(self, iterate: Iterate) -> bool:
        point, last, self._last = iterate.point, self._last, iterate.point
        roundings = UNRESOLVED_ROUNDINGS if point.difference_step else 4.0
        if self._differ(point, self._last_changed, roundings, STEP_VIOLATION_SHARE):
            self._idle, self._last_changed = 0, point
        else:  # a method that stays at one point is changing its parameters, and is given longer
            self._idle += 1
            if self._idle >= (5 * MAX_IDLE_STEPS if point is last else MAX_IDLE_STEPS):
                return True
        is_differenced = point.difference_step and point.v <= CONVERGED_VIOLATION and point is not last
        if is_differenced and self._is_unresolved(iterate):
            return True
        if self.run.options.xtol and self._is_within_xtol(iterate):
            return True
        return self.count % PROGRESS_WINDOW == 1 and self._is_crawling(point)

    def _is_unresolved(self, iterate: Iterate) -> bool:
        """Differences cannot lead to a step shorter than forward ones, or twice to a decrease that is not seen."""
        point, step = iterate.point, iterate.step
        if not iterate.may_stop:
            return False
        decrease = abs(inner(point.g, step.d)) + step.multiplier_norm * point.v
        self._unresolved = self._unresolved + 1 if decrease < UNRESOLVED_ROUNDINGS * EPS * abs(point.f) else 0
        is_too_short = not self.problem.accuracy.central and step.norm < point.difference_step * point.typical_norm
        is_still_gaining = self.run.refines_near_zero and decrease > abs(point.f)
        return self._unresolved >= 2 or (is_too_short and not is_still_gaining)

    def _is_crawling(self, point: Point) -> bool:
        """Whether a whole window has brought next to nothing: in the objective, in x, or beyond the errors."""
        earlier = self._earlier = self._window_start
        self._window_start = point
        least_decrease = WINDOW_DECREASE * norm_inf(point.g * point.typical_x)
        if max(point.v, earlier.v) < 0.1 * MAX_FEASIBLE_VIOLATION and abs(point.f - earlier.f) < least_decrease:
            return True
        if norm_inf((point.x - earlier.x) / point.typical_x) < WINDOW_MOVE and point.v > 0.5 * earlier.v - 1e-12:
            return True
        return not self._differ(point, earlier, WINDOW_ROUNDINGS, WINDOW_VIOLATION_SHARE)

    def _differ(self, point: Point, other: Point, roundings: float, share: float) -> bool:
        """Whether the objective has changed by so many roundings, or the violation by this share, or by the noise."""
        problem, df, dv = self.problem, abs(point.f - other.f), abs(point.v - other.v)
        if problem.accuracy.relative_noise and point.gradient_norm and self.run.multipliers is not None:
            weight = max(point.gradient_norm, norm_inf(self.run.multipliers[problem.n :]))
            return not df + weight * dv <= 2 * (problem.value_error(point) + weight * problem.violation_noise)
        if dv > share * point.v + 1e-14 + problem.violation_noise or point.v == inf:
            return True
        return df > roundings * problem.value_error(point)

    def _is_within_xtol(self, iterate: Iterate) -> bool:
        step, x_scales = iterate.step, self.problem.scales.x
        is_short = norm_inf(step.d if x_scales is None else step.d * x_scales) < (self.run.options.xtol or 0.0)
        return is_short and step.norm < 0.1 * self.run.tests.step_tolerance * iterate.point.typical_norm

    # Trouble, though the method could go on

    def _trouble(self, iterate: Iterate) -> Trigger | None:
        run, point = self.run, iterate.point
        is_large = iterate.step.multiplier_norm > LARGE_MULTIPLIER_RATIO * point.gradient_norm
        if is_large and self.count >= self._next_multiplier_check and point.v < 0.1 * point.typical_norm:
            self._next_multiplier_check = 2 * self.count + 1
            return Trigger.LARGE_MULTIPLIERS
        if self.count % PROGRESS_WINDOW == PROGRESS_WINDOW - MAX_BACKTRACKS:
            self._backtracks_lately = run.hessian.short_steps
        is_due = self.count % PROGRESS_WINDOW == 1
        if is_due and (trigger := self._slowness(point)) is not None:
            return trigger
        if not run.options.scaling:
            return None
        is_far = max(point.typical_norm, point.gradient_norm / 10) > MAX_DRIFT**2
        if (is_due or is_far) and has_drifted(self.problem, point, run.scaled_at):
            return Trigger.SCALING_OUTDATED
        if self.start.f != self.start.f and isfinite(point.f):  # the objective had no say in the scaling
            return Trigger.SCALING_OUTDATED
        return None

    def _slowness(self, point: Point) -> Trigger | None:
        """A quasi-Newton run may rightly take long, but not while infeasible or with diverging multipliers."""
        hessian = self.run.hessian
        backtracks, self._backtracks = hessian.short_steps - self._backtracks, hessian.short_steps
        if self.count < MIN_RESTART_SPACING * self.run.nit:
            return None
        multipliers = hessian.multipliers
        is_diverging = multipliers is None or norm_inf(multipliers) > DIVERGING_MULTIPLIER_RATIO * point.gradient_norm
        is_constant = abs(point.v - self._earlier.v) < WINDOW_VIOLATION_SHARE * point.v
        is_infeasible = point.v > (MAX_FEASIBLE_VIOLATION if is_constant else LASTING_VIOLATION)
        if self.count >= VERY_LONG_RUN and (hessian.is_exact or is_infeasible or is_diverging):
            return Trigger.POOR_MODEL
        # A quasi-Newton matrix learns from each such step, so it is allowed more of them.
        if backtracks > MAX_BACKTRACKS * (1 if hessian.is_exact else 3):
            return Trigger.POOR_MODEL
        # Beside the differences of a whole window, a look for noise costs little.
        if point.difference_step and 2 * self.problem.n >= PROGRESS_WINDOW:
            return Trigger.SLOW_PROGRESS if backtracks else None
        is_still_backtracking = hessian.short_steps > self._backtracks_lately
        return Trigger.SLOW_PROGRESS if backtracks > MAX_BACKTRACKS and is_still_backtracking else None
