"""Chooses units in which variables, objective and rows all change by about one.

A quantity whose size is already ordinary keeps the user's unit. Its numbers then follow the papers' tables,
and a least violation means what the user would compute.
"""

from __future__ import annotations

from math import frexp, inf, ldexp

import numpy as np

from .._arrays import Array, generic_vector, norm_inf, row_maxima, scaled
from .model import Model
from .point import Point, Scales
from .problem import Problem

ORDINARY_VARIABLES = (1 / 128, 128.0)
ORDINARY_SLOPES = (1 / 16, 128.0)
FAINT = 1e-5  # a variable's influence, relative to the strongest
AS_GOOD_AS_ZERO = 1e-18  # a start or a bound below this is there to keep a logarithm finite, and says nothing of units
ROUNDING = 1e-13  # a row with no slope that misses its limit by less is taken to be on it


def _nearest_power(sizes: Array) -> Array:
    return np.ldexp(1.0, np.clip(np.frexp(sizes * 2**0.5)[1] - 1, -300, 300))


def units_near(sizes: Array, ordinary: tuple[float, float]) -> Array | None:
    """A power of two near each size, one for the ordinary and the unknown, and None if all are one."""
    low, high = ordinary
    if sizes.size > 30:
        odd = (sizes > high) | ((sizes < low) & (sizes > 0))
        return np.where(odd & np.isfinite(sizes), _nearest_power(sizes), 1.0) if np.count_nonzero(odd) else None
    units = [_power_near(size) if 0 < size < low or high < size < inf else 1.0 for size in sizes.tolist()]
    return None if min(units) == 1 == max(units) else np.array(units)


def _power_near(size: float) -> float:
    return ldexp(1.0, max(-300, min(300, frexp(size * 2**0.5)[1] - 1)))


def guess_variable_scales(model: Model) -> Scales:
    """From the start alone, and from the bounds of a variable that starts at zero."""
    sizes = np.abs(model.x0)
    if sizes.item(sizes.argmin()) < AS_GOOD_AS_ZERO:
        sizes = np.where(sizes >= AS_GOOD_AS_ZERO, sizes, np.minimum(model.xu - model.xl, 1.0))
    return Scales(units_near(sizes, ORDINARY_VARIABLES))


def fit_function_scales(problem: Problem, point: Point) -> Scales:
    """Scales for the objective and the rows, from their slopes at `point`."""
    old = problem.scales
    f_scale, slope = 1.0, point.slope / old.f
    if slope and not ORDINARY_SLOPES[0] <= slope <= ORDINARY_SLOPES[1]:
        f_scale = ldexp(1.0, min(300, 1 - frexp(slope)[1]))
    if not problem.m:
        return Scales(old.x, f_scale)
    n, slopes = problem.n, row_maxima(point.J)
    if old.c is not None:
        slopes /= old.c
    if slopes.item(slopes.argmin()) < ORDINARY_SLOPES[0]:
        # A slope may be small by accident, so the distance to the limit counts too.
        gaps = np.minimum(np.abs(point.lower[n:]), np.abs(point.upper[n:])) / (1.0 if old.c is None else old.c)
        slopes = np.maximum(slopes, np.minimum(np.where(slopes, 0.1, gaps > ROUNDING) * gaps, 1.0))
        if np.count_nonzero(suspect := (slopes > 0) & (slopes < 1e-3)):  # and so does the change over a real step
            slopes = np.where(suspect, np.fmax(slopes, np.minimum(_secant_slopes(problem, point), 1.0)), slopes)
    units = units_near(slopes, ORDINARY_SLOPES)
    return Scales(old.x, f_scale, None if units is None else 1 / units)


def _secant_slopes(problem: Problem, point: Point) -> Array:
    """Of the rows, in the user's units, over a tenth of the size of x."""
    roomier = np.where(point.upper[: problem.n] >= -point.lower[: problem.n], 0.1, -0.1)
    far = problem.locate(point.x + roomier * np.abs(generic_vector(problem.n, 0)) * point.sizes)
    return 10 * np.abs(far.c - point.c) / (1.0 if problem.scales.c is None else problem.scales.c)


def has_drifted(problem: Problem, point: Point, start: Point) -> bool:
    """Whether the units chosen at `start` no longer suit `point`."""
    if point.size > 1e5 or point.slope > 1e7 or point.slope < 1e-9 * start.slope:
        return True
    return rows_have_drifted(problem, point, start)


def rows_have_drifted(problem: Problem, point: Point, start: Point) -> bool:
    if not problem.m:
        return False
    now, then = row_maxima(point.J), row_maxima(start.J)
    near = np.minimum(-point.lower, point.upper)[problem.n :] < now
    return bool(np.count_nonzero(near & ((now > 1e6) | ((now < 1e-6 * then) & (now > 0)))))


def outgrown_scales(problem: Problem, point: Point, is_interior: bool) -> Array | None:
    """Smaller scales for the free variables that ended far below theirs, if there are any such.

    Either the start was large, or the variable matters as much at its tiny size as the others do at theirs.
    """
    if problem.scales.x is None and (is_interior or not any(0 < abs(value) < 1e-3 for value in point.x.tolist())):
        return None
    lengths = np.abs(point.x)
    if lengths.item(lengths.argmin()) >= 1e-3:
        return None
    small = (lengths < 1e-3) & (np.minimum(-point.lower, point.upper)[: problem.n] > 0)
    old = np.ones(problem.n) if problem.scales.x is None else problem.scales.x
    if np.count_nonzero(shrunken := small & (old > 1)):
        return np.where(shrunken, _nearest_power(np.maximum(np.abs(point.user_x), 1.0)), old)
    others = 0.0 if is_interior else norm_inf((point.g * point.sizes)[~small])
    if not others or point.slope < 1e3 * others:
        return None
    steep = small & (np.abs(point.g) >= 1e3 * others) & (np.abs(point.g) * lengths >= 1e-2 * others)
    return np.where(steep, _nearest_power(np.abs(point.user_x)), old) if np.count_nonzero(steep) else None


def influences(problem: Problem, point: Point) -> Array:
    """Each variable's greatest share in the slope of a function, leaving aside rows that hold it alone."""
    sizes = point.sizes
    slopes = np.abs(point.g) * sizes
    shares = slopes / (norm_inf(slopes) or 1.0)
    if problem.m:
        rows = abs(scaled(point.J, None, sizes))
        shared = (rows != 0).sum(axis=1) > 1
        rows = scaled(rows, shared / np.maximum(row_maxima(rows), 1e-300), None)
        shares = np.maximum(shares, row_maxima(rows.T if type(rows) is np.ndarray else rows.T.tocsr()))
    return shares


def without_false_smallness(problem: Problem, point: Point) -> Array | None:
    """The variables' scales, less those that only a start close to zero made small, as their weak influence shows."""
    old = problem.scales.x
    if old is None or old.item(old.argmin()) >= 1:
        return old
    shares = influences(problem, point)
    is_false = (old < 1) & (shares < 1 / 32) & (old >= ORDINARY_VARIABLES[0] * np.maximum(shares, FAINT))
    return units_near(np.where(is_false, 1.0, old), ORDINARY_VARIABLES) if np.count_nonzero(is_false) else old


def looks_misjudged(problem: Problem, point: Point) -> bool:
    """Whether some variable has next to no influence at the size that x0 suggests."""
    slopes, is_scaled = np.abs(point.g), problem.scales.x is not None
    if is_scaled and point.slope < FAINT * abs(point.f):
        return True
    if problem.differences.real and point.slope * problem.differences.step() > 1e-2 * abs(point.f) > 0:
        return True  # one difference step changes the objective out of all proportion
    if not is_scaled and not problem.differences.real:  # an exact zero is then no sign of a wrong unit
        slopes = slopes[slopes.nonzero()]
    if not slopes.size or slopes.item(slopes.argmin()) > FAINT * point.slope:
        return False
    shares = influences(problem, point)
    small = False if problem.scales.x is None else problem.scales.x < 1
    faint = (shares < FAINT) & ((shares > 1e-7 * problem.differences.real) | small) & (problem.xl < problem.xu)
    return bool(np.count_nonzero(faint))
