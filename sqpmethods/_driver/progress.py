"""Reads a method's iterates, and says when there is something to decide."""

from __future__ import annotations

from math import inf, isfinite

from .._linalg.arrays import EPS, inner, norm_inf
from .._scaled.function_scaling import STEEPEST, has_drifted
from .._scaled.point import Point
from .._sqp.projection import restore_feasibility
from .._sqp.protocol import Iterate, MethodExit
from .events import Event, Trigger
from .state import NEARLY_MET, Run
from .termination import ACCEPTABLE, Grade, is_outdone

POLISHING = 8  # iterations without a better grade that a point which passes is given to meet the absolute targets
LONG_RUN = 40  # iterations; from then on the acceptable points are watched, and given as many again to improve
WINDOW = 20  # iterations between looks at the longer run
MOST_IDLE = 5  # steps in a row that change nothing beyond the functions' errors
MOST_CUTS = 4  # steps of a window that the line search cuts short
VERY_LONG = 100  # iterations in one go
LARGE_MULTIPLIERS = 100.0  # a multiplier, relative to the objective's slope
UNSEEN = 30.0  # roundings of the objective
MET = 1e-10  # a violation that the next step need not mind
STEP_GAIN = 1e-12  # the share of the violation that one step must change, to count
WINDOW_GAIN = 1e-6  # the same for a whole window
WINDOW_ROUNDINGS = 1e3  # of the objective, that a window must change it by, if not the violation
WINDOW_FALL = 1e-8  # of a feasible objective over a window, relative to its change over the sizes
WINDOW_MOVE = 1e-5  # relative to the sizes, unless the violation halves
NEGLIGIBLE_STEP = 1e-6  # relative to the size of x. No xtol stops a longer one.
NEAR = 0.1  # a violation, relative to the size of x, within which multipliers say something of the rows
RUNAWAY = 1e8  # a multiplier, relative to the slope, that no solution would have
EVIDENT = 1e-3  # a violation that a sound run does not keep for long
LEAST_SHARE = 0.3  # of the run, that a start must have lasted before the next; so new starts grow rarer
FAR_OUT = 1e6  # a size at which the units are checked at once, and not only after a window


class ProgressMonitor:
    """Over the iterates from one start of the method."""

    def __init__(self, run: Run, start: Point) -> None:
        self.run, self.problem, self.start = run, run.problem, start
        self.count = 0  # of iterates, the start included
        self.candidate: Grade | None = None  # the best point that could be the answer
        self._mark: Grade | None = None  # the last candidate that was clearly better than those before
        self._patience = self._idle = self._unseen = self._cuts = self._next_strain = 0
        self._last = self._changed = self._window = start

    def read(self, iterate: Iterate) -> Event | None:
        run, judge, point = self.run, self.run.judge, iterate.point
        self.count += 1
        is_hard = run.nit >= LONG_RUN or run.solver.is_degenerate
        grade = judge.screen(iterate, max(ACCEPTABLE, judge.tolerance) if is_hard else judge.tolerance)
        if grade is not None and judge.passes(grade) and judge.is_polished(iterate, grade):
            grade.is_polished = True
            return Event(Trigger.PASSED, self.problem, point, grade)
        if (grade or self.candidate) and self._is_out_of_patience(point, grade):
            return self.on_exit(MethodExit(point))
        if self.count == 1:
            return None
        if self._has_stopped(iterate):
            return self.on_exit(MethodExit(point))
        trigger = self._doubt(iterate)
        return None if trigger is None else Event(trigger, self.problem, point)

    def on_exit(self, method_exit: MethodExit) -> Event:
        """The evidence at the best candidate, or else where the method ended."""
        run, problem, judge, grade = self.run, self.problem, self.run.judge, self.candidate
        if grade is not None and judge.passes(grade):
            return Event(Trigger.PASSED, problem, grade.point, grade)
        if grade is None and method_exit.certificate is not None:
            return Event(Trigger.LOCALLY_INFEASIBLE, problem, method_exit.point, method_exit=method_exit)
        point, known = (grade.point, grade.multipliers) if grade else (method_exit.point, run.multipliers)
        known = known if grade or run.priced is problem else None
        grade = None if problem.violation_noise else judge.regrade(point, known, run.solver)
        if grade is None or not judge.is_acceptable(grade):
            closer = restore_feasibility(problem, run.solver, point)
            if closer is not point or problem.violation_noise:
                point, grade = closer, judge.regrade(closer, known, run.solver)
        trigger = Trigger.METHOD_STOPPED
        if (
            grade is not None
            and method_exit.aggregate is not None
            and method_exit.aggregate.error <= method_exit.aggregate.tolerance
        ):
            trigger = Trigger.NONSMOOTH_STATIONARY
        elif grade is not None and judge.is_acceptable(grade):
            trigger = Trigger.ACCEPTABLE
        return Event(
            trigger, problem, point, grade, method_exit if method_exit.certificate is None else MethodExit(point)
        )

    def _is_out_of_patience(self, point: Point, grade: Grade | None) -> bool:
        """Takes in the next iterate, with its grade if it has one. True once no better candidate is to be expected."""
        run, judge = self.run, self.run.judge
        if self.candidate is not None and point.v <= NEARLY_MET and is_outdone(self.problem, self.candidate, point):
            self.candidate = self._mark = None
        if grade is not None:
            passes, mark = judge.passes(grade), self._mark
            if self.candidate is None or passes or grade.ratio < self.candidate.ratio:
                self.candidate = grade
            if mark is None or grade.ratio < 0.5 * mark.ratio or (passes and point.v < 0.5 * mark.point.v):
                self._mark = grade
                has_remedy = point.difference_step and not self.problem.accuracy.central  # finer differences
                is_brief = judge.is_within_goal(point) and (passes or has_remedy)
                self._patience = run.nit // 4 + (POLISHING if is_brief else LONG_RUN)
        if self.candidate is None:
            return False
        self._patience -= 1
        return self._patience <= 0 or (run.nit >= run.maxiter and judge.passes(self.candidate))

    def _has_stopped(self, iterate: Iterate) -> bool:
        point, last, self._last = iterate.point, self._last, iterate.point
        if self._differ(point, self._changed, UNSEEN if point.difference_step else 4.0, STEP_GAIN):
            self._idle, self._changed = 0, point
        else:  # a method that stays at one point is changing its parameters, and is given longer
            self._idle += 1
            if self._idle >= (5 * MOST_IDLE if point is last else MOST_IDLE):
                return True
        if point.difference_step and point.v <= MET and point is not last and self._is_unresolved(iterate):
            return True
        if self.run.options.xtol and self._is_within_xtol(iterate):
            return True
        return self.count % WINDOW == 1 and self._crawls(point)

    def _is_unresolved(self, iterate: Iterate) -> bool:
        """Differences cannot lead to a step shorter than forward ones, or twice to a gain that values do not show."""
        point, step = iterate.point, iterate.step
        if not iterate.may_stop:
            return False
        is_unseen = abs(inner(point.g, step.d)) + step.multiplier_norm * point.v < UNSEEN * EPS * abs(point.f)
        self._unseen = self._unseen + 1 if is_unseen else 0
        return self._unseen >= 2 or (
            not self.problem.accuracy.central and step.norm < point.difference_step * point.typical_norm
        )

    def _crawls(self, point: Point) -> bool:
        """Whether a whole window has brought next to nothing: in the objective, in x, or beyond the errors."""
        marked, self._window = self._window, point
        if max(point.v, marked.v) < 1e-7 and abs(point.f - marked.f) < WINDOW_FALL * norm_inf(
            point.g * point.typical_x
        ):
            return True
        if norm_inf((point.x - marked.x) / point.typical_x) < WINDOW_MOVE and point.v > 0.5 * marked.v - 1e-12:
            return True
        return not self._differ(point, marked, WINDOW_ROUNDINGS, WINDOW_GAIN)

    def _differ(self, point: Point, other: Point, roundings: float, share: float) -> bool:
        """Whether the objective or the violation has changed by more than so many roundings, or than the noise."""
        problem, df, dv = self.problem, abs(point.f - other.f), abs(point.v - other.v)
        if problem.accuracy.roughness and point.gradient_norm and self.run.multipliers is not None:
            price = max(point.gradient_norm, norm_inf(self.run.multipliers[problem.n :]))
            return not df + price * dv <= 2 * (problem.value_error(point) + price * problem.violation_noise)
        if dv > share * point.v + 1e-14 + problem.violation_noise or point.v == inf:
            return True
        return df > roundings * problem.value_error(point) * min(1.0, 1e3 * abs(point.f))

    def _is_within_xtol(self, iterate: Iterate) -> bool:
        step, x_scales = iterate.step, self.problem.scales.x
        is_short = norm_inf(step.d if x_scales is None else step.d * x_scales) < (self.run.options.xtol or 0.0)
        return is_short and step.norm < NEGLIGIBLE_STEP * iterate.point.typical_norm

    def _doubt(self, iterate: Iterate) -> Trigger | None:
        """A reason to look for a remedy though the method could go on."""
        run, point, start = self.run, iterate.point, self.start
        if self.candidate is not None:
            return None
        if (
            iterate.step.multiplier_norm > LARGE_MULTIPLIERS * point.gradient_norm
            and self.count >= self._next_strain
            and point.v < NEAR * point.typical_norm
        ):
            self._next_strain = 2 * self.count + 1
            return Trigger.LARGE_MULTIPLIERS
        is_due = self.count % WINDOW == 1
        if is_due and (trigger := self._trouble(point)) is not None:
            return trigger
        if (
            (is_due or point.typical_norm > FAR_OUT or point.gradient_norm > STEEPEST)
            and run.options.scaling
            and has_drifted(self.problem, point, run.first)
        ):
            return Trigger.SCALING_OUTDATED
        if start.f != start.f and isfinite(point.f):  # the objective had no say in the units
            return Trigger.SCALING_OUTDATED
        return None

    def _trouble(self, point: Point) -> Trigger | None:
        """A quasi-Newton model may rightly take long, but not while infeasible or with runaway multipliers."""
        hessian = self.run.method_state.hessian
        cuts, self._cuts = hessian.cuts - self._cuts, hessian.cuts
        multipliers = hessian.multipliers
        is_wild = multipliers is None or norm_inf(multipliers) > RUNAWAY * point.gradient_norm
        is_slow = self.count >= VERY_LONG and (hessian.is_exact or point.v > EVIDENT or is_wild)
        if self.count < LEAST_SHARE * self.run.nit:
            return None
        # A quasi-Newton model learns from each cut, so it is given more of them.
        if is_slow or cuts > MOST_CUTS * (1 if hessian.is_exact else 3):
            return Trigger.POOR_MODEL
        # Beside the differences of a window, a look at the functions costs little.
        return (
            Trigger.SLOW_PROGRESS
            if cuts > (0 if point.difference_step and self.problem.n >= WINDOW / 2 else MOST_CUTS)
            else None
        )
