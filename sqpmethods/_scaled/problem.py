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

TYPICAL_CHANGE = 30.0  # of a scaled function over the sizes: its slope is about one, and most are well curved
SHEER = 1e5  # a differenced slope, relative to the scaled objective, that is checked from the other side
ROUNDINGS = 100  # that a long calculation may pile up


class ScaledProblem:
    """Multipliers are stacked like the limits, as (z, y), with g + z + J.T @ y = 0 at a solution.

    A problem never changes, but for its `best` point. To go on in other units or at another resolution, make another.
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
        max_violation: float = inf,
    ) -> None:
        self.user, self.differences, self.scales, self.accuracy = user, differences, scales, accuracy
        self.uses_exact_hessians = uses_exact_hessians
        self.redundant = redundant  # rows that the methods ignore, since they repeat others
        self.relaxation = relaxation  # how far the lower and the upper limits are moved out
        self.max_violation = max_violation  # on the violation of an iterate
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
            away = np.append(np.zeros(n), np.where(redundant, inf, 0.0))
            self.lower, self.upper = self.lower - away, self.upper + away
        self.is_relaxed = (
            relaxation is not None or redundant is not None
        )  # the verdict holds to the user's limits even so
        self.equal = user.equal if redundant is None else user.equal & (away == 0)
        self.all_equal = user.all_equal and not self.is_relaxed
        self.xl, self.xu = self.lower[:n], self.upper[:n]
        self.origin = None if scales.origin is None else self.scaled_x(scales.origin)
        self.keep_feasible = user.keep_feasible
        if self.keep_feasible is not None:
            self.max_margin = 0.25 * (self.upper[n:] - self.lower[n:])  # how far inside a row's limits a step may aim
            self._kept = n + self.keep_feasible.nonzero()[0]
            self._all_kept = self._kept.size == m
        # The measured errors of the objective, of each row, and of the violation.
        self.noise, self.constraint_noise, self.violation_noise = 0.0, None, 0.0
        if accuracy.errors is not None:
            errors = self.errors()
            self.noise, self.constraint_noise, self.violation_noise = errors.item(0), errors[1:], norm_1(errors[1:])
        self.best: Point | None = None
        self._best_rank = (inf, inf)
        self._zeros = np.zeros(n + m)
        self._constant_jacobian: Matrix | None = None

    def but(self, skipping: Point | None = None, **changes: Any) -> ScaledProblem:
        """The same with some arguments changed, and with the same best point unless the caller will adopt that.

        Other scales undo the arguments that are in scaled units.
        """
        arguments = {"scales": self.scales, "accuracy": self.accuracy, "uses_exact_hessians": self.uses_exact_hessians}
        arguments["redundant"] = self.redundant
        if "scales" not in changes:
            arguments |= {"relaxation": self.relaxation, "max_violation": self.max_violation}
        other = ScaledProblem(self.user, self.differences, **arguments | changes)  # type: ignore[arg-type]
        if self.best is not None and self.best is not skipping:
            other.adopt(self.best, self)
        return other

    def value_scales(self) -> Array:
        """Of the objective and then each row."""
        return np.append(self.scales.f, np.ones(self.m) if self.scales.c is None else self.scales.c)

    def locate(self, x: Array) -> Point:
        """The point nearest `x` within the bounds, with its constraints evaluated."""
        user, n, point = self.user, self.n, Point()
        x_scales, _, c_scales, _ = self.scales
        if user.has_bounds:
            x = np.minimum(np.maximum(x, self.xl), self.xu)
        point.offset = x if self.origin is None else x - self.origin
        size = norm_inf(point.offset)
        point.x, point.typical_norm, point.f, point.J, point._typical_x = x, size if size > 1 else 1.0, nan, None, None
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
        """Whether the objective may be called at `point`."""
        if not point.v or self.keep_feasible is None:
            return point.v < inf
        return point.v < inf and not self._all_kept and not norm_1(point.signed_violation.take(self._kept))

    def penalty_weights(self, penalty: float, point: Point) -> Array:
        """Weights for an elastic QP: `penalty`, except that the kept rows are hard wherever they hold."""
        if self.keep_feasible is None or not self.may_call_objective(point):
            return np.full(self.m, penalty)
        return np.where(self.keep_feasible, inf, penalty)

    def complete(self, point: Point) -> Point:
        """Evaluates the objective at `point`, where that is allowed."""
        f = inf
        if point.v < inf if self.keep_feasible is None else self.may_call_objective(point):
            value = self.user.objective.value(point.user_x, point.key)
            undefined = self.accuracy.undefined
            if not isfinite(f := value * self.scales.f) or (undefined is not None and value >= undefined):
                return point
            point.f = f
        if (its_rank := rank(point.v, f)) <= self._best_rank:
            self.best, self._best_rank = point, its_rank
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
        wanted = isfinite(point.f) if objective is None else objective
        difference_step = gradient_error = 0.0
        if self.differences.functions:
            stencil = self.stencil(point)
            gradient, parts = self.differences.gradient_and_jacobians(x, key, stencil, wanted)
            if self.differences.has_real_steps:
                difference_step = self.differences.difference_step(stencil)
                gradient_error = self._gradient_error(stencil.rounding, difference_step)
        else:
            gradient = user.objective.derivative(x, key) if wanted else self._zeros[: self.n]
            parts = [function.derivative(x, key) for function in user.functions]
        if not self._store(point, gradient, parts, difference_step, gradient_error):
            return self._store(point, *self._mended(point, gradient, parts), difference_step, gradient_error)
        if difference_step and point.gradient_norm > SHEER * max(1.0, abs(point.f)) and user.objective.jac is None:
            self._store(point, *self._differenced_below_the_jump(point), difference_step, gradient_error)
        return True

    def _differenced_below_the_jump(self, point: Point) -> tuple[Array, list[Matrix]]:
        """A sheer slope may come from a step across a jump. Taken the other way, a real one stays as it is."""
        above = (point.f + 0.1 * point.gradient_norm * point.difference_step) / self.scales.f
        stencil = self.stencil(point)._replace(accuracy=self.accuracy._replace(undefined=above))
        return self.differences.gradient_and_jacobians(point.user_x, point.key, stencil, True)

    def _store(
        self, point: Point, gradient: Array, parts: list[Matrix], difference_step: float, gradient_error: float
    ) -> bool:
        """Scales the derivatives. Ones that are not finite never replace earlier ones."""
        x_scales, f_scale, c_scales, _ = self.scales
        if (jacobian := self._constant_jacobian) is None:
            jacobian = self.user.jacobian(parts)
            jacobian = jacobian if self.units is None else scaled(jacobian, c_scales, x_scales)
            self._constant_jacobian = None if parts else jacobian
        if x_scales is not None:
            gradient = gradient * x_scales
        if f_scale != 1:
            gradient = gradient * f_scale
        is_good = norm_1(gradient) < inf and (not parts or is_finite(jacobian))
        if is_good or point.J is None:
            point.set_derivatives(gradient, jacobian, difference_step, gradient_error)
        return is_good

    def _mended(self, point: Point, gradient: Array, parts: list[Matrix]) -> tuple[Array, list[Matrix]]:
        """An infinite slope, as of a square root at zero, gives way to a difference."""
        known = dict(zip((self.user.objective, *self.user.functions), (gradient, *parts), strict=True))
        for function in () if self.user.sparse else known:
            if function.jac is not None and np.isinf(entries := dense(known[function])).any():
                estimate = self.differences.differentiate_batch(
                    [function], point.user_x, point.key, self.stencil(point), known
                )[0]
                known[function] = np.where(np.isfinite(entries), entries, estimate)
        gradient, *parts = known.values()
        return gradient, parts

    def stencil(self, point: Point) -> Stencil:
        """Its step suits the rounding of the worst of the functions that are differenced."""
        # A function may lose digits to a far origin, or may subtract it exactly. This leans to the latter.
        relative = rounding = EPS if self.origin is None else EPS * max(1.0, 1e-2 * norm_inf(point.x / point.typical_x))
        objective = self.user.objective
        for function in self.differences.functions:
            precision = function.precision
            error = precision * (abs(point.f) if function is objective else norm_inf(point.c[function.rows]))
            relative = precision if precision > relative else relative
            rounding = error if error > rounding else rounding
        step = self.accuracy.step(max(relative, rounding / TYPICAL_CHANGE))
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
        """Of the objective and then each row, whose terms may be larger than these `changes` along one line show."""
        precision = max([EPS, *(function.precision for function in self.user.functions)])
        terms = np.append(norm_1(point.g * point.typical_x), abs(point.J).dot(point.typical_x))
        sizes = np.fmax(np.abs(np.append(point.f, point.c)), 1.0) + np.fmax(changes, terms)
        return np.append(self.user.objective.precision * sizes[0], precision * sizes[1:])

    def errors(self) -> Array:
        """The measured errors of the objective and then each row."""
        errors = self.accuracy.errors
        return np.zeros(self.m + 1) if errors is None else errors * self.value_scales()

    def least_significant_decrease(self, point: Point) -> float:
        """The least fall of the objective that its errors cannot explain."""
        return ROUNDINGS * (self.value_error(point) - self.noise) + self.noise

    def constraint_errors(self, point: Point) -> Array:
        """The same for each row."""
        terms = abs(point.J).dot(np.maximum(np.abs(point.x), 1.0)) + np.abs(point.c)
        rounding = 8 * max([EPS, *(function.precision for function in self.user.functions)]) * terms
        return rounding if self.constraint_noise is None else rounding + self.constraint_noise

    def user_violation(self, point: Point) -> Array:
        """The rows' excess over the user's own limits, in the user's units."""
        if self.is_relaxed:
            c = self.user.constraints(point.user_x, point.key)
            return c - np.clip(c, self.user.lower[self.n :], self.user.upper[self.n :])
        return (
            point.signed_violation[self.n :]
            if self.scales.c is None
            else point.signed_violation[self.n :] / self.scales.c
        )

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
        """Only x and the derivatives of such a point, for one so old that the cache may have dropped it."""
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
    return new if old is None else 1 / old if new is None else new / old
