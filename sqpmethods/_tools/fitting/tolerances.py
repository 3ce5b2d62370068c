"""scipy's `ftol`, `xtol` and `gtol`. They end a fit as they would in scipy, where the decrease that remains agrees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import Array, norm_inf
from ..._core.point import Point
from ..._core.qp.problem import Step
from ..._core.termination import Test, Verdict
from ..._safeguards.examination.first_order import FirstOrderError
from ..._safeguards.examination.newton_step import NewtonStep
from ..._safeguards.run import GuardedRun
from ..._safeguards.termination import TerminationTests

DEFAULT_TOLERANCE = 1e-8  # scipy's. The package's own tests stand for it.
AGREEING_DECREASE = 0.1  # Relative to the cost per residual. A step that gains this is a third of a standard error.


class Tolerances(NamedTuple):
    ftol: float
    xtol: float
    gtol: float


class FitTests(TerminationTests):
    """A tolerance above the default adds a way to succeed. An `ftol` below it is a goal for the last steps."""

    def __init__(self, run: GuardedRun, given: Tolerances, residual_count: int) -> None:
        super().__init__(run.recent, run.options)
        self.hessian, self.agreeing_share = run.hessian, AGREEING_DECREASE / max(residual_count, 1)
        self.loose = Tolerances(*(each if each > DEFAULT_TOLERANCE else 0.0 for each in given))
        self.goal = given.ftol if given.ftol < DEFAULT_TOLERANCE else None

    def may_end_on_request(self, promised: float) -> bool:
        return any(self.loose) or super().may_end_on_request(promised)

    def requested_decrease(
        self, kkt: FirstOrderError, step: Step, promised: float, last: Point, start_f: float
    ) -> Verdict | None:
        """A step that the trust region has shortened says nothing of what remains."""
        verdict = (
            None if self.hessian.damping.level else self._requested(kkt.point, step.multipliers, step.d, promised / 2)
        )
        return verdict or super().requested_decrease(kkt, step, promised, last, start_f)

    def newton(self, step: NewtonStep) -> Verdict | None:
        near, verdict = step.near, super().newton(step)
        if verdict is None and step.model.is_complete:
            return self._requested(near.point, near.multipliers, step.d, step.decrease)
        return verdict

    def noise_level(self, step: NewtonStep) -> Verdict | None:
        """An integrator's error may be too smooth to measure. A step that fails, and was to gain little, shows it."""
        share, tolerance = step.decrease / (step.near.point.f or 1.0), AGREEING_DECREASE * self.agreeing_share
        is_negligible = step.model.is_complete and 0 < share <= tolerance
        return super().noise_level(step) or (Verdict(Test.NOISE_LEVEL, share, tolerance) if is_negligible else None)

    def _requested(self, point: Point, multipliers: Array, d: Array, decrease: float) -> Verdict | None:
        """For the step d to the model's minimum. scipy's tests on it and on the gradient depend on the units."""
        if not any(self.loose):
            return None
        (share, xtol, gtol), problem = self.loose, self.problem
        if (change := norm_inf(d / point.offset)) < xtol:
            return Verdict(Test.NEWTON_STEP, change, xtol)
        length = np.linalg.norm(d * problem.user_typical_x(point) / point.typical_x)
        is_short = length < xtol * (xtol + np.linalg.norm(point.user_x))
        if is_short or norm_inf(problem.user_residual(point, multipliers)) < gtol:
            share = max(share, self.agreeing_share)
        return Verdict(Test.NEWTON_DECREASE, decrease / point.f, share) if decrease < share * point.f else None

    def _meets_goals(self, point: Point, multipliers: Array, decrease: float) -> bool:
        if self.goal is not None and decrease > max(self.goal * point.f, self.problem.value_error(point)):
            return False
        return super()._meets_goals(point, multipliers, decrease)
