"""The problem as the methods see it: scaled, evaluated into `Point`s, and with its best point remembered."""

from __future__ import annotations

from math import inf, isfinite, nan, sqrt
from typing import Any

import numpy as np

from .._differences.accuracy import Accuracy
from .._differences.formulas import Stencil
from .._differences.jacobian import Differences
from .._linalg.arrays import EPS, Array, Matrix, dense, is_finite, norm_1, norm_inf, scaled, transposed_product
from .._user.problem import UserProblem
from .._user.ranking import rank
from .point import Point, Scales

# The change assumed in a scaled function over the typical x. Its gradient is about one, and curvature adds the rest.
TYPICAL_FUNCTION_CHANGE = 30.0
# A differenced gradient larger than this, relative to the scaled objective, is differenced again from the other side.
MAX_PLAUSIBLE_GRADIENT = 1e5
ROUNDING_GROWTH_FACTOR = 100  # The error that a long calculation may accumulate, in multiples of one rounding error.


class ScaledProblem:
    """The user's problem in scaled units, possibly with relaxed bounds or without redundant equalities.

    `lower` and `upper` bound the stacked vector (x, c). Multipliers are stacked likewise, as (z, y), with
    g + z + J.T @ y = 0 at a solution.

    Only `best` and `max_violation` change. For other scale factors or another noise level, `but` makes a new problem.
    All the problems of a run share `user` and `differences`, whose caches and sparsity patterns do change.
    """

    def __init__(
        self,
        user: UserProblem,
        differences: Differences,
        scales: Scales,
        accuracy: Accuracy,
        uses_exact_hessians: bool = True,
        redundant: Array | None = None,
        relaxation: tuple[Array, Array] | None = None,
    ) -> None:
        self.user, self.differences, self.scales, self.accuracy = user, differences, scales, accuracy
        self.uses_exact_hessians = uses_exact_hessians
        self.redundant = redundant  # a mask of the dependent equalities, which the methods ignore
        self.relaxation = relaxation  # how far the lower and the upper bounds are relaxed
        self.max_violation = inf  # the upper bound on an iterate's violation, set at each start of the method
        self.n, self.m = n, m = user.n, user.m
        self.lower, self.upper = user.lower, user.upper
        self.units: Array | None = None  # scaled (x, c) = units * user's (x, c)
        if scales.x is not None or scales.c is not None:
            self.units = np.empty(n + m)
            self.units[:n] = 1.0 if scales.x is None else 1 / scales.x
            self.units[n:] = 1.0 if scales.c is None else scales.c
            self.lower, self.upper = self.lower * self.units, self.upper * self.units
        if relaxation is not None:
            self.lower, self.upper = self.lower - relaxation[0], self.upper + relaxation[1]
        if redundant is not None:
            removal = np.append(np.zeros(n), np.where(redundant, inf, 0.0))
            self.lower, self.upper = self.lower - removal, self.upper + removal
        # The termination tests use the user's own bounds even then.
        self.is_relaxed = relaxation is not None or redundant is not None
        self.equal = user.equal if redundant is None else user.equal & (removal == 0)
        self.all_equal = user.all_equal and not self.is_relaxed
        self.xl, self.xu = self.lower[:n], self.upper[:n]
        self.origin = None if scales.origin is None else self.scaled_x(scales.origin)
        self.keep_feasible = user.keep_feasible
        if self.keep_feasible is not None:
            # How far inside a constraint's bounds a step may aim.
            self.max_margin = 0.25 * (self.upper[n:] - self.lower[n:])
            self._keep_feasible_indices = n + self.keep_feasible.nonzero()[0]
            self._all_keep_feasible = self._keep_feasible_indices.size == m
        # The measured errors of the objective, of each constraint, and of the violation.
        self.noise, self.constraint_noise, self.violation_noise = 0.0, None, 0.0
        if accuracy.errors is not None:
            errors = self.errors()
            self.noise, self.constraint_noise, self.violation_noise = errors.item(0), errors[1:], norm_1(errors[1:])
        self.best: Point | None = None
        self._best_rank = (inf, inf)
        self._zeros = np.zeros(n + m)
        self._constant_jacobian: Matrix | None = None

    def but(self, skipping: Point | None = None, **changes: Any) -> ScaledProblem:
        """A copy with `changes` to the constructor's arguments. It inherits the best point, unless that is `skipping`.

        New scale factors reset `relaxation`, which is in scaled units.
        """
        arguments = {"scales": self.scales, "accuracy": self.accuracy, "uses_exact_hessians": self.uses_exact_hessians}
        arguments["redundant"] = self.redundant
        if "scales" not in changes:
            arguments["relaxation"] = self.relaxation
        other = ScaledProblem(self.user, self.differences, **arguments | changes)  # type: ignore[arg-type]
        if self.best is not None and self.best is not skipping:
            other.adopt(self.best, self)
        return other

    def value_scales(self) -> Array:
        """The scale factors of the objective and then each constraint."""
        return np.append(self.scales.f, np.ones(self.m) if self.scales.c is None else self.scales.c)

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
            undefined = self.accuracy.undefined
            if not isfinite(f := value * self.scales.f) or (undefined is not None and value >= undefined):
                return point
            point.f = f
        if (point_rank := rank(point.v, f)) <= self._best_rank:
            self.best, self._best_rank = point, point_rank
        return point

    def scaled_x(self, user_x: Array) -> Array:
        return user_x if self.scales.x is None else user_x / self.scales.x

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
        if not self._store(point, gradient, jacobians, difference_step, gradient_error):
            gradient, jacobians = self._replace_infinite_entries(point, gradient, jacobians)
            return self._store(point, gradient, jacobians, difference_step, gradient_error)
        is_differenced = difference_step and user.objective.jac is None
        if is_differenced and point.gradient_norm > MAX_PLAUSIBLE_GRADIENT * max(1.0, abs(point.f)):
            self._store(point, *self._difference_from_other_side(point), difference_step, gradient_error)
        return True

    def _difference_from_other_side(self, point: Point) -> tuple[Array, list[Matrix]]:
        """A huge gradient may come from a difference across a discontinuity. A true one is the same on either side."""
        threshold = (point.f + 0.1 * point.gradient_norm * point.difference_step) / self.scales.f
        stencil = self.stencil(point)._replace(accuracy=self.accuracy._replace(undefined=threshold))
        return self.differences.gradient_and_jacobians(point.user_x, point.key, stencil, True)

    def _store(
        self, point: Point, gradient: Array, jacobians: list[Matrix], difference_step: float, gradient_error: float
    ) -> bool:
        """Scales and stores the derivatives. False if any is not finite, in which case earlier ones stay."""
        x_scales, f_scale, c_scales, _ = self.scales
        if (jacobian := self._constant_jacobian) is None:
            jacobian = self.user.jacobian(jacobians)
            jacobian = jacobian if self.units is None else scaled(jacobian, c_scales, x_scales)
            self._constant_jacobian = None if jacobians else jacobian
        if x_scales is not None:
            gradient = gradient * x_scales
        if f_scale != 1:
            gradient = gradient * f_scale
        are_finite = norm_1(gradient) < inf and (not jacobians or is_finite(jacobian))
        if are_finite or point.J is None:
            point.set_derivatives(gradient, jacobian, difference_step, gradient_error)
        return are_finite

    def _replace_infinite_entries(
        self, point: Point, gradient: Array, jacobians: list[Matrix]
    ) -> tuple[Array, list[Matrix]]:
        """Replaces each infinite given derivative, as of a square root at zero, by a finite difference."""
        known = dict(zip((self.user.objective, *self.user.functions), (gradient, *jacobians), strict=True))
        for function in () if self.user.sparse else known:
            if function.jac is not None and np.isinf(entries := dense(known[function])).any():
                estimate = self.differences.differentiate_batch(
                    [function], point.user_x, point.key, self.stencil(point), known
                )[0]
                known[function] = np.where(np.isfinite(entries), entries, estimate)
        gradient, *jacobians = known.values()
        return gradient, jacobians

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

    def rounding_errors(self, point: Point, changes: Array) -> Array:
        """The rounding errors of the objective and then each constraint.

        `changes` are the functions' changes along one line. The first-order terms are used where they are larger.
        """
        precision = max([EPS, *(function.precision for function in self.user.functions)])
        terms = np.append(norm_1(point.g * point.typical_x), abs(point.J).dot(point.typical_x))
        magnitudes = np.fmax(np.abs(np.append(point.f, point.c)), 1.0) + np.fmax(changes, terms)
        return np.append(self.user.objective.precision * magnitudes[0], precision * magnitudes[1:])

    def errors(self) -> Array:
        """The measured errors of the objective and then each constraint."""
        errors = self.accuracy.errors
        return np.zeros(self.m + 1) if errors is None else errors * self.value_scales()

    def least_significant_decrease(self, point: Point) -> float:
        """The least decrease of the objective that its errors cannot explain."""
        return ROUNDING_GROWTH_FACTOR * (self.value_error(point) - self.noise) + self.noise

    def constraint_errors(self, point: Point) -> Array:
        """The error to expect in each constraint at `point`, from rounding and noise."""
        terms = abs(point.J).dot(np.maximum(np.abs(point.x), 1.0)) + np.abs(point.c)
        rounding = 8 * max([EPS, *(function.precision for function in self.user.functions)]) * terms
        return rounding if self.constraint_noise is None else rounding + self.constraint_noise

    def user_violation(self, point: Point) -> Array:
        """Each constraint's signed violation of the user's own bounds, in the user's units."""
        if self.is_relaxed:
            c = self.user.constraints(point.user_x, point.key)
            return c - np.clip(c, self.user.lower[self.n :], self.user.upper[self.n :])
        violation = point.signed_violation[self.n :]
        return violation if self.scales.c is None else violation / self.scales.c

    def user_residual(self, point: Point, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, in the user's units."""
        residual = point.g + multipliers[: self.n] + transposed_product(point.J, multipliers[self.n :])
        residual = residual if self.scales.f == 1 else residual / self.scales.f
        return residual if self.scales.x is None else residual / self.scales.x

    def user_multipliers(self, multipliers: Array) -> Array:
        multipliers = multipliers if self.scales.f == 1 else multipliers / self.scales.f
        return multipliers if self.units is None else multipliers * self.units

    def scaled_multipliers(self, multipliers: Array) -> Array:
        multipliers = multipliers if self.scales.f == 1 else multipliers * self.scales.f
        return multipliers if self.units is None else multipliers / self.units

    def user_typical_x(self, point: Point) -> Array:
        return point.typical_x if self.scales.x is None else point.typical_x * self.scales.x

    def adopt(self, point: Point, source: ScaledProblem) -> Point:
        """`point` of the differently scaled `source`, in this problem's units. Its values come from the cache."""
        result = self.evaluate(self.scaled_x(point.user_x))
        if point.J is not None:
            step = point.difference_step
            error = self._gradient_error(self.stencil(result).rounding, step) if step else 0.0
            result.set_derivatives(*self._converted_derivatives(point, source), step, error)
        return result

    def converted(self, point: Point, source: ScaledProblem) -> Point:
        """Like `adopt`, but converts only x and the derivatives. For a point whose values may have left the cache."""
        result = Point()
        result.x = self.scaled_x(point.user_x)
        result.set_derivatives(*self._converted_derivatives(point, source))
        return result

    def _converted_derivatives(self, point: Point, source: ScaledProblem) -> tuple[Array, Matrix]:
        old, new = source.scales, self.scales
        columns = _ratio(new.x, old.x)
        gradient = (point.g if columns is None else point.g * columns) * (new.f / old.f)
        return gradient, scaled(point.J, _ratio(new.c, old.c), columns)


def _ratio(new: Array | None, old: Array | None) -> Array | None:
    """new / old, where None stands for ones."""
    if old is None:
        return new
    return 1 / old if new is None else new / old
