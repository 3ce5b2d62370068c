"""The variables' lengths, in the user's units: guessed from magnitudes, or measured from how the functions bend."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import EPS, Array, Matrix, norm_inf, pseudorandom_vector, scaled
from ..._core.point import Point
from ..._large.linalg.stacking import stacked
from ..._large.user_problem import SparseAwareProblem
from ..diagnostics.noise import NEGLIGIBLE_MAGNITUDE, REACH, values_along
from ..feasible_moves import move_within_bounds
from ..problem import GuardedProblem
from .along_line import measure_parabola
from .equilibration import Changes, balanced, shortened, stretched
from .scale_factors import greatest_ratio

FINEST_LENGTH = 1e-9  # Relative to the variable, since the step of a difference must span many floats.
LEAST_SHARE = 1e-3  # Of the distance that the variable has moved. It serves if that exceeds the user's unit.
LEAST_SIGNAL = 1e4  # No length is shortened until a function's change is less than this many of its errors.
NEGLIGIBLE_VIOLATION = 1e-3  # A scaled violation below this says nothing of how far the variables must move.
MAX_AXES = 200  # The most variables along which smooth functions are measured one by one.
FIRST_STEP = 1e-4  # Of such a measurement, relative to the guess.
FARTHEST_STEP = 1e12  # The same for its last step, if a variable is at zero and has changed nothing.
REFUTED = 1e-2  # A guess that curvature shortens to this share gives way to the measured length.
NEARBY = 1e-3  # The move over which derivatives are compared, relative to the lengths.
MAX_COMPARISONS = 6  # The most such moves, each by the lengths that the last one gave.
SETTLED = 4.0  # They end once no length has changed by this factor.


def widths(user: SparseAwareProblem, x: Array) -> Array:
    """The longest length of each variable. A fixed one has no limit, since it needs no length."""
    return np.where(user.xl < user.xu, np.maximum(user.xu - user.xl, FINEST_LENGTH * np.abs(x)), np.inf)


class Start(NamedTuple):
    """Where a run began, and the lengths there, in the user's units."""

    x: Array
    lengths: Array


class Lengths:
    """At one point of a run, which is its first if `start` is None. The functions' scale factors cancel."""

    def __init__(self, problem: GuardedProblem, point: Point, start: Start | None) -> None:
        self.problem, self.point, n, x = problem, point, problem.n, point.user_x
        self.factors = np.full(n, problem.x_factors)
        magnitudes = np.where(point.offset == point.x, np.abs(x), problem.user_typical_x(point))
        # A magnitude far below the scale factor says nothing, but it does refute a factor from a large start.
        # Each guess falls back on the start's, so that the factors cannot follow a variable down to zero.
        factors = np.maximum(self.factors, 1.0 if start is None else np.minimum(start.lengths, 1.0))
        self.is_known, self.widths = magnitudes > NEGLIGIBLE_MAGNITUDE * factors, widths(problem.user, x)
        self.slopes, self.magnitudes = self._slopes(point), magnitudes
        # A small start is the first guess all the same, if it has any effect.
        is_guessed = self.is_known if start else self.is_known | (abs(self.slopes).sum(axis=0) * magnitudes > 0)
        self.guess = np.minimum(np.where(is_guessed, magnitudes, np.clip(1.0, magnitudes, factors)), self.widths)
        # Near a least value of zero, curvature would shorten a length without end. The way from the start limits that.
        moved = np.abs(x - start.x) if start else 0.0
        least = np.clip(np.abs(x), LEAST_SHARE * moved, np.clip(1.0, LEAST_SHARE * moved, moved))
        self.least, self.start = np.maximum(least, FINEST_LENGTH * np.abs(x)), start
        violations = np.abs(point.signed_violation[n:])
        self.violations = np.append(0.0, np.where(violations > NEGLIGIBLE_VIOLATION, violations, 0.0))

    def by_slopes(self) -> tuple[Array, float]:
        """The guess, grown no further than the user's own unit, and the factor by which the slopes contradict that.

        A slope can be small by accident, so beyond that unit it is only evidence.
        """
        changes, longest = Changes.of(self.slopes, 0 * self.slopes), np.clip(1.0, self.guess, self.widths)
        found = balanced(changes, self.guess, self.is_known, longest, self.violations)
        lengths = np.maximum(found, self.guess)
        wanted = balanced(changes, lengths, lengths > 0, self.widths, self.violations)
        wanted = np.minimum(stretched(changes, wanted, self.violations), self.widths)
        return lengths, max(norm_inf(wanted / lengths), norm_inf(lengths / np.maximum(found, self.magnitudes)))

    def measured(self, errors: Array) -> Array:
        """`errors` are those of the objective and each constraint, beyond rounding."""
        problem, point = self.problem, self.point
        is_noisy, errors = errors.any(), errors + problem.rounding_errors(point)
        # Along the axes a large problem takes many calls, and the objective may not be called past a constraint.
        avoids_axes = problem.n > MAX_AXES or problem.differences.coloured or problem.keep_feasible is not None
        if not point.difference_step or (avoids_axes and not is_noisy):
            return self._by_derivatives(errors)
        slopes, curvatures = np.zeros((2, errors.size, problem.n))
        for j in np.flatnonzero(problem.xl < problem.xu).tolist():
            slopes[:, j], curvatures[:, j] = self._along_axis(j, errors, REACH if is_noisy else FIRST_STEP)
        return self._lengths(Changes.of(slopes, curvatures), errors)

    def _along_axis(self, j: int, errors: Array, step: float) -> tuple[Array, Array]:
        """Towards the farther bound only, if the nearer one is close."""
        user, x, length = self.problem.user, self.point.user_x[j], self.guess[j]
        ahead, behind, axis = user.xu[j] - x, x - user.xl[j], np.zeros(user.n)
        axis[j] = np.copysign(1 / self.factors[j], 1.0 if ahead >= behind else -1.0)
        near, far = sorted((ahead, behind))
        is_two_sided = near > REACH * length
        longest = min(length * (REACH if x else FARTHEST_STEP), near if is_two_sided else far)
        sample = partial(values_along, self.problem, self.point, axis)
        return measure_parabola(sample, errors, step * length, (EPS * abs(x) / FIRST_STEP, longest), is_two_sided)[:2]

    def _by_derivatives(self, errors: Array) -> Array:
        """All at once, from those at a point nearby. The whole change of a slope is put down to its own variable."""
        problem, point, lengths, slopes = self.problem, self.point, self.guess, self.slopes
        moves, direction = NEARBY * lengths, pseudorandom_vector(problem.n, 0)
        for _ in range(MAX_COMPARISONS):
            d = move_within_bounds(problem, point, moves / self.factors * (direction + np.sign(direction)) / 2)[0]
            near = problem.evaluate(point.x + d)
            has_objective = problem.may_call_objective(near) and not np.isnan(point.f)
            is_defined = near.v < np.inf and not (has_objective and np.isnan(near.f))
            if not (is_defined and problem.differentiate(near, has_objective)):
                moves = NEARBY * moves
                continue
            near.g = near.g if has_objective else point.g  # it then counts as linear
            changes = Changes.of(slopes, scaled(self._slopes(near) - slopes, None, 1 / moves))
            lengths = self._lengths(changes, errors)
            before, moves = moves, NEARBY * lengths
            if greatest_ratio(moves, before) < SETTLED:
                break
        return lengths

    def _slopes(self, point: Point) -> Matrix:
        """Of the objective and each constraint, by the user's variables that are not fixed."""
        parts = [point.g[None], point.J]
        slopes = stacked(parts, self.problem.n) if self.problem.is_large else np.concatenate(parts)
        return scaled(slopes, None, np.where(self.problem.xl < self.problem.xu, 1 / self.factors, 0.0))

    def _lengths(self, changes: Changes, errors: Array) -> Array:
        point = self.point
        gaps = np.minimum(np.abs(point.lower), np.abs(point.upper))[self.problem.n :]
        values = np.nan_to_num(np.append(abs(point.f), gaps), posinf=0.0)
        lengths = shortened(changes, self.guess, np.maximum(values, LEAST_SIGNAL * errors), self.least)
        if self.start is None:
            decrease = min(changes.likely_decrease(), abs(point.f) or np.inf)
            limits = np.minimum(lengths, self.magnitudes), self.widths
        else:  # near a solution, values and slopes may be small in any units
            decrease, limits = 0.0, (lengths, np.clip(self.start.lengths, self.guess, self.widths))
        is_known, needed = self.is_known | (lengths < REFUTED * self.guess), np.append(decrease, self.violations[1:])
        lengths = np.maximum(balanced(changes, lengths, is_known, limits[1], needed), limits[0])
        return np.minimum(stretched(changes, lengths, self.violations), self.widths)
