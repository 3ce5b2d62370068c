"""The tests for success, as docs/termination.md states them. A run succeeds only with a `Verdict` from this module.

Each test compares two changes of one function, both over the typical magnitudes of x, so all units cancel.
"""

from __future__ import annotations

from math import inf

import numpy as np

from .._core.linalg.arrays import EPS, Array, norm_inf
from .._core.options import Options
from .._core.point import Point
from .._core.qp.problem import Step
from .._core.run import MAX_FEASIBLE_VIOLATION
from .._core.termination import Test, Verdict
from .examination.first_order import FirstOrderError, RecentIterates
from .examination.newton_step import ACCUMULATED_ROUNDINGS, NewtonStep

DEFAULT_TOLERANCE = 1e-6  # The relative tolerance of the first-order test, unless the user asks for a looser one.
LOOSEST_TOLERANCE = 1e-2  # The loosest that `ftol` or `gtol` can make it.
ACCEPTABLE_TOLERANCE = 1e-4  # The same tolerance for a run that can get no further.
BUNDLE_TOLERANCE = 1e-3  # The same at a kink, where it applies to a convex combination of nearby gradients.
NEWTON_DECREASE_FACTOR = 1e-2  # The relative decrease that a Newton step may still predict, over the tolerance.
NEWTON_STEP_FACTOR = 10.0  # The relative length that a Newton step may still have, over the tolerance.
NORM_STEP_FACTOR = 0.1  # The same for the step to the zero of a norm, which sees only the steepest direction.
MAX_RELATIVE_NOISE = 0.05  # Noise above this share of a function's change leaves nothing that can be tested.
DEFAULT_FEASTOL = 1e-6  # The violation allowed in the user's units, unless `feastol` says otherwise.
RELATIVE_FEASIBILITY_TOLERANCE = 1e-8  # The violation allowed relative to the constraint's change.
ZERO_SHARE = 0.1  # A Newton step that would remove this share of |f| shows that the least value is zero.
MIN_CONSTRAINT_CHANGE = 1e-2  # A constraint's change where its gradient vanishes, relative to its scale.


def _verdict(test: Test, error: float, reference: float, tolerance: float) -> Verdict | None:
    if not error <= tolerance * reference < inf:
        return None
    return Verdict(test, error / reference if error > 0 else 0.0, tolerance)


class TerminationTests:
    """Each test returns its verdict, or None where the point fails. All but `is_feasible` are for a feasible point."""

    def __init__(self, recent: RecentIterates, options: Options) -> None:
        self.problem, self.recent, self.options, self.feastol = recent.problem, recent, options, options.feastol
        self.scaled_ftol = -inf if options.ftol is None else options.ftol * self.problem.scales.f
        requested = [given for given in (options.ftol, options.gtol) if given is not None]
        self.tolerance = min(max(min(requested, default=0.0), DEFAULT_TOLERANCE), LOOSEST_TOLERANCE)
        self.acceptable_tolerance = max(self.tolerance, ACCEPTABLE_TOLERANCE)
        self.bundle_tolerance = max(self.tolerance, BUNDLE_TOLERANCE)
        self.newton_tolerance = NEWTON_DECREASE_FACTOR * self.tolerance
        self.step_tolerance = NEWTON_STEP_FACTOR * min(self.tolerance, ACCEPTABLE_TOLERANCE)
        self.shortest_step = self.step_tolerance / NEWTON_STEP_FACTOR  # that a method need take
        self._violation_goal = self.feastol or min([DEFAULT_FEASTOL, *requested])

    def is_feasible(self, point: Point) -> bool:
        """violation <= min(1e-6, 1e-8 change) + error, for each constraint.

        A `feastol` from the user stands for the whole minimum.
        """
        problem = self.problem
        if not point.v and not problem.is_relaxed:
            return True
        if (
            point.v > MAX_FEASIBLE_VIOLATION * problem.m * point.typical_norm + problem.violation_noise
            and self.feastol is None
        ):
            return False
        violation = np.abs(problem.user_violation(point))
        is_tiny = point.v <= RELATIVE_FEASIBILITY_TOLERANCE * MIN_CONSTRAINT_CHANGE and not problem.is_relaxed
        if is_tiny and norm_inf(violation) <= (self.feastol or DEFAULT_FEASTOL) and self.feastol != 0:
            return True  # the common case, at a fraction of the cost
        scales = problem.c_factors
        change = np.maximum(abs(point.J).dot(self.recent.lengths(point)), MIN_CONSTRAINT_CHANGE) / scales
        default = np.minimum(DEFAULT_FEASTOL, RELATIVE_FEASIBILITY_TOLERANCE * change)
        allowed = default if self.feastol is None else self.feastol
        greatest = MAX_RELATIVE_NOISE * np.maximum(abs(point.J).dot(point.typical_x), MIN_CONSTRAINT_CHANGE)
        errors = np.minimum(problem.constraint_errors(point), greatest) / scales
        return bool(np.all(violation <= allowed + errors))

    def first_order(self, kkt: FirstOrderError) -> Verdict | None:
        """KKT error <= tolerance * max(gradient terms, min(|f|, curvature)), with an accurate gradient."""
        return self._first_order(Test.FIRST_ORDER, kkt, self.tolerance)

    def acceptable(self, kkt: FirstOrderError) -> Verdict | None:
        """The same with a looser tolerance."""
        return self._first_order(Test.ACCEPTABLE, kkt, self.acceptable_tolerance)

    def _first_order(self, test: Test, kkt: FirstOrderError, tolerance: float) -> Verdict | None:
        """Putting a constraint on its bound gains outright, so that must be little beside |f| too."""
        if kkt.slackness > self.negligible_decrease(kkt, tolerance):
            return None
        return _verdict(test, kkt.worst_error, kkt.reference, tolerance)

    def negligible_decrease(self, kkt: FirstOrderError, tolerance: float | None = None) -> float:
        """A small part of both |f| and the reference. Where f is zero, the square of that part of the reference."""
        tolerance = tolerance or self.tolerance
        return tolerance * max(min(abs(kkt.point.f), kkt.reference), tolerance * kkt.reference)

    def negligible_after(self, kkt: FirstOrderError, verdict: Verdict | None) -> float:
        """The decrease that does not refute the verdict. The bundle method keeps a margin from the constraints."""
        test = verdict and verdict.test
        if test is Test.BUNDLE:
            return self.acceptable_tolerance * kkt.reference
        return self.negligible_decrease(kkt, self.acceptable_tolerance if test is Test.ACCEPTABLE else None)

    def may_end_on_request(self, promised: float) -> bool:
        """A quick look at what a step promises, which spares most iterates `requested_decrease`."""
        return promised <= self.scaled_ftol

    def requested_decrease(
        self, kkt: FirstOrderError, step: Step, promised: float, last: Point, start_f: float
    ) -> Verdict | None:
        """The last step and the next are each within the user's `ftol`, and a small part of what the run has gained."""
        point = kkt.point
        if point is last or not (decrease := max(promised, abs(last.f - point.f))) <= self.scaled_ftol:
            return None
        return _verdict(Test.NEWTON_DECREASE, decrease, start_f * self.problem.scales.f - point.f, self.tolerance)

    def newton(self, step: NewtonStep) -> Verdict | None:
        """The Newton step on a complete model gains a negligible share of f, or else is negligible itself.

        The first is the Newton decrement (Boyd and Vandenberghe, Convex Optimization, 9.5.1). The second serves
        where the least value is zero, so that every step gains a large share of what is left.
        """
        # Beside a zero of high order, as of x**4, mixed differences feign negative curvature.
        is_near_zero = 0 <= step.near.point.f <= step.decrease / ZERO_SHARE
        if not step.model.is_complete or (step.is_indefinite and not is_near_zero):
            return None
        tolerance, magnitude = self.newton_tolerance, abs(step.near.point.f)
        if verdict := _verdict(Test.NEWTON_DECREASE, step.decrease, min(magnitude, step.mean_change), tolerance):
            return verdict
        if step.near.noise or max(step.decrease, ACCUMULATED_ROUNDINGS * EPS * step.change) < ZERO_SHARE * magnitude:
            return None
        tolerance = self.step_tolerance * (NEWTON_STEP_FACTOR if step.is_singular else 1.0)
        return _verdict(Test.NEWTON_STEP, step.relative_norm, 1.0, tolerance)

    def vanishing_norm(self, kkt: FirstOrderError) -> Verdict | None:
        """For an objective that has the shape of a norm: Newton's step to its zero is negligible."""
        slope = norm_inf(kkt.point.g * kkt.lengths)
        factor = 1.0 if abs(kkt.point.f) <= self.scaled_ftol else NORM_STEP_FACTOR
        return _verdict(Test.NEWTON_STEP, abs(kkt.point.f), slope, factor * self.shortest_step)

    def noise_level(self, step: NewtonStep) -> Verdict | None:
        """The Newton step, which has failed to lower f, would gain no more than the error in f's values."""
        if not (
            step.model.is_complete and step.near.noise + step.model.rounding < 2 * MAX_RELATIVE_NOISE * step.change
        ):
            return None
        return _verdict(Test.NOISE_LEVEL, step.decrease, step.change, step.value_error / step.change)

    def bundle(self, relative_error: float) -> Verdict | None:
        """A convex combination of nearby gradients meets the first-order conditions."""
        return _verdict(Test.BUNDLE, relative_error, 1.0, self.bundle_tolerance)

    # The user's absolute tolerances. They decide when to stop, and never the success.

    def is_as_requested(self, kkt: FirstOrderError, decrease: float) -> bool:
        """For a point at which a step promises this `decrease`."""
        return self._meets_goals(kkt.point, kkt.multipliers, decrease)

    def is_step_as_requested(self, point: Point, step: Step, decrease: float) -> bool:
        """The same for the method's own step. One that is shorter than `xtol` needs no refining."""
        is_within_xtol = norm_inf(step.d * self.problem.x_factors) < (self.options.xtol or 0.0)
        return is_within_xtol or self._meets_goals(point, step.multipliers, decrease)

    def _meets_goals(self, point: Point, multipliers: Array, decrease: float) -> bool:
        problem, gtol = self.problem, self.options.gtol
        if point.v and norm_inf(problem.user_violation(point)) > self._violation_goal:
            return False
        if self.options.ftol is not None and decrease > max(self.scaled_ftol, problem.value_error(point)):
            return False
        return gtol is None or norm_inf(problem.user_residual(point, multipliers)) <= gtol
