"""Measures noise, jumps and kinks in the user's functions, by closing in on them along a line.

Each time the spacing of the samples is halved, the fourth differences of a smooth function fall by 16, and those
across a kink by 2. Those of noise, or across a jump, do not fall (Hamming; Moré and Wild, 2011). A steep smooth
function can imitate all three for a while, so nothing counts until it has lasted down to a forward difference's step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import EPS, Array, Matrix, inner, norm_inf, pseudorandom_vector
from ..._core.point import Point
from ..feasible_moves import move_inside, move_within
from ..problem import GuardedProblem

WIDEST_SPACING = 0.05  # Of the samples, relative to the typical x.
MAX_SPACING_HALVINGS = 22  # They bring the spacing down to about sqrt(eps).
FINEST_SPACING = 1e-8  # Relative to the widest. At it rounded values are equal, and those between jumps smooth.
DECAY_SPAN = 5  # The halvings over which the decay is judged. It is 1e6 if smooth, 8 to 128 for a kink, 1 for noise.
NOISE_DECAY = 4.0  # The greatest decay of the differences that shows noise or a jump.
KINK_DECAY = 1e3  # The greatest decay of the differences that shows a kink.
SIGNIFICANT_ROUNDINGS = 30.0  # A fourth difference counts if it is this many times the function's rounding error.
QUICK_LOOK_FLOOR = 1e-7  # A quick look ignores errors below this share of a function's change.
SIGNIFICANT_CURVATURE = 25.0  # A second difference counts if it is this many times the function's error.
DISCONTINUITY_SHARE = 0.3  # A jump of more than this share of a function's size is no noise, but another branch.
MAX_GROWTH = 1e3  # Of a function's change from the inner to the outer samples. More is exponential, as near overflow.
CONFIRMING_DISTANCE = 100.0  # The number of difference steps at which a value is a test of the differences.
SLOPE_AGREEMENT = 0.5  # The share by which such a value may miss its prediction. Noise misses by far more.


class Roughness(NamedTuple):
    """Each array is for the objective and then each constraint, in scaled units. What was not seen is zero."""

    errors: Array  # the size of noise, of small jumps, or of the steps between rounded values
    changes: Array  # over the typical x
    kind: str  # of the worst error, as messages name it
    kinks: Array  # how far they take a function from a smooth curve, at a spacing of about a hundredth
    discontinuity: float  # the height of a large jump in the objective


def is_quantised(problem: GuardedProblem, point: Point) -> bool:
    """Whether the objective's differences are zero only because its values are rounded.

    They are if the variables that it seems to ignore change it from afar, and it is exactly flat there too.
    """
    if problem.user.objective.jac is not None or problem.noise or np.count_nonzero(point.g) == problem.n:
        return False
    if not np.count_nonzero(ignored := (point.g == 0) & (problem.xl < problem.xu)):
        return False
    direction = np.where(ignored, point.typical_x * pseudorandom_vector(problem.n, 0), 0.0)
    for distance in (0.5, 0.05):
        d = move_within(problem, point, distance * direction)
        if (far := problem.evaluate(point.x + d)).f < np.inf:
            has_changed = abs(far.f - point.f) > problem.least_significant_decrease(point)
            return has_changed and problem.evaluate(far.x - point.difference_step * d).f == far.f
    return False


def are_differences_confirmed(problem: GuardedProblem, point: Point, recent: Sequence[Point]) -> bool:
    """Whether the differences at `point` predict the values at the last iterate, or else at a point nearby."""
    distance = min(CONFIRMING_DISTANCE * point.difference_step, 1e-2)
    last = next((other for other in reversed(recent) if other.key != point.key), None)
    is_far = last is not None and norm_inf(last.x - point.x) >= distance * point.typical_norm
    if is_far and last and _predicts(problem, point, last, 0.5 * (point.g + last.g), 0.5 * (point.J + last.J)):
        return True
    # Along the signs of the gradient its terms cannot cancel, as those of noise would.
    direction = np.copysign(pseudorandom_vector(problem.n, 0), point.g)
    d = move_within(problem, point, distance * point.typical_x * direction)
    return _predicts(problem, point, problem.evaluate(point.x + d), point.g, point.J)


def _predicts(problem: GuardedProblem, point: Point, other: Point, g: Array, J: Matrix) -> bool:
    """A value that is undefined refutes nothing."""
    d = other.x - point.x
    least = 0.01 * norm_inf(d)
    if abs(other.f - point.f - inner(g, d)) > SLOPE_AGREEMENT * max(abs(inner(g, d)), 0.5 * norm_inf(g * d), least):
        return False
    if not problem.user.functions:
        return True
    errors, changes = np.abs(other.c - point.c - J.dot(d)), abs(J).dot(np.abs(d))
    return not np.count_nonzero(errors > SLOPE_AGREEMENT * np.maximum(changes, least))


def measure_roughness(problem: GuardedProblem, point: Point, is_quick: bool = False) -> Roughness:
    """What lies near `point` beyond rounding.

    It costs 11 evaluations if the functions are polynomials of low degree, and up to about 100 at a kink or a jump.
    """
    line = _Line(problem, point, WIDEST_SPACING)
    for _ in range(3):
        if not line.grows_exponentially():
            break
        line = _Line(problem, point, line.spacing / 16)
    found = _measure_on(line, is_quick)
    if found.discontinuity:  # which hides all else
        return _measure_on(_Line(problem, point, line.spacing / 32), is_quick)._replace(
            discontinuity=found.discontinuity
        )
    return found


def _measure_on(line: _Line, is_quick: bool) -> Roughness:
    problem, point, table = line.problem, line.point, line.values(line.places)
    slopes, curvatures, median_slopes = _changes(table, line.spacing)
    changes = np.maximum(np.maximum(slopes, curvatures), 1e-300)
    floors = SIGNIFICANT_ROUNDINGS * problem.rounding_errors(point, changes)
    if is_quick:
        floors += QUICK_LOOK_FLOOR * changes
    quantisation = _quantisation_steps(line, table)
    quantisation[quantisation <= floors] = 0.0
    floors[quantisation > 0] = np.inf
    errors, kinks, kind = _close_in(line, floors, changes, follows_roughest=True)
    if not (errors.any() or kinks.any()):
        errors, kinks, kind = _close_in(line, floors, changes, follows_roughest=False)
    if kind == "jumps":  # the line may have led far uphill, which says nothing of the point
        median_slopes[0] = min(median_slopes[0], norm_inf(point.g * point.typical_x))
    is_branch = errors > DISCONTINUITY_SHARE * np.fmax(median_slopes, np.abs(np.append(point.f, point.c)))
    discontinuity = errors.item(0) if is_branch[0] else 0.0
    errors = np.where(is_branch, 0.0, errors + quantisation)
    is_curved = curvatures > SIGNIFICANT_CURVATURE * errors * (WIDEST_SPACING / line.spacing) ** 2
    changes = np.maximum(np.where(is_branch, median_slopes, np.where(is_curved, changes, slopes)), 1e-300)
    kind = "rounded values" if quantisation[np.argmax(errors / changes)] else kind
    return Roughness(errors, changes, kind, kinks, discontinuity)


def _quantisation_steps(line: _Line, table: Array) -> Array:
    """For the functions that are exactly flat at both ends of the line, the least step between their values."""
    ends = line.values(line.places[[0, -1]] + [10 * FINEST_SPACING, -10 * FINEST_SPACING])
    is_stepped = (ends == table[[0, -1]]).all(axis=0) & (np.ptp(table, axis=0) > 0)
    quantisation = np.full(is_stepped.size, np.inf)
    column, places, repeats = is_stepped.argmax(), line.places, 0
    for _ in range(MAX_SPACING_HALVINGS + 6 if is_stepped.any() else 0):  # closes in on the step nearest the point
        steps = np.abs(np.diff(line.values(places), axis=0))
        quantisation = np.minimum(quantisation, np.where(steps > 0, steps, np.inf).min(axis=0))
        repeats = repeats + 1 if places.size == 3 and steps[:, column].min() == 0 else 0
        if repeats >= 3:
            break
        nearest = int(np.where(steps[:, column] > 0, np.abs(places[:-1] + places[1:]), np.inf).argmin())
        places = np.linspace(places[nearest], places[nearest + 1], 3)
    return np.where(is_stepped, quantisation, 0.0)


def _close_in(line: _Line, floors: Array, changes: Array, follows_roughest: bool) -> tuple[Array, Array, str]:
    """The errors, the kinks and the kind of the worst error: at the roughest place of the line, or at the point."""
    places, history, known = line.places, [], line.problem.errors()
    was_kinked = np.zeros(floors.size, dtype=bool)
    while True:
        windows = np.abs(np.diff(line.values(places), 4, axis=0)) / 3  # a jump shows as three times itself
        windows = np.nan_to_num(windows, posinf=0.0)
        history.append(largest := np.where(windows.max(axis=0) > floors, windows.max(axis=0), 0.0))
        decay = _decay(history)
        was_kinked |= (decay >= NOISE_DECAY) & (decay < KINK_DECAY) & (largest < 8 * floors)  # and soon out of sight
        followed = int(np.argmax(largest / changes * np.where(largest > NOISE_DECAY * known, 1.0, EPS)))
        # Noise is confirmed at once by a very fine spacing. What looks like a jump may be only steep.
        is_settled = np.all((largest == 0) | (decay < NOISE_DECAY))
        if is_settled and not (largest.any() and line.is_smooth_at(places[1], followed, largest[followed])):
            break
        if len(history) > MAX_SPACING_HALVINGS:
            break
        first = _next_window(windows[:, followed], places, follows_roughest)
        places = np.linspace(places[first], places[first + 4], 9)
    # A kink just inside the last sample acts like a jump, so an error must show in the inner windows too.
    is_error = (decay < NOISE_DECAY) & (windows[1:-1].max(axis=0) > largest / 8)
    errors = np.where(is_error, np.median(history[-DECAY_SPAN:], axis=0), 0.0)
    kinks = np.where(((decay < KINK_DECAY) | was_kinked) & ~is_error, np.max(history[2:] or history, axis=0), 0.0)
    worst = int(np.argmax(errors / changes))
    if errors[worst] and not line.is_smooth_at(places[1], worst, errors[worst]):
        return errors, kinks, "noise"
    if errors[worst] <= 1e-2 * kinks.max():  # two close kinks look like a small jump
        errors[:] = 0.0
    return errors, kinks, "jumps"


def _decay(history: list[Array]) -> Array:
    """The factors by which the fourth differences have fallen. One can be small by chance, so two spans count."""
    if len(history) < DECAY_SPAN + 2:
        return np.full(history[0].size, np.inf)
    earlier = np.maximum(history[-1 - DECAY_SPAN], history[-2 - DECAY_SPAN] / 2)
    return np.nan_to_num(earlier / history[-1], nan=np.inf, posinf=np.inf)


def _changes(table: Array, spacing: float) -> Array:
    """Each function's change over the typical x: by its slope, by its curvature, and by its median slope."""
    half_length = 4 * spacing
    slopes = (table[-1] - table[0]) / (2 * half_length)
    curvatures = (table[-1] - 2 * table[4] + table[0]) / (2 * half_length**2)
    median_slopes = np.median(np.nan_to_num(np.abs(np.diff(table, axis=0)), posinf=0.0), axis=0) / spacing
    return np.where(np.isfinite(curvatures), np.abs([slopes, curvatures, median_slopes]), median_slopes)


def _next_window(differences: Array, places: Array, follows_roughest: bool) -> int:
    """Of the five windows, the one around the point, unless another is clearly rougher and that is to be followed."""
    nearest = int(np.abs(places[2:7]).argmin())
    is_elsewhere = follows_roughest and differences.max() > 2 * differences[nearest]
    return int(differences.argmax()) if is_elsewhere else nearest


class _Line:
    """A line of no special direction through the point. Where there is no room behind the point, it starts there.

    It keeps off the bounds, at which smooth functions such as x log x are singular.
    """

    def __init__(self, problem: GuardedProblem, point: Point, spacing: float) -> None:
        self.problem, self.point, self.spacing, n = problem, point, spacing, problem.n
        direction = pseudorandom_vector(n, 0)
        lengths = spacing * point.typical_x * (0.5 + 0.5 * np.abs(direction))
        ahead, behind, one_sided = point.upper[:n], -point.lower[:n], np.arange(9.0) + 1 / 64
        self.places = np.arange(-4.0, 5.0)
        self.step = np.sign(direction) * np.minimum(lengths, np.minimum(ahead, behind) / 5)
        inward = move_inside(problem, point, 4 * np.sign(direction) * lengths)
        if inward is not None and problem.may_call_objective(problem.locate(point.x + inward / 8)):
            self.places, self.step = one_sided, inward / 8
        elif not np.any(np.abs(self.step) > 0.1 * lengths):
            self.places = one_sided
            self.step = np.where(ahead >= behind, 1, -1) * np.minimum(lengths, np.maximum(ahead, behind) / 10)

    def grows_exponentially(self) -> bool:
        table = self.values(self.places)
        centre = int(np.abs(self.places).argmin())
        changes = np.nan_to_num(np.abs(table - table[centre]), posinf=1e308)
        is_inner = np.abs(self.places - self.places[centre]) <= np.abs(self.places).max() / 3
        inner_changes = changes[is_inner].max(axis=0)
        return bool(np.any((changes.max(axis=0) > MAX_GROWTH * inner_changes) & (inner_changes > 0)))

    def is_smooth_at(self, place: float, function: int, error: float) -> bool:
        """Whether a function is free of this error at a very fine spacing, as between jumps and unlike noise."""
        close = self.values(place + FINEST_SPACING * np.arange(3))[:, function]
        return not abs(close[0] - 2 * close[1] + close[2]) > 1e-3 * error

    def values(self, places: Array) -> Array:
        """A row for each place. What is undefined there, or may not be called, is NaN."""
        samples = [self.problem.evaluate(self.point.x + place * self.step) for place in places]
        return np.column_stack([[sample.f for sample in samples], [sample.c for sample in samples]])
