"""Measures a function from its values along a line: its errors, and its slope and curvature clear of those errors.

Each routine takes `sample`, which gives a vector of values at a distance along the line, and NaN where it has none.
`rounding` and `errors` have an entry for each of those values.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.linalg.arrays import EPS, Array

Sample = Callable[[float], Array]

DISTANCE_RATIO = 2.5  # Between successive distances. It is no integer, so that rounded values show no pattern.
DISTANCES = 28  # Their number. The shortest is 2e-11 of the longest.
DEGREE = 3  # Of the polynomials that the differences remove.
SPAN = 3  # The number of distances over which the rise of those differences is judged.
RIPPLE_DISTANCES = 6  # Ripples that level off within so many are too fine for differences, however smooth they are.
CORNER_DISTANCES = 12  # A bend within so many is a kink, as where the line just misses the apex of a cone.
NOISE_RISE = 4.0  # Over that span, the differences of noise or across a jump rise by less than this.
KINK_RISE = 1e3  # Those across a kink rise by 16, and those of a smooth function by 60,000.
SUDDEN_RISE = 3e3  # From one distance to the next, no smooth function's rise so much. Theirs rise by 39.
SIGNIFICANT = 30.0  # A difference counts if it is this many times its error.
AMPLE = 1e3  # One of this many times what counts has digits to spare.
LINEAR = 1e9  # A first difference of this many errors, with no second one, shows a straight line.
MAX_STEPS = 8  # The most steps at which a parabola is tried.


class Parabola(NamedTuple):
    """Each value changes by slope * t + curvature * t² / 2. What its errors could explain is zero."""

    slopes: Array
    curvatures: Array
    step: float  # at which they were measured


class Irregularity(NamedTuple):
    """For each value, and zero where none was seen."""

    errors: Array  # the size of noise from peak to peak, of a jump, or of the steps between rounded values
    is_noise: Array  # whether those errors show at the shortest distances, and vary there
    is_rounded: Array  # whether the value is constant over a short distance, at both ends of the line
    kinks: Array  # about the change of slope
    trend: Parabola  # through the farthest values


def measure_errors(
    sample: Sample, rounding: Array, is_two_sided: bool = True, is_quick: bool = False, blur: float = 0.0
) -> Irregularity:
    """From values at distances that grow geometrically up to one, on alternate sides if `is_two_sided`.

    Differences that remove every cubic show what is left at each distance (Hamming; Moré and Wild, 2011). Where they
    rise out of the rounding errors, or suddenly, the rate at which they go on rising tells the cause. If `is_quick`,
    the values end as soon as they would show noise. The rounding error of a distance, `blur`, can feign a kink.
    """
    ratio, centre, rows = -DISTANCE_RATIO if is_two_sided else DISTANCE_RATIO, sample(0.0), []
    distances = ratio ** np.arange(1.0 - DISTANCES, 1.0)
    fewest = DEGREE + SPAN + RIPPLE_DISTANCES + 1  # the rise of noise is now and then steep by chance
    for distance in distances:
        rows.append(sample(distance) - centre)
        if is_quick and len(rows) >= fewest and rows[-fewest].all():
            break
    table, weights = np.array(rows), np.poly(ratio ** np.arange(-DEGREE, 0.0))
    differences = np.abs(sliding_window_view(table, weights.size, axis=0) @ weights) / np.linalg.norm(weights)
    differences = np.maximum(differences[:-1], differences[1:])  # one alone can be small by chance
    floors = SIGNIFICANT * (rounding + EPS * np.abs(table[weights.size :]))
    heights = sliding_window_view(differences, SPAN + 1, axis=0).max(axis=2)

    plateaus = np.where(_levels_off(differences, floors, NOISE_RISE, RIPPLE_DISTANCES), heights, 0.0)
    errors = plateaus[(plateaus > 0).argmax(axis=0), np.arange(centre.size)]  # the nearest
    is_steady = AMPLE * np.ptp(differences[SPAN:RIPPLE_DISTANCES], axis=0) < errors  # as across one jump
    is_noise = (SIGNIFICANT * differences[0] > errors) & ~is_steady
    errors = np.where(is_noise, 2 * errors, errors * is_two_sided)  # from one side, a kink looks just like a jump
    if (is_rounded := (table[0] == 0) & (table[-1] != 0)).any():
        is_rounded &= sample(distance - distance * abs(distances[0])) - centre == table[-1]
        gaps = np.diff(np.sort(table, axis=0), axis=0)
        steps = np.where(gaps > 0, gaps, np.inf).min(axis=0)
        # Variables that are rounded too, as to single precision, give steps of several sizes.
        coarsest = np.where(_levels_off(differences, floors, NOISE_RISE, CORNER_DISTANCES), heights, 0.0).max(axis=0)
        errors = np.where(is_rounded, np.maximum(np.where(steps > floors[0], steps, 0.0), coarsest), errors)
    slopes = np.abs(table / distances[: len(table), None])[weights.size :]
    is_kink = _levels_off(differences, floors + SIGNIFICANT * errors + blur * slopes, KINK_RISE, CORNER_DISTANCES)
    kinks = np.where(is_kink, heights / np.abs(distances[SPAN + 1 : len(differences) + 1, None]), 0.0).max(axis=0)
    last = np.isfinite(table).all(axis=1).cumprod().sum() - 1
    trend = _parabola(table[last], table[last - 1], distances[last], 1 / ratio, DISTANCE_RATIO * errors / SIGNIFICANT)
    return Irregularity(errors, is_noise, is_rounded, kinks, trend)


def _levels_off(differences: Array, floors: Array, rise: float, fine: int) -> Array:
    """Where the differences rise by less than `rise` over SPAN: at the first `fine` distances, or just after a leap."""
    counted = np.where(differences > floors, differences, 0.0)
    before = np.pad(counted, ((SPAN, 0), (0, 0)))
    is_sudden = before[1:] > SUDDEN_RISE * before[:-1]
    # The first differences across a jump or a kink give it little weight.
    has_begun = np.logical_or.reduce(sliding_window_view(is_sudden, SPAN, axis=0), axis=2)
    has_begun[:fine] = True
    return has_begun[:-SPAN] & (counted[SPAN:] > 0) & (counted[SPAN:] < rise * counted[:-SPAN])


def _parabola(far: Array, near: Array, step: float, share: float, errors: Array) -> Parabola:
    """Through the changes `far` at `step`, and `near` at a share of it."""
    second = (far - near / share) / (1 - share)
    first, second = (np.where(np.abs(each) <= SIGNIFICANT * errors, 0.0, each) for each in (far - second, second))
    return Parabola(first / step, 2 * second / step**2, abs(step))


def measure_parabola(
    sample: Sample, errors: Array, step: float, limits: tuple[float, float], is_two_sided: bool = True
) -> Parabola:
    """At a step within `limits` whose second difference stands clear of the errors, and is no larger than need be.

    This is the search of Gill, Murray, Saunders and Wright (1983). It starts at `step`, and usually costs two calls.
    The step that it ends with suits second differences. Forward ones want 2 * sqrt(errors / |curvatures|).
    """
    centre, share = sample(0.0), -1.0 if is_two_sided else 0.5
    most = SIGNIFICANT * np.maximum(AMPLE * errors, np.sqrt(np.abs(centre)) * np.sqrt(errors))
    found, is_open = Parabola(0 * errors, 0 * errors, 0.0), np.ones(errors.size, dtype=bool)
    too_short, too_long, is_unsettled = 0.0, np.inf, ~is_open
    for _ in range(MAX_STEPS):
        if (step := min(max(step, limits[0]), limits[1])) in (too_short, too_long):
            break
        slopes, curvatures, _ = _parabola(sample(step) - centre, sample(share * step) - centre, step, share, errors)
        if not np.isfinite(curvatures).all():
            too_long, step = step, step / AMPLE
        else:
            slopes, curvatures = np.where(is_open, (slopes, curvatures), found[:2])
            found = Parabola(slopes, curvatures, step)
            excess = np.where(is_open, np.abs(curvatures) * step**2 / most, 0.0)
            if (is_unsettled := excess > 1).any():
                is_open = is_unsettled  # the others keep this step, at which they are the more exact
                too_long, step = step, step / min(np.sqrt(SIGNIFICANT * excess.max()), AMPLE**2)
            elif excess.any() or (too_long == np.inf and np.any(np.abs(slopes) * step > LINEAR * errors)):
                break
            else:
                too_short, step = step, step * (SIGNIFICANT if slopes.any() else AMPLE)
        if not too_short < step < too_long:
            step = np.sqrt(too_short * too_long)
    # A second difference that has not fallen with the step, however short, is noise.
    slopes, curvatures = np.where(is_unsettled, 0.0, found[:2])
    return Parabola(slopes, curvatures, found.step)
