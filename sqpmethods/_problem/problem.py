"""The problem as the methods see it: scaled, evaluated into `Point`s, and with its best point remembered."""

from __future__ import annotations

from math import inf, isfinite, nan

import numpy as np

from .._arrays import EPS, Array, Matrix, dense, is_finite, norm_1, norm_inf, scaled, transposed_product
from .differences import Differences
from .model import Model
from .point import Point, Scales

NEGLIGIBLE_VIOLATION = 1e-8  # scaled; for ranking points, not for the verdict


class Problem:
    """Multipliers are stacked like the limits, as (z, y), with g + z + J.T @ y = 0 at a solution."""

    def __init__(self, model: Model, differences: Differences, scales: Scales) -> None:
        self.model, self.differences, self.scales = model, differences, scales
        self.n, self.m = n, m = model.n, model.m
        self.lower, self.upper = model.lower, model.upper
        self.units: Array | None = None  # scaled (x, c) = units * user's (x, c)
        if scales.x is not None or scales.c is not None:
            self.units = np.empty(n + m)
            self.units[:n] = 1.0 if scales.x is None else 1 / scales.x
            self.units[n:] = 1.0 if scales.c is None else scales.c
            self.lower, self.upper = self.lower * self.units, self.upper * self.units
        self.xl, self.xu = self.lower[:n], self.upper[:n]
        self.kept = model.kept
        if self.kept is not None:
            self.leeway = 0.25 * (self.upper[n:] - self.lower[n:])  # how far inside a row's limits a step may aim
            self._kept = n + self.kept.nonzero()[0]
            self._all_kept = self._kept.size == m
        self.noise = 0.0  # the error of scaled values beyond rounding, once it is measured
        self.is_widened = False
        self.ceiling = inf  # on the violation of an iterate
        self.trusts_hessians = True
        self.best: Point | None = None
        self._best_rank = (inf, inf)
        self._zeros = np.zeros(n + m)
        self._constant_jacobian: Matrix | None = None

    def locate(self, x: Array) -> Point:
        """The point nearest `x` within the bounds, with its constraints evaluated."""
        model, n, point = self.model, self.n, Point()
        x_scales, _, c_scales = self.scales
        if model.has_bounds:
            x = np.minimum(np.maximum(x, self.xl), self.xu)
        size = norm_inf(x)
        point.x, point.size, point.f, point.J, point._sizes = x, size if size > 1 else 1.0, nan, None, None
        point.user_x = user_x = x if x_scales is None else x * x_scales
        point.key = key = user_x.tobytes()
        if not self.m:
            point.c, point.lower, point.upper = self._zeros[n:], self.lower - x, self.upper - x
            point.v = 0.0 if norm_1(x) < inf else inf
            return point
        values = np.concatenate([x, *model.row_values(user_x, key)])
        point.c = c = values[n:]
        if c_scales is not None:
            c *= c_scales
        point.lower, point.upper = lower, upper = self.lower - values, self.upper - values
        violation = norm_1(lower[n:] if model.all_equal else np.minimum(np.maximum(lower, self._zeros), upper))
        point.v = violation if violation < inf else inf
        return point

    def admits(self, point: Point) -> bool:
        """Whether the objective may be called at `point`."""
        if not point.v or self.kept is None:
            return point.v < inf
        return point.v < inf and not self._all_kept and not norm_1(point.excess.take(self._kept))

    def prices(self, penalty: float, point: Point) -> Array:
        """Weights for an elastic QP: `penalty`, except that the kept rows are hard wherever they hold."""
        if self.kept is None or not self.admits(point):
            return np.full(self.m, penalty)
        return np.where(self.kept, inf, penalty)

    def complete(self, point: Point) -> Point:
        """Evaluates the objective at `point`, where that is allowed."""
        f = inf
        if point.v < inf if self.kept is None else self.admits(point):
            f = self.model.objective.value(point.user_x, point.key) * self.scales.f
            if not isfinite(f):
                return point
            point.f = f
        # The best point is the lowest feasible one, or else the least infeasible.
        if (rank := (point.v if point.v > NEGLIGIBLE_VIOLATION else 0.0, f)) <= self._best_rank:
            self.best, self._best_rank = point, rank
        return point

    def scaled_x(self, user_x: Array) -> Array:
        return user_x if self.scales.x is None else user_x / self.scales.x

    def evaluate(self, x: Array) -> Point:
        return self.complete(self.locate(x))

    def differentiate(self, point: Point, objective: bool | None = None) -> bool:
        """Adds the derivatives to `point`. False if any is not finite.

        Unless `objective` says otherwise, the gradient is taken only where `f` is known, and is zero elsewhere.
        """
        model, x, key = self.model, point.user_x, point.key
        wanted = isfinite(point.f) if objective is None else objective
        if self.differences.functions:
            gradient, parts = self._with_differences(point, wanted)
        else:
            gradient = model.objective.derivative(x, key) if wanted else self._zeros[: self.n]
            parts = [function.derivative(x, key) for function in model.functions]
        return self._store(point, gradient, parts) or self._store(point, *self._mended(point, gradient, parts))

    def _store(self, point: Point, gradient: Array, parts: list[Matrix]) -> bool:
        """Scales the derivatives. Ones that are not finite never replace earlier ones."""
        x_scales, f_scale, c_scales = self.scales
        if (jacobian := self._constant_jacobian) is None:
            jacobian = self.model.jacobian(parts)
            jacobian = jacobian if self.units is None else scaled(jacobian, c_scales, x_scales)
            self._constant_jacobian = None if parts else jacobian
        if x_scales is not None:
            gradient = gradient * x_scales
        if f_scale != 1:
            gradient = gradient * f_scale
        is_good = norm_1(gradient) < inf and (not parts or is_finite(jacobian))
        if is_good or point.J is None:
            point.set_derivatives(gradient, jacobian)
        return is_good

    def _mended(self, point: Point, gradient: Array, parts: list[Matrix]) -> tuple[Array, list[Matrix]]:
        """An infinite slope, as of a square root at zero, gives way to a difference."""
        known = dict(zip((self.model.objective, *self.model.functions), (gradient, *parts), strict=True))
        for function in () if self.model.sparse else known:
            if function.jac is not None and np.isinf(entries := dense(known[function])).any():
                estimate = self.differences.of([function], point.user_x, point.key, self.user_sizes(point), known)[0]
                known[function] = np.where(np.isfinite(entries), entries, estimate)
        gradient, *parts = known.values()
        return gradient, parts

    def _with_differences(self, point: Point, wanted: bool) -> tuple[Array, list[Matrix]]:
        model, x, key, objective = self.model, point.user_x, point.key, self.model.objective
        differences = self.differences
        differences.noise = self.differenced_error(point)
        if wanted and differences.covers_all:
            gradient, *parts = differences.of(differences.functions, x, key, self.user_sizes(point), {})
            return gradient, parts
        known = {f: f.derivative(x, key) for f in (objective, *model.functions)[not wanted :] if f.jac is not None}
        differences.estimate(x, key, self.user_sizes(point), known, wanted)
        return known[objective] if wanted else self._zeros[: self.n], [known[function] for function in model.functions]

    def value_error(self, point: Point) -> float:
        """The error to expect in the scaled objective at `point`."""
        size = abs(point.f)
        rounding = self.model.objective.precision * (size if size > 1 else 1.0)
        return rounding if rounding > self.noise else self.noise

    def differenced_error(self, point: Point) -> float:
        """The same for the worst of the functions that are differenced."""
        errors = [EPS, self.noise]
        for function in self.differences.functions:
            size = abs(point.f) if function is self.model.objective else norm_inf(point.c[function.rows])
            errors.append(function.precision * (size if size > 1 else 1.0))
        return max(errors)

    def widen(self, point: Point) -> Point:
        """Moves the limits that `point` misses out to it, for rows that conflict by less than the tolerance."""
        self.lower = self.lower + np.minimum(1.01 * point.excess, 0.0)
        self.upper = self.upper + np.maximum(1.01 * point.excess, 0.0)
        self.is_widened = True
        return self.adopt(point, self)

    def true_excess(self, point: Point) -> Array:
        """The rows' excess over the user's own limits, in the user's units."""
        if self.is_widened:
            c = self.model.constraints(point.user_x, point.key)
            return c - np.clip(c, self.model.lower[self.n :], self.model.upper[self.n :])
        return point.excess[self.n :] if self.scales.c is None else point.excess[self.n :] / self.scales.c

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

    def user_sizes(self, point: Point) -> Array:
        return point.sizes if self.scales.x is None else point.sizes * self.scales.x

    def adopt(self, point: Point, source: Problem) -> Point:
        """`point` of the differently scaled `source`, in this problem's units, with no new evaluation."""
        old, new = source.scales, self.scales
        result = self.evaluate(self.scaled_x(point.user_x))
        if point.J is not None:
            columns = _ratio(new.x, old.x)
            gradient = (point.g if columns is None else point.g * columns) * (new.f / old.f)
            result.set_derivatives(gradient, scaled(point.J, _ratio(new.c, old.c), columns))
        return result


def _ratio(new: Array | None, old: Array | None) -> Array | None:
    return new if old is None else 1 / old if new is None else new / old
