"""The problem as the methods see it: scaled, evaluated into `Point`s, and with its best point remembered."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf, isfinite, nan, sqrt
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .differences.accuracy import Accuracy
from .differences.formulas import Stencil
from .differences.hessian import differenced_hessian
from .differences.jacobian import Differences
from .linalg.arrays import (
    EPS,
    Array,
    Hessian,
    Matrix,
    dense_identity,
    is_finite,
    norm_1,
    norm_inf,
    scaled,
    transposed_product,
)
from .point import Point, Scales
from .user.functions import Function
from .user.problem import UserProblem
from .user.ranking import rank

# The change assumed in a scaled function over the typical x. Its gradient is about one, and curvature adds the rest.
TYPICAL_FUNCTION_CHANGE = 30.0


class Problem:
    """The user's problem in scaled units.

    `lower` and `upper` bound the stacked vector (x, c). Multipliers are stacked likewise, as (z, y), with
    g + z + J.T @ y = 0 at a solution. Its units never change: other scale factors make a new problem.
    """

    is_large = False  # whether its subproblems are solved by regularised, inexact methods
    # The errors of the objective, of each constraint and of the violation, beyond those of rounding.
    noise = violation_noise = 0.0
    constraint_noise: Array | None = None

    def __init__(self, user: UserProblem, differences: Differences, scales: Scales, accuracy: Accuracy) -> None:
        self.user, self.differences, self.scales, self.accuracy = user, differences, scales, accuracy
        self.n, self.m = n, m = user.n, user.m
        self.lower, self.upper = user.lower, user.upper
        # The scale factors, with a plain one where there are none.
        self.x_factors: Any = 1.0 if scales.x is None else scales.x
        self.c_factors: Any = 1.0 if scales.c is None else scales.c
        self.is_scaled = scales.x is not None or scales.c is not None
        self.units: Any = 1.0  # scaled (x, c) = units * user's (x, c)
        if self.is_scaled:
            self.units = np.concatenate([np.ones(n) / self.x_factors, np.ones(m) * self.c_factors])
            self.lower, self.upper = self.lower * self.units, self.upper * self.units
        self.equal, self.all_equal = user.equal, user.all_equal
        self.xl, self.xu = self.lower[:n], self.upper[:n]
        self.origin = None if scales.origin is None else self.scaled_x(scales.origin)
        self.keep_feasible = user.keep_feasible
        if self.keep_feasible is not None:
            # How far inside a constraint's bounds a step may aim.
            self.max_margin = 0.25 * (self.upper[n:] - self.lower[n:])
            self._keep_feasible_indices = n + self.keep_feasible.nonzero()[0]
            self._all_keep_feasible = self._keep_feasible_indices.size == m
        self.best: Point | None = None
        self._best_rank = (inf, inf)
        self._zeros = np.zeros(n + m)
        self._constant_jacobian: Matrix | None = None

    def identity(self, multiple: float) -> Hessian:
        """A multiple of the identity, as the Hessian of a subproblem."""
        return dense_identity(self.n, multiple)

    def value_scales(self) -> Array:
        """The scale factors of the objective and then each constraint."""
        return np.append(self.scales.f, np.full(self.m, self.c_factors))

    def locate(self, x: Array) -> Point:
        """The point nearest `x` within the bounds, with its constraints evaluated."""
        user, n, point = self.user, self.n, Point()
        x_scales, _, c_scales, _ = self.scales
        if user.has_bounds:
            x = np.minimum(np.maximum(x, self.xl), self.xu)
        point.offset = x if self.origin is None else x - self.origin
        norm = norm_inf(point.offset)
        point.typical_norm = norm if norm > 1 else 1.0
        point.x, point.f, point.J, point._typical_x = x, nan, None, None
        point.user_x = user_x = x if x_scales is None else x * x_scales
        point.key = key = user_x.tobytes()
        if not self.m:
            point.c, point.lower, point.upper = self._zeros[n:], self.lower - x, self.upper - x
            point.v = 0.0 if norm_1(x) < inf else inf
            return point
        values = np.concatenate([x, *user.constraint_values(user_x, key)])
        point.c = c = values[n:]
        if c_scales is not None:
            c *= c_scales
        point.lower, point.upper = lower, upper = self.lower - values, self.upper - values
        violation = norm_1(lower[n:] if self.all_equal else np.minimum(np.maximum(lower, self._zeros), upper))
        point.v = violation if violation < inf else inf
        return point

    def may_call_objective(self, point: Point) -> bool:
        """Whether the constraints are finite at `point`, and those with `keep_feasible` hold."""
        if not point.v or self.keep_feasible is None:
            return point.v < inf
        if not point.v < inf or self._all_keep_feasible:
            return False
        return not norm_1(point.signed_violation.take(self._keep_feasible_indices))

    def penalty_weights(self, penalty: float, point: Point) -> Array:
        """Weights for an elastic QP: `penalty`, or inf for the `keep_feasible` constraints once they all hold."""
        if self.keep_feasible is None or not self.may_call_objective(point):
            return np.full(self.m, penalty)
        return np.where(self.keep_feasible, inf, penalty)

    def complete(self, point: Point) -> Point:
        """Evaluates the objective at `point`, where that is allowed, and updates the best point."""
        f = inf
        is_allowed = point.v < inf if self.keep_feasible is None else self.may_call_objective(point)
        if is_allowed:
            value = self.user.objective.value(point.user_x, point.key)
            if not isfinite(f := value * self.scales.f):
                return point
            point.f = f
        if (point_rank := rank(point.v, f)) <= self._best_rank:
            self.best, self._best_rank = point, point_rank
        return point

    def evaluate_trial(self, trial: Point) -> Point:
        """A line search's trial point, with its objective."""
        return self.complete(trial)

    def scaled_x(self, user_x: Array) -> Array:
        return user_x / self.x_factors

    def evaluate(self, x: Array) -> Point:
        return self.complete(self.locate(x))

    def differentiate(self, point: Point, objective: bool | None = None) -> bool:
        """Adds the derivatives to `point`. False if any is not finite.

        Unless `objective` says otherwise, the gradient is taken only where `f` is known, and is zero elsewhere.
        """
        user, x, key = self.user, point.user_x, point.key
        needs_gradient = isfinite(point.f) if objective is None else objective
        difference_step = gradient_error = 0.0
        if self.differences.functions:
            stencil = self.stencil(point)
            gradient, jacobians = self.differences.gradient_and_jacobians(x, key, stencil, needs_gradient)
            if self.differences.has_real_steps:
                difference_step = self.differences.difference_step(stencil)
                gradient_error = self._gradient_error(stencil.rounding, difference_step)
        else:
            gradient = user.objective.derivative(x, key) if needs_gradient else self._zeros[: self.n]
            jacobians = [function.derivative(x, key) for function in user.functions]
        return self._store(point, gradient, jacobians, difference_step, gradient_error)

    def _store(
        self, point: Point, gradient: Array, jacobians: list[Matrix], difference_step: float, gradient_error: float
    ) -> bool:
        """Scales and stores the derivatives. False if any is not finite, in which case earlier ones stay."""
        x_scales, f_scale, c_scales, _ = self.scales
        if (jacobian := self._constant_jacobian) is None:
            jacobian = self.user.jacobian(jacobians)
            jacobian = scaled(jacobian, c_scales, x_scales) if self.is_scaled else jacobian
            self._constant_jacobian = None if jacobians else jacobian
        if x_scales is not None:
            gradient = gradient * x_scales
        if f_scale != 1:
            gradient = gradient * f_scale
        are_finite = norm_1(gradient) < inf and (not jacobians or is_finite(jacobian))
        if are_finite or point.J is None:
            point.set_derivatives(gradient, jacobian, difference_step, gradient_error)
        return are_finite

    def stencil(self, point: Point) -> Stencil:
        """The finite-difference stencil, whose step suits the largest rounding error of the differenced functions."""
        # A function may lose digits to a large variable shift, or may subtract it exactly. A small loss is assumed.
        relative = rounding = EPS if self.origin is None else EPS * max(1.0, 1e-2 * norm_inf(point.x / point.typical_x))
        objective = self.user.objective
        for function in self.differences.functions:
            precision = function.precision
            error = precision * (abs(point.f) if function is objective else norm_inf(point.c[function.rows]))
            relative = precision if precision > relative else relative
            rounding = error if error > rounding else rounding
        step = self.accuracy.step(max(relative, rounding / TYPICAL_FUNCTION_CHANGE))
        return Stencil(self.user_typical_x(point), step, self.accuracy, max(relative, rounding))

    def _gradient_error(self, rounding: float, difference_step: float) -> float:
        return 2 * max(rounding, self.noise, self.violation_noise / (self.m or 1)) / difference_step

    def value_error(self, point: Point) -> float:
        """The error to expect in the objective at `point`, from its own rounding, that of x, and noise.

        The square root is the error of a small sum of squares, whose residuals are differences of ordinary numbers.
        """
        magnitude = abs(point.f)
        terms = magnitude if magnitude > 1 else sqrt(magnitude)
        if point.J is not None:
            terms += point.gradient_norm if self.origin is None else norm_1(point.g * point.x)
        return self.user.objective.precision * terms + self.noise

    def merit_error(self, point: Point, penalty: float) -> float:
        """The change in f + penalty * v that can come from four rounding errors and the measured noise alone."""
        objective_error = 4 * self.value_error(point) - 3 * self.noise  # value_error includes the noise
        violation_error = 4 * EPS * (norm_inf(point.x) + 1) + self.violation_noise if self.m else 0.0
        return objective_error + penalty * violation_error

    def hessian_terms(self, point: Point, weight: float, y: Array, functions: Iterable[Function]) -> list[Matrix]:
        """The terms that `functions` add to the Hessian of weight * f + y @ c."""
        terms, x_scales = [], self.scales.x
        for function in functions:
            if not np.count_nonzero(weights := self.weights_of(function, weight, y)):
                continue
            if not callable(function.hess):
                term = differenced_hessian(self.user, function, point.user_x, self.user_typical_x(point), weights)
            elif isinstance(term := function.hessian(point.user_x, weights), LinearOperator):
                term = np.asarray(term @ np.eye(self.n), dtype=float)
            terms.append(scaled(term, x_scales, x_scales))
        return terms

    def weights_of(self, function: Function, weight: float, y: Array) -> Array:
        """Those of the user's own function, in weight * f + y @ c."""
        if function is self.user.objective:
            return np.array([weight * self.scales.f])
        return (y * self.c_factors)[function.rows]

    def user_violation(self, point: Point) -> Array:
        """Each constraint's signed violation of the user's own bounds, in the user's units."""
        return point.signed_violation[self.n :] / self.c_factors

    def user_residual(self, point: Point, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, in the user's units."""
        residual = point.g + multipliers[: self.n] + transposed_product(point.J, multipliers[self.n :])
        return residual / (self.scales.f * self.x_factors)

    def user_multipliers(self, multipliers: Array) -> Array:
        return multipliers * (self.units / self.scales.f)

    def scaled_multipliers(self, multipliers: Array) -> Array:
        return multipliers * (self.scales.f / self.units)

    def user_typical_x(self, point: Point) -> Array:
        return point.typical_x * self.x_factors
