"""The tests for success, as docs/termination.md states them. A run succeeds only with a `Verdict` from this module.

Each test compares two changes of one function, both over the typical magnitudes of x, so all units cancel.
"""

from __future__ import annotations

from math import inf

import numpy as np

from .._core.linalg.arrays import Array, norm_inf
from .._core.options import Options
from .._core.point import Point
from .._core.termination import Test, Verdict
from .diagnostics.first_order import FirstOrderError
from .diagnostics.newton_step import NewtonStep
from .problem import GuardedProblem

DEFAULT_TOLERANCE = 1e-6  # The relative tolerance of the first-order test, unless the user asks for a looser one.
LOOSEST_TOLERANCE = 1e-2  # The loosest that `ftol` or `gtol` can make it.
ACCEPTABLE_TOLERANCE = 1e-4  # The same tolerance for a run that can get no further.
BUNDLE_TOLERANCE = 1e-3  # The same at a kink, where it applies to a convex combination of nearby gradients.
NEWTON_DECREASE_FACTOR = 1e-2  # The relative decrease that a Newton step may still predict, over the tolerance.
NEWTON_STEP_FACTOR = 10.0  # The relative length that a Newton step may still have, over the tolerance.
MAX_RELATIVE_NOISE = 0.05  # Noise above this share of a function's change leaves nothing that can be tested.
DEFAULT_FEASTOL = 1e-6  # The violation allowed in the user's units, unless `feastol` says otherwise.
RELATIVE_FEASIBILITY_TOLERANCE = 1e-8  # The violation allowed relative to the constraint's change.
MIN_CONSTRAINT_CHANGE = 1e-2  # A constraint's change where its gradient vanishes, relative to its scale.


def _verdict(test: Test, error: float, reference: float, tolerance: float) -> Verdict | None:
    if not error <= tolerance * reference < inf:
        return None
    return Verdict(test, error / reference if error else 0.0, tolerance)


class TerminationTests:
    """Each test returns its verdict, or None where the point fails. All but `is_feasible` are for a feasible point."""

    def __init__(self, problem: GuardedProblem, options: Options, first_typical_x: Array) -> None:
        self.problem, self.feastol, self._first_typical_x = problem, options.feastol, first_typical_x
        requested = [given for given in (options.ftol, options.gtol) if given is not None]
        self.tolerance = min(max(min(requested, default=0.0), DEFAULT_TOLERANCE), LOOSEST_TOLERANCE)
        self.acceptable_tolerance = max(self.tolerance, ACCEPTABLE_TOLERANCE)
        self.bundle_tolerance = max(self.tolerance, BUNDLE_TOLERANCE)
        self.step_tolerance = NEWTON_STEP_FACTOR * min(self.tolerance, ACCEPTABLE_TOLERANCE)

    def is_feasible(self, point: Point) -> bool:
        """violation <= min(1e-6, 1e-8 change) + error, for each constraint.

        A `feastol` from the user stands for the whole minimum.
        """
        problem = self.problem
        if not point.v and not problem.is_relaxed:
            return True
        violation = np.abs(problem.user_violation(point))
        is_tiny = point.v <= RELATIVE_FEASIBILITY_TOLERANCE * MIN_CONSTRAINT_CHANGE and not problem.is_relaxed
        if is_tiny and norm_inf(violation) <= (self.feastol or DEFAULT_FEASTOL) and self.feastol != 0:
            return True  # the common case, at a fraction of the cost
        scales = problem.value_scales()[1:]
        change = self._constraint_changes(point) / scales
        default = np.minimum(DEFAULT_FEASTOL, RELATIVE_FEASIBILITY_TOLERANCE * change)
        allowed = default if self.feastol is None else self.feastol
        errors = np.minimum(problem.constraint_errors(point) / scales, MAX_RELATIVE_NOISE * change)
        return not np.count_nonzero(violation > allowed + errors)

    def _constraint_changes(self, point: Point) -> Array:
        """|J| t, without the part that only a growth of the scale factors since the start has added."""
        slopes, x_scales = abs(point.J), self.problem.scales.x
        first = self._first_typical_x if x_scales is None else self._first_typical_x / x_scales
        magnitudes = np.minimum(point.typical_x, np.maximum(np.abs(point.offset), first))
        whole, retained = slopes.dot(point.typical_x), slopes.dot(magnitudes)
        shares = np.divide(retained, whole, out=np.ones(whole.size), where=whole > 0)
        return shares * np.maximum(whole, MIN_CONSTRAINT_CHANGE)

    def first_order(self, kkt: FirstOrderError) -> Verdict | None:
        """KKT error <= tolerance * max(gradient terms, min(|f|, curvature)), with an accurate gradient."""
        return self._first_order(Test.FIRST_ORDER, kkt, self.tolerance)

    def acceptable(self, kkt: FirstOrderError) -> Verdict | None:
        """The same with a looser tolerance."""
        return self._first_order(Test.ACCEPTABLE, kkt, self.acceptable_tolerance)

    def _first_order(self, test: Test, kkt: FirstOrderError, tolerance: float) -> Verdict | None:
        return _verdict(test, max(kkt.error, kkt.uncertainty), kkt.reference, tolerance)

    def newton(self, step: NewtonStep) -> Verdict | None:
        """The Newton step on measured curvature gains a negligible share of f, or else is negligible itself.

        The first is the Newton decrement (Boyd and Vandenberghe, Convex Optimization, 9.5.1). The second serves
        where the least value is zero, so that every step gains a large share of what is left.
        """
        tolerance, reference = NEWTON_DECREASE_FACTOR * self.tolerance, min(step.magnitude, step.mean_change)
        if verdict := _verdict(Test.NEWTON_DECREASE, step.decrease, reference, tolerance):
            return verdict
        if not step.reaches_zero:
            return None
        tolerance = self.step_tolerance * (NEWTON_STEP_FACTOR if step.is_singular else 1.0)
        return _verdict(Test.NEWTON_STEP, step.norm_by_magnitudes(), 1.0, tolerance)

    def noise_level(self, step: NewtonStep) -> Verdict | None:
        """The Newton step, which has failed to lower f, would gain no more than the error in f's values."""
        if not step.change or not step.model.noise + step.model.rounding <= 2 * MAX_RELATIVE_NOISE * step.change:
            return None
        return _verdict(Test.NOISE_LEVEL, step.decrease, step.change, step.value_error / step.change)

    def bundle(self, relative_error: float) -> Verdict | None:
        """A convex combination of nearby gradients meets the first-order conditions."""
        return _verdict(Test.BUNDLE, relative_error, 1.0, self.bundle_tolerance)
