"""Section 2.2: classifies each iterate, and updates the multiplier estimate yᴱ and the regularisation μᴿ to match."""

from __future__ import annotations

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import Array, inner, norm_1, norm_inf, transposed_product
from ..._core.point import Point
from ..._core.qp.problem import Step
from ..common.kkt_error import INFEASIBILITY_TOLERANCE, NEGLIGIBLE_INFEASIBILITY
from .constants import Constants
from .merit import AugmentedLagrangian

MAX_PHI_V_RATIO = 100.0  # Of the bound on φ_V to φ_V. With more, dozens of iterates that gain nothing are V-iterates.
MIN_M_ITERATE_TOLERANCE = 1e-2  # The least τ of (2.17), which rounding errors would defeat as τ goes to zero.
# Newton's step on tᵏ = 0 leaves between 1/4 and 1/e of the violation. These two bracket that range.
MIN_LINEAR_RATE = 0.16
MAX_LINEAR_RATE = 0.38
MAX_REGULARIZED_RESIDUAL = 0.25  # μᴿ is too large if it makes a full step leave this fraction of the violation.
# μᴿ over the value at which it begins to act on a constraint whose gradient vanishes.
VANISHING_GRADIENT_FACTOR = 100.0


class Residuals(NamedTuple):
    """How far (x, y) is from a first-order point."""

    r: float  # the KKT residual, (1.2)
    feasibility: float  # η of (2.13)
    optimality: float  # ω of (2.13), but for the curvature ξ


def kkt_residuals(point: Point, y: Array) -> Residuals:
    # The first n entries are the projected gradient. The others measure violation and complementarity.
    unprojected = np.concatenate((-(point.g + transposed_product(point.J, y)), y)) if y.size else -point.g
    residual = np.minimum(np.maximum(unprojected, point.lower), point.upper)
    r = sqrt(inner(residual, residual))
    if not point.v:
        return Residuals(r, 0.0, r)
    violation = point.signed_violation
    optimality = residual + violation
    return Residuals(r, sqrt(inner(violation, violation)), sqrt(inner(optimality, optimality)))


class IterateClassifier:
    """Holds the bounds φ_V, φ_O and τ that an iterate must beat to be of kind V, O or M. Any other is of kind F."""

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.max_phi_v = self.max_phi_o = constants.phi_max
        self.tau = constants.initial_tau

    def update(self, merit: AugmentedLagrangian, point: Point, y: Array, residuals: Residuals, xi: float) -> str:
        """Lines 13 to 24 of Algorithm 5. Sets yᴱ and μᴿ in `merit`, and returns the kind of the iterate."""
        constants = self.constants
        target = max(residuals.r, xi) ** constants.gamma or 0.5 * merit.regularization
        if kind := self._record_progress(residuals.feasibility, max(residuals.optimality, xi)):
            merit.estimate = y
            regularization = min(merit.regularization, target)  # (2.15)
        elif _minimises_merit(merit, point, y, xi, self.tau):
            kind = "M"
            merit.estimate = np.clip(y, -constants.y_max, constants.y_max)  # (2.18)
            regularization = min(0.1 * merit.regularization, target)  # (2.19)
        else:
            return "F"
        merit.regularization = max(regularization, constants.min_regularization)
        self.tau = max(0.5 * self.tau, MIN_M_ITERATE_TOLERANCE)
        return kind

    def _record_progress(self, eta: float, omega: float) -> str | None:
        """(2.14): "V" or "O" if that measure is within half its bound, which is then lowered."""
        phi_v, phi_o = eta + self.constants.beta * omega, self.constants.beta * eta + omega
        kind = None
        if phi_o <= 0.5 * self.max_phi_o:
            kind, self.max_phi_o = "O", 0.5 * self.max_phi_o
        if phi_v <= 0.5 * self.max_phi_v:
            kind, self.max_phi_v = "V", 0.5 * self.max_phi_v
            if eta:  # Departure
                self.max_phi_v = min(self.max_phi_v, MAX_PHI_V_RATIO * phi_v)
        return kind


def _minimises_merit(merit: AugmentedLagrangian, point: Point, y: Array, xi: float, tau: float) -> bool:
    """(2.17). Departure: it is relative to the multipliers, which grow like 1 / μᴿ on an infeasible problem."""
    n, (x_gradient, y_gradient) = point.x.size, merit.gradient(point, y)
    y_scale = max(1.0, norm_inf(y))
    # Beyond this the objective is negligible already, and a smaller μᴿ would only outrun the model of the Hessian.
    gradient_scale = min(y_scale, max(1.0, point.gradient_norm / INFEASIBILITY_TOLERANCE))
    projected = np.minimum(np.maximum(-x_gradient / gradient_scale, point.lower[:n]), point.upper[:n])
    return max(norm_inf(projected), norm_inf(y_gradient) / (merit.regularization * y_scale), xi / y_scale) <= tau


class ConvergenceRateMonitor:
    """Departure: adapts μᴿ to the rate at which full steps reduce the violation.

    A tiny μᴿ gives plain SQP. Where a constraint's gradient vanishes at the solution, that only halves the error in x
    and in y at each step. The KKT residual is then the square of the error, and too small for (2.15) to stabilise
    the step. So after two such steps μᴿ is made proportional to the norm of the step, while the residual falls.
    """

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.was_linear = False  # whether the last step was a full one that converged linearly
        self.step_norm = 0.0  # of the last step, or zero if it was shortened
        self.dual_step_norm = 0.0
        self.residual = 0.0
        self.proportion: float | None = None  # of μᴿ to the norm of the step, while that rule is in force
        self.regularization_before = inf  # μᴿ when the rule came into force

    def set_regularization(self, merit: AugmentedLagrangian, residual: float, has_progressed: bool) -> None:
        """Before a step: applies the rule, or ends it if the run was only far from a regular solution."""
        if self.proportion and has_progressed and self.step_norm and residual <= self.residual:
            merit.regularization = self.proportion * self.step_norm
        elif self.proportion:
            merit.regularization = min(merit.regularization, self.regularization_before)
            self.proportion, self.was_linear = None, False
        self.residual = residual

    def observe(self, merit: AugmentedLagrangian, old: Point, new: Point, step: Step, y: Array, alpha: float) -> None:
        """After a step from (old, y): lowers μᴿ if it held the step back, and starts the rule on linear convergence."""
        self.step_norm = step.norm if alpha == 1 else 0.0
        if self.proportion:
            return
        if not self.step_norm or old.v <= NEGLIGIBLE_INFEASIBILITY or new.v < MIN_LINEAR_RATE * old.v:
            self.was_linear = False
            return
        linear_violation, dual_step_norm = norm_1(merit.linear_residuals(step)), norm_inf(step.y - y)
        if min(linear_violation, new.v) > MAX_REGULARIZED_RESIDUAL * old.v and merit.estimate is y:
            least = min(merit.regularization, self.constants.initial_regularization)
            merit.regularization = max(0.1 * merit.regularization, least)
        is_linear = new.v < MAX_LINEAR_RATE * old.v and linear_violation < 0.1 * new.v
        if is_linear and self.was_linear and 0 < dual_step_norm <= self.dual_step_norm:
            self.proportion = VANISHING_GRADIENT_FACTOR * new.v / dual_step_norm / self.step_norm
            self.regularization_before, self.residual = merit.regularization, inf
        self.was_linear, self.dual_step_norm = is_linear, dual_step_norm
