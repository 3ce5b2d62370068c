"""The scaled problem with its safeguards: noise, relaxed constraints and a bound on the violation."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np

from .._core.differences.accuracy import Accuracy
from .._core.linalg.arrays import EPS, Array, Matrix, dense, norm_1, scaled
from .._core.point import Point, Scales
from .._large.problem import LargeProblem
from .._large.user_problem import SparseAwareProblem
from .._parallel.differences import ParallelDifferences

ROUNDING_GROWTH_FACTOR = 100  # The error that a long calculation may accumulate, in multiples of one rounding error.
LEAST_ERROR = EPS**2  # The rounding error assumed in a scaled value of zero.


class GuardedProblem(LargeProblem):
    """Only `best` changes after construction. For other scale factors or another noise level, `but` makes a new one.

    All the problems of a run share `user` and `differences`, whose caches and sparsity patterns do change.
    """

    differences: ParallelDifferences

    def __init__(
        self,
        user: SparseAwareProblem,
        differences: ParallelDifferences,
        scales: Scales,
        accuracy: Accuracy,
        uses_exact_hessians: bool = True,
        redundant: Array | None = None,
        relaxation: tuple[Array, Array] | None = None,
    ) -> None:
        super().__init__(user, differences, scales, accuracy)
        self.uses_exact_hessians = uses_exact_hessians
        self.redundant = redundant  # a mask of the dependent equalities, which the methods ignore
        self.relaxation = relaxation  # how far the lower and the upper bounds are relaxed
        self.max_violation = inf  # the upper bound on an iterate's violation, set at each start of the method
        n = user.n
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
        # The measured errors of the objective, of each constraint, and of the violation.
        if accuracy.errors is not None:
            errors = self.errors()
            self.noise, self.constraint_noise, self.violation_noise = errors.item(0), errors[1:], norm_1(errors[1:])

    def but(self, skipping: Point | None = None, **changes: Any) -> GuardedProblem:
        """A copy with `changes` to the constructor's arguments. It inherits the best point, unless that is `skipping`.

        New scale factors reset `relaxation`, which is in scaled units.
        """
        arguments = {"scales": self.scales, "accuracy": self.accuracy, "uses_exact_hessians": self.uses_exact_hessians}
        arguments["redundant"] = self.redundant
        if "scales" not in changes:
            arguments["relaxation"] = self.relaxation
        other = GuardedProblem(self.user, self.differences, **arguments | changes)  # type: ignore[arg-type]
        if self.best is not None and self.best is not skipping:
            other.adopt(self.best, self)
        return other

    def _replace_infinite_entries(
        self, point: Point, gradient: Array, jacobians: list[Matrix]
    ) -> tuple[Array, list[Matrix]]:
        """Replaces each infinite given derivative, as of a square root at zero, by a finite difference."""
        known = dict(zip((self.user.objective, *self.user.functions), (gradient, *jacobians), strict=True))
        for function in () if self.user.sparse else known:
            if function.jac is not None and np.isinf(entries := dense(known[function])).any():
                self.differences.differentiate(
                    self.differences.batch([function]), point.user_x, self.stencil(point), known
                )
                known[function] = np.where(np.isfinite(entries), entries, known[function])
        gradient, *jacobians = known.values()
        return gradient, jacobians

    def rounding_errors(self, point: Point) -> Array:
        """The rounding errors of the objective and then each constraint, from their values and from those of x."""
        precision = max([EPS, *(function.precision for function in self.user.functions)])
        in_objective = self.user.objective.precision * (np.fmax(abs(point.f), 0.0) + norm_1(point.g * point.x))
        in_constraints = precision * (np.abs(point.c) + abs(point.J).dot(np.abs(point.x)))
        return np.maximum(np.append(in_objective, in_constraints), LEAST_ERROR)

    def errors(self) -> Array:
        """The measured errors of the objective and then each constraint."""
        errors = self.accuracy.errors
        return np.zeros(self.m + 1) if errors is None else errors * self.value_scales()

    def kept_shares(self, point: Point) -> Array:
        """The share of each measured error to expect at `point`, if errors fall with the functions' terms."""
        then = self.accuracy.roundings
        now = self.rounding_errors(point) / self.value_scales()
        return np.ones(now.size) if then is None else np.minimum(now / then, 1.0)

    def least_significant_decrease(self, point: Point) -> float:
        """The least decrease of the objective that its errors cannot explain."""
        return ROUNDING_GROWTH_FACTOR * (self.value_error(point) - self.noise) + self.noise

    def constraint_errors(self, point: Point) -> Array:
        """The error to expect in each constraint at `point`, from rounding and noise."""
        least = np.minimum(1 / self.x_factors, 1.0)  # a large scale excuses nothing
        terms = abs(point.J).dot(np.maximum(np.abs(point.x), least)) + np.abs(point.c)
        rounding = 8 * max([EPS, *(function.precision for function in self.user.functions)]) * terms
        return rounding if self.constraint_noise is None else rounding + self.constraint_noise

    def adopt(self, point: Point, source: GuardedProblem) -> Point:
        """`point` of the differently scaled `source`, in this problem's units. Its values come from the cache."""
        result = self.evaluate(self.scaled_x(point.user_x))
        if point.J is not None:
            old, new, step = source.scales, self.scales, point.difference_step
            columns = _ratio(new.x, old.x)
            gradient = (point.g if columns is None else point.g * columns) * (new.f / old.f)
            error = self._gradient_error(self.stencil(result).rounding, step) if step else 0.0
            result.set_derivatives(gradient, scaled(point.J, _ratio(new.c, old.c), columns), step, error)
        return result

    def evaluate_trial(self, trial: Point) -> Point:
        """Its `f` stays NaN if its violation alone rules it out.

        Far from the feasible set the penalty function may be unbounded below, so that cannot reject such points.
        """
        return trial if trial.v > self.max_violation else self.complete(trial)

    def user_violation(self, point: Point) -> Array:
        if self.is_relaxed:
            c = self.user.constraints(point.user_x, point.key)
            return c - np.clip(c, self.user.lower[self.n :], self.user.upper[self.n :])
        return super().user_violation(point)

    def _store(
        self, point: Point, gradient: Array, jacobians: list[Matrix], difference_step: float, gradient_error: float
    ) -> bool:
        if super()._store(point, gradient, jacobians, difference_step, gradient_error):
            return True
        gradient, jacobians = self._replace_infinite_entries(point, gradient, jacobians)
        return super()._store(point, gradient, jacobians, difference_step, gradient_error)


def _ratio(new: Array | None, old: Array | None) -> Array | None:
    """new / old, where None stands for ones."""
    if old is None:
        return new
    return 1 / old if new is None else new / old
