"""The variables' scale factors: guessed from the start and the bounds, and corrected by one measurement.

The measurement takes the derivatives at the point and at one point nearby. For each function and variable they give a
first-order and a second-order change over the variable's length, from which two things follow:

- A length over which a second-order change dwarfs the function's slope and value is too long.
- Each variable should change some function about as much as the others do.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.linalg.arrays import EPS, Array, norm_inf, pseudorandom_vector, row_maxima, scaled
from ..._core.point import Point, Scales
from ..._large.user_problem import SparseAwareProblem
from ..feasible_moves import move_within, move_within_bounds
from ..problem import GuardedProblem
from .equilibration import Changes, balanced_lengths
from .scale_factors import scale_factors

ORDINARY_MAGNITUDE = 128.0  # While all variables are within this factor of one, they keep the user's units.
CORRECTED_MAGNITUDE = 4.0  # Once any is scaled, the same for each of the others.
MAX_IMBALANCE = 1e3  # The factor by which variables' influences may differ without a measurement.
# The same in a large sparse problem. Among so many variables some always stand out, and Newton steps hardly mind.
MAX_SPARSE_IMBALANCE = 1e5
MEASUREMENT_LENGTH = 1 / 128  # The distance to the nearby point, relative to the variables' lengths.
MAX_MEASUREMENTS = 5  # The most nearby points, each at the lengths that the last one gave.
LARGE_CORRECTION = 30.0  # A correction of a length by this factor overrules the guess, and is checked.
MAX_CHECKED_VARIABLES = 200  # The most variables for which such a growth is checked by a call of its own.
NARROW_BOUNDS = 1 / 16  # Bounds this close, relative to the variable's magnitude, show that its origin is not zero.
NEGLIGIBLE_START = 1e-13  # A start below this share of the distance to both bounds is only rounding error.
PLACEHOLDER_START = 1e-18  # A start below this only keeps a logarithm finite, and says nothing of the unit.
FINEST_SCALE = 2.0**-24  # Relative to the origin, since the step of a difference must span several floats.
SMOOTH_THIRD_DIFFERENCES = 0.01  # Their size relative to first differences, which noise would exceed.


def _factors(magnitudes: Array, ordinary: float) -> Array | None:
    return scale_factors(magnitudes, (1 / ordinary, ordinary))


def guess_scales(user: SparseAwareProblem) -> Scales:
    """The magnitude of the start. The width of the bounds serves for a start at zero, or between narrow bounds."""
    magnitudes, widths, origin = np.abs(user.x0), user.xu - user.xl, None
    has_narrow = widths.item(widths.argmin()) < max(NARROW_BOUNDS * norm_inf(magnitudes), 1 / ORDINARY_MAGNITUDE)
    if has_narrow and (is_narrow := (widths < NARROW_BOUNDS * magnitudes) & (widths > 0)).any():
        origin = np.where(is_narrow, user.x0, 0.0)
        magnitudes = np.where(is_narrow, np.maximum(widths, FINEST_SCALE * magnitudes), magnitudes)
    if has_narrow or np.count_nonzero(magnitudes > NEGLIGIBLE_START) < np.count_nonzero(magnitudes):
        room = np.minimum(-user.xl, user.xu)
        is_zero = (magnitudes < PLACEHOLDER_START) | ((magnitudes < NEGLIGIBLE_START * room) & (room < np.inf))
        magnitudes = np.where(is_zero, np.minimum(widths, 1.0), magnitudes)
    return Scales(_factors(magnitudes, ORDINARY_MAGNITUDE), 1.0, None, origin)


def is_plainly_balanced(problem: GuardedProblem, point: Point) -> bool:
    """A quick look at the start, which spares most problems the rest."""
    if problem.units is not None or _is_steep(point) or point.v > MAX_IMBALANCE * point.typical_norm:
        return False
    if problem.user.has_bounds and 0.0 in point.x.tolist():
        widths = (problem.xu - problem.xl)[point.x == 0]
        if np.any((widths > ORDINARY_MAGNITUDE) & (widths < np.inf)):
            return False
    slopes = np.abs(point.g[point.g.nonzero()])
    return not slopes.size or MAX_IMBALANCE * slopes.item(slopes.argmin()) > point.gradient_norm


def _is_steep(point: Point) -> bool:
    """An objective whose gradient dwarfs its value may have variables with a far origin, or with a tiny unit."""
    return point.gradient_norm * point.typical_norm > MAX_IMBALANCE * abs(point.f) > 0


def measure_scales(
    problem: GuardedProblem, point: Point, start: Point, is_thorough: bool, recent: Sequence[Point] = ()
) -> Scales:
    """`start` is where the run began, in this problem's units. Unless `is_thorough`, first derivatives may suffice."""
    measurement = _Measurement(problem, point, start, is_thorough)
    first = measurement.lengths
    if measurement.looks_unbalanced(recent) or is_thorough:
        for _ in range(MAX_MEASUREMENTS):
            if not measurement.correct():
                break
        else:  # lengths that grow without settling only follow each other, as they can in a homogeneous problem
            measurement.lengths = np.minimum(measurement.lengths, first)
        if not is_thorough and measurement.is_tolerable_when_large(measurement.lengths / first):
            measurement = _Measurement(problem, point, start, is_thorough)
    return measurement.scales()


class _Measurement:
    """`lengths` are the variables' typical magnitudes so far, in the present scaled units."""

    def __init__(self, problem: GuardedProblem, point: Point, start: Point, is_thorough: bool) -> None:
        self.problem, self.point, self.start, n = problem, point, start, problem.n
        self.units = np.ones(n) if problem.scales.x is None else problem.scales.x
        self.widths, self.shortest = problem.xu - problem.xl, np.abs(point.offset)
        if problem.origin is not None:
            self.shortest = np.where(problem.origin != 0, point.typical_x, self.shortest)
        # A magnitude far below the scale factor says nothing, but it does refute a factor from a large start.
        self.is_known = (ORDINARY_MAGNITUDE * self.shortest >= 1) & (self.widths > 0)
        unknown = np.ones(n) if point is start else np.clip(1 / self.units, self.shortest, 1.0)
        self.lengths = np.where(self.is_known, self.shortest, unknown)
        self.is_shifted = np.zeros(n, dtype=bool)
        is_scaled = problem.scales.x is not None or _factors(self.lengths, ORDINARY_MAGNITUDE) is not None
        self.is_large = bool(problem.user.sparse) and n > MAX_CHECKED_VARIABLES
        self.is_corrected = (is_scaled or is_thorough) and not self.is_large
        gaps = np.minimum(np.abs(point.lower), np.abs(point.upper))[n:]
        self.values = np.nan_to_num(np.append(abs(point.f), gaps), posinf=0.0)
        self.violations = np.append(0.0, np.abs(point.signed_violation[n:]))
        self.violations[MAX_IMBALANCE * self.violations < 1] = 0.0

    def _balancing_factors(self, changes: Changes) -> Array:
        values = self.values if self.point is self.start else None
        known = np.where(self.is_known, self.lengths, 0.0)
        lengths = balanced_lengths(changes, known, self.lengths, self.widths, self.violations, values)
        return np.maximum(lengths, self.shortest) / self.lengths

    def looks_unbalanced(self, recent: Sequence[Point]) -> bool:
        """By first derivatives alone. The `recent` iterates' make up for those that are small only at this point."""
        changes = Changes.of_first_order(self.point, recent)
        factors = self._balancing_factors(changes)
        if self.is_tolerable_when_large(factors):
            return False
        # A variable that is far too large would spoil the others' second-order changes, so it shrinks first.
        if (is_too_large := MAX_IMBALANCE * factors < 1).any():
            self.lengths, self.is_corrected = np.where(is_too_large, self.lengths * factors, self.lengths), True
            return True
        if self._only_starts_small(factors):
            self.lengths, self.is_corrected = np.where(self.units < 1, 1 / self.units, self.lengths), False
            return False
        has_slope = np.bincount(changes.variables, minlength=factors.size) > 0
        may_be_too_small = (self.units < 1) & ~has_slope & (self.widths > ORDINARY_MAGNITUDE)
        is_too_small = factors > (CORRECTED_MAGNITUDE if self.is_corrected else ORDINARY_MAGNITUDE)
        return bool(np.any(may_be_too_small | is_too_small)) or (self.point is self.start and _is_steep(self.point))

    def is_tolerable_when_large(self, factors: Array) -> bool:
        return self.is_large and max(norm_inf(factors), norm_inf(1 / factors)) < MAX_SPARSE_IMBALANCE

    def _only_starts_small(self, factors: Array) -> bool:
        """Whether the variables that were guessed small are weak enough to be in ordinary units, as all others are."""
        if self.point is not self.start or self.problem.scales.x is None or self.units.max() > 1:
            return False
        is_small, balanced = self.units < 1, self.lengths * factors * self.units
        is_ordinary = (ORDINARY_MAGNITUDE * balanced >= CORRECTED_MAGNITUDE) & (factors <= MAX_IMBALANCE)
        return bool(is_ordinary[is_small].all() and np.all(factors[~is_small] <= ORDINARY_MAGNITUDE))

    def correct(self) -> bool:
        """One measurement. False if it has changed little."""
        if (near := self._nearby_point()) is None:
            return False
        changes, before = Changes.of_second_order(self.point, near, self.lengths), self.lengths
        linear = np.maximum(self._linear_lengths(changes), before * MEASUREMENT_LENGTH**2)
        if (is_too_long := LARGE_CORRECTION * linear < before).any():
            return self._shorten(is_too_long, np.where(is_too_long, linear, before))
        factors = self._balancing_factors(changes)
        if not self.is_corrected and not np.any((factors > LARGE_CORRECTION) | (ORDINARY_MAGNITUDE * factors < 1)):
            return False
        for j in self._doubtful_growths(changes, factors):
            if self.problem.n > MAX_CHECKED_VARIABLES or not self._is_as_predicted(j, before[j] * factors[j], changes):
                factors[j] = 1.0
        self.lengths, self.is_corrected = before * factors, True
        return max(norm_inf(factors), norm_inf(1 / factors)) > 2 * CORRECTED_MAGNITUDE

    def scales(self) -> Scales:
        old, origin = self.problem.scales, self.problem.scales.origin
        if self.is_shifted.any():
            origin = np.where(self.is_shifted, self.point.user_x, 0.0 if origin is None else origin)
        factors = _factors(self.lengths * self.units, CORRECTED_MAGNITUDE if self.is_corrected else ORDINARY_MAGNITUDE)
        is_same = np.array_equal(self.units, np.ones(self.units.size) if factors is None else factors)
        return old._replace(x=old.x if is_same else factors, origin=origin)

    def _nearby_point(self) -> Point | None:
        """Where the objective may not be called, it counts as linear."""
        problem, point = self.problem, self.point
        direction = pseudorandom_vector(problem.n, 0)
        d = self.lengths * np.copysign(0.5 + 0.5 * np.abs(direction), direction)
        for _ in range(MAX_MEASUREMENTS):
            d = d * MEASUREMENT_LENGTH
            near = problem.locate(point.x + move_within_bounds(problem, point, d)[0])
            has_objective = point.f == point.f and problem.may_call_objective(near)
            if has_objective and not problem.complete(near).f < np.inf:
                continue
            if near.v < np.inf and problem.differentiate(near, has_objective):
                near.g = near.g if has_objective else point.g
                return near
        return None

    # Lengths that are too long

    def _linear_lengths(self, changes: Changes) -> Array:
        """How far each variable can move before a second-order change exceeds both the first-order one and the value.

        The slopes at the start count too, or every stationary point would look strongly nonlinear. So does the way
        that the run has come, or every kink would.
        """
        slopes = np.zeros(self.problem.m + 1)
        for point in (self.point, self.start):
            constraint_slopes = row_maxima(scaled(point.J, None, self.lengths))
            slopes = np.maximum(slopes, np.append(norm_inf(point.g * self.lengths), constraint_slopes))
        t, slopes, values = self.lengths[changes.variables], slopes[changes.functions], self.values[changes.functions]
        lengths = np.maximum(slopes / (changes.quadratic * t), np.sqrt(values / changes.quadratic))
        is_evident = (values > 0) | (self.is_known[changes.variables] & (slopes > 0))
        travelled = np.minimum(np.abs(self.point.x - self.start.x), 1.0)
        least = np.maximum(travelled, FINEST_SCALE * np.abs(self.point.x))
        return np.maximum(changes.least_by_variable(np.where(is_evident, lengths, np.inf), self.problem.n), least)

    def _shorten(self, which: Array, lengths: Array) -> bool:
        """A variable whose length is far below its magnitude gets the point as its origin."""
        if not self._is_smooth_over(np.where(which, lengths, 0.0)):
            return False
        self.is_shifted |= which & (LARGE_CORRECTION * lengths < self.shortest)
        self.shortest = np.where(self.is_shifted, lengths, self.shortest)
        self.lengths, self.is_known, self.is_corrected = lengths, self.is_known | which, True
        return True

    def _is_smooth_over(self, lengths: Array) -> bool:
        """Noise looks like strong nonlinearity too, but is as rough over much shorter moves."""
        problem, point = self.problem, self.point
        if not point.difference_step:
            return True
        d = move_within(problem, point, np.copysign(4 * MEASUREMENT_LENGTH**2 * lengths, point.g)) / 4
        d *= max(1.0, 64 * EPS / SMOOTH_THIRD_DIFFERENCES * norm_inf(point.x / np.where(d, d, np.inf)))
        samples = [point, *(problem.evaluate(point.x + k * d) for k in (1, 2, 3, 4))]
        values = np.nan_to_num([np.append(sample.f, sample.c) for sample in samples])
        first, third = (np.abs(np.diff(values, order, axis=0)).max(axis=0) for order in (1, 3))
        rounding = 100 * EPS * np.abs(values).max(axis=0)
        return bool(first.any() and np.all(third <= SMOOTH_THIRD_DIFFERENCES * first + rounding))

    # Lengths that are too short

    def _doubtful_growths(self, changes: Changes, factors: Array) -> list[int]:
        """The variables that would grow past the user's unit, and so far that the measurement is no guide."""
        lengths, n = self.lengths * factors, self.problem.n
        is_linear = lengths <= changes.least_by_variable(changes.linear / changes.quadratic, n)
        is_sure = is_linear & ((factors <= LARGE_CORRECTION) | (n > MAX_CHECKED_VARIABLES))
        return ((factors > CORRECTED_MAGNITUDE / 2) & (lengths * self.units > 2) & ~is_sure).nonzero()[0].tolist()

    def _is_as_predicted(self, j: int, length: float, changes: Changes) -> bool:
        """Over a long move an angle changes the functions far less than its slopes say, and an exponent far more."""
        problem, point, own = self.problem, self.point, changes.variables == j
        d = move_within_bounds(problem, point, np.where(np.arange(problem.n) == j, 0.3 * length, 0.0))[0]
        far = problem.evaluate(point.x + d)
        if far.v == np.inf or (far.f != far.f and problem.may_call_objective(far)):
            return False
        actual = np.abs(np.append(far.f - point.f, far.c - point.c))[changes.functions[own]]
        linear, quadratic = changes.linear[own] * abs(d[j]), changes.quadratic[own] * d[j] ** 2
        least = np.where(quadratic < 0.3 * linear, 0.3, 0.03) * linear  # the two may cancel in part
        return bool(np.all((actual >= least) & (actual <= 3 * (linear + quadratic))) and np.any(actual != 0))
