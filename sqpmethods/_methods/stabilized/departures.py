"""The default: each step here replaces the paper's. docs/methods/stabilized.md gives what each earns."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, sqrt

import numpy as np

from ..._core.constants import constant
from ..._core.linalg.arrays import Hessian, inner, magnitude, norm_1, norm_inf, transposed_product
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from ..common.kkt_error import INFEASIBILITY_TOLERANCE, NEGLIGIBLE_INFEASIBILITY, is_least_violation
from ..common.line_search import (
    MAX_RELATIVE_STEP,
    snap_to_bounds,
    trial_points,
)
from .constants import Constants
from .measures import NegativeCurvature, Residuals, norm_2, projected_gradient
from .merit import AugmentedLagrangian
from .paper import PROGRESS, Descent, Direction, PrimalDualPoint, Stabilized, Thresholds

MAX_PHI_V_RATIO = 100.0  # Of the bound on φ_V to the violation at a V-iterate.
M_ITERATE_TOLERANCE = 1e-2  # Takes the place of τ in (2.17), which rounding errors would defeat as τ goes to zero.
REGULARIZATION_DECREASE = 0.1  # The factor by which μᴿ falls.
REGULARIZATION_GROWTH = 30.0  # The factor by which μᴿ rises at a time, while the constraints count as dependent.
MAX_FORGONE_DECREASE = 0.1  # Of the step's decrease of the linearised violation, which a rise of μᴿ may cost.
MULTIPLIER_CANCELLATION_RATIO = 30.0  # Constraints count as dependent if the terms of Jᵀy exceed their sum this much.
NEGLIGIBLE_LINEAR_RESIDUAL = 1e-4  # The plain QP's step serves if μᴿ would change it by less than this fraction.
FALLBACK_GROWTH = 1e4  # The factor by which μᴿ rises when the QP cannot be solved.
MAX_FALLBACK_REGULARIZATION = 1e-2  # The greatest μᴿ that this may give.
RELIABLE_CURVATURE = 1e-6  # Above this, relative to the Hessian's norm, it is more than errors in x and y would cause.
MIN_CURVATURE_STEP = 0.1  # A step along negative curvature is this long, relative to the typical x, if it has room.
# Newton's step on tᵏ = 0 leaves between 1/4 and 1/e of the violation. These two bracket that range.
MIN_LINEAR_RATE = 0.16
MAX_LINEAR_RATE = 0.38
# μᴿ over the value at which it begins to act on a constraint whose gradient vanishes.
VANISHING_GRADIENT_FACTOR = 100.0
MAX_REGULARIZED_RESIDUAL = 0.25  # μᴿ is too large if it makes a full step leave this fraction of the violation.
MAX_ITERATIONS_WHILE_INFEASIBLE = 10  # At a least violation, for slightly violated constraints to be satisfied.


class DefaultConstants(Constants):
    initial_regularization = 1e-10
    y_max = 1e12
    min_regularization: float = constant(1e-20, "μᴿ_min", "(2.19)", "least regularisation parameter")


class DefaultStabilized(Stabilized):
    Constants = DefaultConstants

    _last: PrimalDualPoint | None = None  # the iterate before this one
    _last_error = _last_violation = inf
    _linear_dual_step = 0.0  # the norm of the last step in y, if that step converged only linearly
    _proportion = 0.0  # of μᴿ to the norm of the step, while that rule is in force
    _regularization_before = inf  # μᴿ when the rule came into force
    _infeasible_iterations = 0

    def is_second_order_point(self, r: float, xi: float, regularization: float) -> bool:
        """The first-order part is left to the relative tests."""
        return not xi

    def classify(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, residuals: Residuals, xi: float, last: Thresholds
    ) -> tuple[str, Thresholds]:
        """The bound on φ_V follows φ_V down. With halving alone, dozens of iterates that gain nothing are of kind V."""
        kind, thresholds = super().classify(current, merit, residuals, xi, last)
        if kind == "V" and residuals.feasibility:
            phi_v = residuals.feasibility + self.constants.beta * residuals.optimality
            return kind, Thresholds(min(thresholds.phi_v, MAX_PHI_V_RATIO * phi_v), last.phi_o, last.tau)
        return kind, thresholds

    def minimises_merit(self, current: PrimalDualPoint, merit: AugmentedLagrangian, xi: float, tau: float) -> bool:
        """Relative to the multipliers, which grow like 1 / μᴿ on an infeasible problem."""
        point, y_scale = current.point, max(1.0, norm_inf(current.y))
        x_gradient, y_gradient = merit.gradient(point, current.y)
        # Beyond this the objective is negligible already, and a smaller μᴿ would only outrun the model of the Hessian.
        gradient_scale = min(y_scale, max(1.0, point.gradient_norm / INFEASIBILITY_TOLERANCE))
        stationarity = norm_inf(projected_gradient(point, x_gradient / gradient_scale))
        error = max(stationarity, max(norm_inf(y_gradient) / merit.regularization, xi) / y_scale)
        return error <= M_ITERATE_TOLERANCE

    def regularization(self, kind: str, last: float, error: float) -> float:
        """μᴿ never rises here, falls tenfold at an M-iterate, and has a floor."""
        ceiling = last if kind in PROGRESS else REGULARIZATION_DECREASE * last
        return max(min(ceiling, error**self.constants.gamma or 0.5 * last), self.constants.min_regularization)

    def updated_merit(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, kind: str, error: float
    ) -> AugmentedLagrangian:
        """Adapts μᴿ to the rate at which full steps reduce the violation.

        Where a constraint's gradient vanishes at the solution, plain SQP only halves the error in x and in y at each
        step. The KKT residual is then the square of the error, and too small for (2.15) to stabilise the step. So
        after two such steps μᴿ is made proportional to the norm of the step, for as long as the residual falls.
        """
        last, self._last, last_error, self._last_error = self._last, current, self._last_error, error
        updated = super().updated_merit(current, merit, kind, error)
        if last is None:
            return updated
        old, new, is_full = last.point, current.point, current.alpha == 1
        if not self._proportion:
            last_dual_step, self._linear_dual_step = self._linear_dual_step, 0.0
            if not is_full or old.v <= NEGLIGIBLE_INFEASIBILITY or new.v < MIN_LINEAR_RATE * old.v or new is old:
                return updated
            linear_violation = merit.regularization * norm_1(current.y - merit.estimate)
            if min(linear_violation, new.v) > MAX_REGULARIZED_RESIDUAL * old.v and merit.estimate is last.y:
                lowered = max(REGULARIZATION_DECREASE * merit.regularization, self.constants.initial_regularization)
                return updated._replace(regularization=min(updated.regularization, lowered))
            if new.v < MAX_LINEAR_RATE * old.v and linear_violation < 0.1 * new.v:
                self._linear_dual_step = norm_inf(current.y - last.y)
            if not 0 < self._linear_dual_step <= last_dual_step:
                return updated
            self._proportion = VANISHING_GRADIENT_FACTOR * new.v / self._linear_dual_step / norm_inf(new.x - old.x)
            self._regularization_before, last_error = merit.regularization, inf
        if kind in PROGRESS and is_full and error <= last_error and new is not old:
            return updated._replace(regularization=self._proportion * norm_inf(new.x - old.x))
        self._proportion = self._linear_dual_step = 0.0
        return updated._replace(regularization=min(updated.regularization, self._regularization_before))

    def is_infeasible_stationary(self, point: Point, kind: str, regularization: float) -> bool:
        """A relative test, at any iterate that has not halved the violation."""
        last_violation, self._last_violation = self._last_violation, point.v
        if point.v <= 0.5 * last_violation:
            return False
        violations = point.signed_violation[self.problem.n :]
        if not is_least_violation(self.problem, point, violations / norm_inf(violations), norm=2):
            return False
        self._infeasible_iterations += 1
        shares = np.abs(violations) / point.v
        has_slight = np.any((shares > NEGLIGIBLE_INFEASIBILITY) & (shares < sqrt(INFEASIBILITY_TOLERANCE)))
        return not has_slight or self._infeasible_iterations > MAX_ITERATIONS_WHILE_INFEASIBLE

    def local_direction(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, kind: str, r: float
    ) -> Descent | None:
        """Only with Hessians, and not if it is very long or its multipliers call for a larger μᴿ."""
        if not (self.hessian.is_exact and kind in PROGRESS):
            return None
        descent = super().local_direction(current, merit, kind, r)
        if descent is None or descent.step.norm > MAX_RELATIVE_STEP:
            return None
        return None if self._multipliers_cancel(current.point, descent.step) else descent

    def multiplier_tolerance(self, qp: QP, step: Step, r: float) -> float:
        """Also small beside the step, which could otherwise come to rest on a wrong active set."""
        return min(super().multiplier_tolerance(qp, step, r), 0.1 * norm_inf(qp.H.dot(step.d)))

    def global_direction(
        self, current: PrimalDualPoint, merit: AugmentedLagrangian, kind: str, r: float
    ) -> Descent | None:
        """μᴿ rises while the multipliers show dependent constraints, and the step still gains in feasibility."""
        point, H = current.point, self.hessian.for_subproblem(current.point, current.y)
        if kind in PROGRESS and merit.regularization <= self.constants.initial_regularization:
            step = self.solver.solve(qp := QP(H, point.g, point.J, point.lower, point.upper), self.hessian.multipliers)
            if step is not None:
                is_unchanged = norm_inf(merit.linear_residuals(step)) <= NEGLIGIBLE_LINEAR_RESIDUAL * step.norm
                if is_unchanged and not self._multipliers_cancel(point, step):
                    return Descent(step, qp, merit)
        descent = self.solve_convex_qp(point, H, merit)
        if descent is None or kind not in PROGRESS:
            return descent
        before, after = norm_2(point.signed_violation), norm_2(descent.merit.linear_residuals(descent.step))
        allowed = min(before, after + MAX_FORGONE_DECREASE * (before - after))
        while self._multipliers_cancel(point, descent.step):
            # An estimate whose terms mostly cancel is of the order of 1 / μᴿ, so it shrinks as μᴿ grows.
            estimate, regularization, has_slacks = descent.merit
            merit = AugmentedLagrangian(
                estimate / REGULARIZATION_GROWTH, REGULARIZATION_GROWTH * regularization, has_slacks
            )
            if merit.regularization > min(1.0, r):
                break
            raised = super().solve_convex_qp(point, H, merit)
            if raised is None or norm_2(merit.linear_residuals(raised.step)) > allowed:
                break
            descent = raised
        return descent

    def solve_convex_qp(self, point: Point, H: Hessian, merit: AugmentedLagrangian) -> Descent | None:
        """With inconsistent constraints a tiny μᴿ gives multipliers that the sparse QP solver cannot reach."""
        descent = super().solve_convex_qp(point, H, merit)
        while descent is None and merit.regularization < MAX_FALLBACK_REGULARIZATION:
            raised = min(FALLBACK_GROWTH * merit.regularization, MAX_FALLBACK_REGULARIZATION)
            descent = super().solve_convex_qp(point, H, merit := merit._replace(regularization=raised))
        return descent

    def follows_curvature(self, current: PrimalDualPoint, descent: Descent, curvature: NegativeCurvature) -> bool:
        """(2.28) applies whatever d is, and ξ must be more than the Hessian may yet change by, judging by d."""
        if curvature.vanishes_for(descent.merit.regularization, self.constants.gamma_s):
            return False
        change = min(RELIABLE_CURVATURE, 10 * descent.step.norm / current.point.typical_norm)
        return curvature.xi > change * magnitude(self.hessian.exact(current.point, current.y))

    def curvature_length(self, point: Point, curvature: NegativeCurvature) -> float:
        """A share of the typical x, since ξ is no length."""
        return MIN_CURVATURE_STEP / norm_inf(curvature.u / point.typical_x)

    def model_slope(self, current: PrimalDualPoint, descent: Descent, direction: Direction) -> float:
        """Minus the subproblem's curvature along d. The true slope is steeper, and huge if μᴿ is tiny."""
        return -abs(inner(descent.step.d, descent.qp.H.dot(descent.step.d)))

    def trial_points(self, point: Point, descent: Descent, direction: Direction) -> Iterator[tuple[float, Point]]:
        """The first step is of limited length. If a full step is rejected, the search follows its corrected arc."""
        problem, step, qp = self.problem, descent.step, descent.qp
        p = snap_to_bounds(problem, point, step) if direction.active_Ju is None else direction.p
        for trial, alpha, _ in trial_points(problem, self.solver, qp, point, step, p):
            yield alpha, trial

    def is_stalled(self, kind: str, xi: float) -> bool:
        """The safeguards take over at once, unless a new μᴿ may remove the negative curvature."""
        return not xi or super().is_stalled(kind, xi)

    def _multipliers_cancel(self, point: Point, step: Step) -> bool:
        """Whether the terms of z + Jᵀy mostly cancel, as when the linearisations of dependent constraints disagree."""
        if step.multiplier_norm <= 2 * point.gradient_norm or point.v <= NEGLIGIBLE_INFEASIBILITY:
            return False
        if self.problem.m < 2 or not self.problem.user.functions:  # linear constraints have no errors to disagree over
            return False
        total = norm_inf(transposed_product(point.J, step.y) + step.multipliers[: point.x.size])
        return norm_inf(transposed_product(abs(point.J), np.abs(step.y))) > MULTIPLIER_CANCELLATION_RATIO * total
