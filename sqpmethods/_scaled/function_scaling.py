"""Chooses units in which the objective and the rows change by about one.

A quantity whose size is already ordinary keeps the user's unit. Its numbers then follow the papers' tables,
and a least violation means what the user would compute.
"""

from __future__ import annotations

from math import frexp, inf, ldexp

import numpy as np

from .._linalg.arrays import Array, pseudorandom_vector, row_maxima
from .feasible_moves import move_within
from .point import Point, Scales
from .problem import ScaledProblem

ORDINARY_SLOPES = (1 / 16, 128.0)
ROUNDING = 1e-13  # a row with no slope that misses its limit by less is taken to be on it
REACH = 0.1  # of a probe, relative to the sizes
FLAT = 1e-4  # a slope, relative to the objective, that may be small only at this point
FLAT_ROW = 1e-3  # the same for a row, in the user's units
MOST_BITS = 300  # of a scale, so that its square is still a float
FARTHEST = 1e5  # size of x, in scaled units, that the units still suit
STEEPEST = 1e7  # the same for the objective's slope
FLATTEST = 1e-9  # and the least, relative to the start's
STEEPEST_ROW = 1e6  # the same two for a row that is near its limit
FLATTEST_ROW = 1e-6  # relative to the start's


def nearest_power(sizes: Array) -> Array:
    return np.ldexp(1.0, np.clip(np.frexp(sizes * 2**0.5)[1] - 1, -MOST_BITS, MOST_BITS))


def units_near(sizes: Array, ordinary: tuple[float, float]) -> Array | None:
    """A power of two near each size, one for the ordinary and the unknown, and None if all are one."""
    low, high = ordinary
    if sizes.size > 30:
        odd = (sizes > high) | ((sizes < low) & (sizes > 0))
        return np.where(odd & np.isfinite(sizes), nearest_power(sizes), 1.0) if np.count_nonzero(odd) else None
    units = [_power_near(size) if 0 < size < low or high < size < inf else 1.0 for size in sizes.tolist()]
    return None if min(units) == 1 == max(units) else np.array(units)


def _power_near(size: float) -> float:
    return ldexp(1.0, max(-MOST_BITS, min(MOST_BITS, frexp(size * 2**0.5)[1] - 1)))


def fit_function_scales(problem: ScaledProblem, point: Point) -> Scales:
    """Scales for the objective and the rows, from their slopes at `point`."""
    old = problem.scales
    f_scale, slope = 1.0, point.gradient_norm / old.f
    size = abs(point.f) / old.f
    if (slope < ORDINARY_SLOPES[0] or slope < FLAT * size) and size == size and (slope or point.difference_step):
        # The point may be close to a stationary one, so the change over a real step counts too.
        secant = 10 * abs(_a_way_off(problem, point).f - point.f) / old.f
        slope = max(slope, min(secant, max(size, 1.0))) if secant == secant else slope
    if slope and not ORDINARY_SLOPES[0] <= slope <= ORDINARY_SLOPES[1]:
        f_scale = ldexp(1.0, min(MOST_BITS, 1 - frexp(slope)[1]))
    if not problem.m:
        return Scales(old.x, f_scale, None, old.origin)
    n, slopes = problem.n, row_maxima(point.J)
    if old.c is not None:
        slopes /= old.c
    if slopes.item(slopes.argmin()) < ORDINARY_SLOPES[0]:
        # A slope may be small by accident, so the distance to the limit counts too.
        gaps = np.minimum(np.abs(point.lower[n:]), np.abs(point.upper[n:])) / (1.0 if old.c is None else old.c)
        slopes = np.maximum(slopes, np.minimum(np.where(slopes, 0.1, gaps > ROUNDING) * gaps, 1.0))
        if np.count_nonzero(suspect := (slopes > 0) & (slopes < FLAT_ROW)):  # and so does the change over a real step
            slopes = np.where(suspect, np.fmax(slopes, np.minimum(_secant_slopes(problem, point), 1.0)), slopes)
    units = units_near(slopes, ORDINARY_SLOPES)
    if units is not None and problem.user.sparse:
        # Steep rows only come down to the ordinary range. Among thousands of like rows, one that was scaled to a slope
        # of one would need a hundred times the others' multipliers, and set the penalty for all.
        units = np.where(units > 1, units / ORDINARY_SLOPES[1], units)
    return Scales(old.x, f_scale, None if units is None else 1 / units, old.origin)


def _secant_slopes(problem: ScaledProblem, point: Point) -> Array:
    """Of the rows, in the user's units."""
    return 10 * np.abs(_a_way_off(problem, point).c - point.c) / (1.0 if problem.scales.c is None else problem.scales.c)


def _a_way_off(problem: ScaledProblem, point: Point) -> Point:
    """About a tenth of the sizes away."""
    return problem.evaluate(
        point.x + move_within(problem, point, REACH * pseudorandom_vector(problem.n, 0) * point.typical_x)
    )


def has_drifted(problem: ScaledProblem, point: Point, start: Point) -> bool:
    """Whether the units chosen at `start` no longer suit `point`."""
    if (
        point.typical_norm > FARTHEST
        or point.gradient_norm > STEEPEST
        or (point.gradient_norm < FLATTEST * start.gradient_norm and problem.scales.f < 1)
    ):
        return True
    if not problem.m:
        return False
    now, then = row_maxima(point.J), row_maxima(start.J)
    near = np.minimum(-point.lower, point.upper)[problem.n :] < now
    return bool(np.count_nonzero(near & ((now > STEEPEST_ROW) | ((now < FLATTEST_ROW * then) & (now > 0)))))
