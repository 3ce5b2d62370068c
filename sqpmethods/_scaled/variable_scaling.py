"""How far each variable must move to matter.

A variable's size is its distance from its origin, and at least its unit. Both come from its start and its bounds,
and are corrected where its influence on the functions belies them. Steps, differences and the verdict all use it.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, Matrix, norm_1, norm_inf, row_maxima, scaled
from .._user.problem import UserProblem
from .feasible_moves import move_within
from .function_scaling import nearest_power, units_near
from .point import Point, Scales
from .problem import ScaledProblem

ORDINARY_VARIABLES = (1 / 128, 128.0)
FAINT = 1e-5  # a variable's influence, relative to the strongest
AS_GOOD_AS_ZERO = 1e-18  # a start or a bound below this is there to keep a logarithm finite, and says nothing of units
DUST = 1e-13  # so is one this small beside bounds on both sides of zero: the rounding of an earlier answer
NARROW = 1 / 16  # bounds this close, relative to the variable's magnitude, show that zero is not its origin
IDLE = 1 / 128  # a move that leaves a size unconfirmed, relative to it
TINY = 1e-3  # a variable, relative to its unit, that may have a smaller one
STEEP = 1e-4  # a move that changes the functions wholly, relative to the unit of a variable at zero, and so refutes it
NEGLIGIBLE = 1e-6  # an objective, in the user's units
FINEST = 2.0**-24  # unit, relative to its origin: the step of a difference must span a few floats
LINEAR = 0.1  # the share of the way over which, and of the change to within which, a function must be linear
SMOOTH = 0.01  # third differences, relative to first ones, that noise would exceed
STEEPER = 1e3  # a tiny variable's slope, relative to the others', that shows its unit to be too large
MATTERS = 1e-2  # and its share of their change, at its own length
WEAK = 1 / 32  # a variable's influence, relative to the strongest, that belies a small unit
UNSEEN = 1e-7  # an influence that may be only the error of a difference


def guess_scales(user: UserProblem) -> Scales:
    """From the start, and from the bounds of a variable that starts at zero or is held far from it."""
    sizes, widths, origin = np.abs(user.x0), user.xu - user.xl, None
    is_tight = widths.item(widths.argmin()) < max(NARROW * norm_inf(sizes), ORDINARY_VARIABLES[0])
    if is_tight and np.count_nonzero(is_narrow := (widths < NARROW * sizes) & (widths > 0)):
        origin, sizes = user.x0 * is_narrow, np.where(is_narrow, np.maximum(widths, FINEST * sizes), sizes)
    if is_tight or np.count_nonzero(sizes > DUST) < np.count_nonzero(sizes):
        room = np.minimum(-user.xl, user.xu)
        is_zero = (sizes < AS_GOOD_AS_ZERO) | ((sizes < DUST * room) & (room < np.inf))
        sizes = np.where(is_zero, np.minimum(widths, 1.0), sizes)
    return Scales(units_near(sizes, ORDINARY_VARIABLES), 1.0, None, origin)


def level_lengths(problem: ScaledProblem, point: Point, doubted: Array, slopes: Array, level: float) -> Array:
    """For the `doubted` variables, how far each must move to change the functions by as much as they are large.

    That is `level` for the objective, which has these `slopes`. A variable that the objective ignores is held against
    the rows, whose size is their distance from their limits, or what the other variables change them by.
    """
    lengths = np.where(doubted & (slopes > 0) & (level > 0), np.fmin(point.typical_x, level / slopes), point.typical_x)
    if not problem.m or not np.count_nonzero(rest := doubted & (slopes == 0)):
        return lengths
    units = 1 / problem.value_scales()[1:]  # rows that the user wrote together tend to share their unit
    rows = abs(scaled(point.J, units, None))
    gaps = np.minimum(np.abs(point.lower), np.abs(point.upper))[problem.n :] * units
    levels = np.maximum(np.where(gaps < np.inf, gaps, 0.0), rows.dot(lengths * ~rest))
    return np.where(rest & (norm_inf(levels) > 0), np.fmin(lengths, norm_inf(levels) / _column_maxima(rows)), lengths)


def narrowed_scales(
    problem: ScaledProblem, point: Point, first: Point, start_x: Array, start_f: float, insists: bool = False
) -> Scales | None:
    """Scales with a new origin for the variables that have hardly moved, and yet would change the functions wholly.

    A start that is all but on a minimum of zero looks the same, and is taken for that unless the caller `insists`.
    """
    moves, sizes, old = np.abs(point.x - problem.scaled_x(start_x)), point.typical_x, problem.scales
    doubted = (moves < IDLE * sizes) & (problem.xl < problem.xu) & (np.abs(point.offset) > IDLE)
    if not np.count_nonzero(doubted):
        return None
    level = float(np.fmax(abs(point.f), abs(start_f) * old.f if start_f < np.inf else 0.0))
    lengths = level_lengths(problem, point, doubted, np.maximum(np.abs(point.g), np.abs(first.g)), level)
    lengths = np.maximum(np.maximum(lengths, moves), FINEST * np.abs(point.x))
    narrow = doubted & (lengths < IDLE * sizes)
    if level < NEGLIGIBLE * old.f and not insists and not np.count_nonzero(point.g[doubted > narrow]):
        return None
    if not np.count_nonzero(narrow) or not _is_smooth_over(problem, point, lengths * narrow):
        return None
    units = np.ones(problem.n) if old.x is None else old.x
    origin = np.where(narrow, point.user_x, 0.0 if old.origin is None else old.origin)
    return old._replace(x=np.where(narrow, nearest_power(lengths * units), units), origin=origin)


def is_far_from_origin(problem: ScaledProblem, point: Point) -> bool:
    """Whether the objective's slope dwarfs its value, and it is nothing like linear over a small share of the sizes."""
    if not point.gradient_norm * point.typical_norm * IDLE > abs(point.f) > 0:
        return False
    d = move_within(problem, point, np.copysign(IDLE * point.offset, point.g))
    return not abs(problem.evaluate(point.x + d).f - point.f - point.g.dot(d)) <= 0.5 * norm_1(point.g * d)


def without_false_largeness(problem: ScaledProblem, point: Point) -> Array | None:
    """The variables' scales, with smaller ones for those that start at zero and would change the functions wholly."""
    old = problem.scales.x
    if problem.scales.c is None and point.gradient_norm * STEEP <= abs(point.f):
        return old
    lengths = level_lengths(problem, point, point.offset == 0, np.abs(point.g), abs(point.f))
    if lengths.min() >= STEEP or not _is_smooth_over(problem, point, np.where(lengths < IDLE, lengths, 0.0)):
        return old
    return np.where(lengths < IDLE, nearest_power(lengths), 1.0) * (1.0 if old is None else old)


def widened_to_bounds(problem: ScaledProblem, point: Point) -> Array | None:
    """The variables' scales, with larger ones for those that start at zero between wide bounds, if nothing is nearer.

    Bounds may be wide only for safety. So the objective must stay linear on the way, and the rows off their limits.
    """
    old, n = problem.scales.x, problem.n
    if not problem.user.has_bounds or point.v:
        return old
    widths = problem.xu - problem.xl
    if not np.count_nonzero(wide := (point.offset == 0) & (widths > ORDINARY_VARIABLES[1]) & (widths < np.inf)):
        return old
    gaps = np.minimum(-point.lower, point.upper)[n:]
    nearest = 1 / _column_maxima(scaled(point.J, np.where(gaps > 0, 1 / gaps, 0.0), None))
    lengths = np.fmin(np.minimum(widths, nearest), np.abs(point.f / point.g) if point.f else np.inf)
    if not np.count_nonzero(wide := wide & (lengths > ORDINARY_VARIABLES[1]) & (point.g != 0)):
        return old
    d = move_within(problem, point, LINEAR * np.copysign(lengths * wide, point.g))
    if not abs(problem.evaluate(point.x + d).f - point.f - point.g.dot(d)) < LINEAR * norm_inf(point.g * d):
        return old
    return np.where(wide, nearest_power(lengths), 1.0) * (1.0 if old is None else old)


def _is_smooth_over(problem: ScaledProblem, point: Point, lengths: Array) -> bool:
    """Whether steep slopes are real. Noise makes them too, and is as rough over a hundredth of these lengths."""
    if not point.difference_step:
        return True
    d = move_within(problem, point, np.copysign(0.04 * lengths, point.g)) / 4
    samples = [point, *(problem.evaluate(point.x + k * d) for k in (1, 2, 3, 4))]
    if norm_1(point.g * d) or not problem.m:
        values = np.array([sample.f for sample in samples])
    else:
        values = np.array([sample.c for sample in samples])[:, np.abs(point.J.dot(d)).argmax()]
    return norm_inf(np.diff(values, 3)) < SMOOTH * norm_inf(np.diff(values))


def _column_maxima(matrix: Matrix) -> Array:
    return row_maxima(matrix.T if type(matrix) is np.ndarray else matrix.T.tocsr())


def outgrown_scales(problem: ScaledProblem, point: Point, is_interior: bool) -> Array | None:
    """Smaller scales for the free variables that ended far below theirs, if there are any such.

    Either the start was large, or the variable matters as much at its tiny size as the others do at theirs.
    """
    if problem.scales.x is None and (is_interior or not any(0 < abs(value) < TINY for value in point.offset.tolist())):
        return None
    lengths = np.abs(point.offset)
    small = (lengths < IDLE) & (np.minimum(-point.lower, point.upper)[: problem.n] > 0)
    old = np.ones(problem.n) if problem.scales.x is None else problem.scales.x
    if np.count_nonzero(shrunken := small & (old > 1) & (problem.origin is None or problem.origin == 0)):
        return np.where(shrunken, nearest_power(np.maximum(lengths * old, 1.0)), old)
    small &= lengths < TINY
    others = 0.0 if is_interior else norm_inf((point.g * point.typical_x)[~small])
    steep = small & (np.abs(point.g) >= STEEPER * others) & (np.abs(point.g) * lengths >= MATTERS * others)
    return np.where(steep, nearest_power(lengths * old), old) if others and np.count_nonzero(steep) else None


def influences(problem: ScaledProblem, point: Point) -> Array:
    """Each variable's greatest share in the slope of a function, leaving aside rows that hold it alone."""
    sizes = point.typical_x
    slopes = np.abs(point.g) * sizes
    shares = slopes / (norm_inf(slopes) or 1.0)
    if problem.m:
        rows = abs(scaled(point.J, None, sizes))
        shared = (rows != 0).sum(axis=1) > 1
        rows = scaled(rows, shared / np.maximum(row_maxima(rows), 1e-300), None)
        shares = np.maximum(shares, _column_maxima(rows))
    return shares


def without_false_smallness(problem: ScaledProblem, point: Point) -> Array | None:
    """The variables' scales, less those that only a start close to zero made small, as their weak influence shows."""
    old = problem.scales.x
    if old is None or old.item(old.argmin()) >= 1:
        return old
    shares = influences(problem, point)
    is_false = (old < 1) & (shares < WEAK) & (old >= ORDINARY_VARIABLES[0] * np.maximum(shares, FAINT))
    return units_near(np.where(is_false, 1.0, old), ORDINARY_VARIABLES) if np.count_nonzero(is_false) else old


def looks_misjudged(problem: ScaledProblem, point: Point) -> bool:
    """Whether some variable has next to no influence at the size that x0 suggests."""
    slopes, is_scaled = np.abs(point.g), problem.scales.x is not None
    if not is_scaled and not problem.differences.real:  # an exact zero is then no sign of a wrong unit
        slopes = slopes[slopes.nonzero()]
    if not slopes.size or slopes.item(slopes.argmin()) > FAINT * point.gradient_norm:
        return False
    shares = influences(problem, point)
    small = False if problem.scales.x is None else problem.scales.x < 1
    faint = (shares < FAINT) & ((shares > UNSEEN * problem.differences.real) | small) & (problem.xl < problem.xu)
    return bool(np.count_nonzero(faint))
