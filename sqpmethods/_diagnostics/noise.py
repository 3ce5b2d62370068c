"""Measures what keeps the user's functions from being smooth, by closing in on it along a line.

Each time the spacing of the samples is halved, the fourth differences of a smooth function fall by 16, and those
across a kink by 2. Those of noise, or across a jump, do not fall (Hamming; Moré and Wild, 2011).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import EPS, Array, Matrix, inner, norm_1, norm_inf, pseudorandom_vector
from .._scaled.feasible_moves import move_inside, move_within
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem

WIDEST = 0.05  # spacing, relative to the variables' sizes
HALVINGS = 14  # down to 3e-6 of the sizes, where a bend that still looks sharp might as well be a kink
FINE = 1e-7  # spacing, relative to the widest, at which rounded values are equal and those between jumps smooth
SPAN = 5  # halvings over which a fall is judged: 1e6 if smooth, from 8 to 128 for a kink, and about 1 for noise
LEVEL, KINKED = 4.0, 1e3  # the falls that divide those three
SIGNIFICANT = 30.0  # times the rounding of a function's type
QUICK = 1e-7  # relative to a function's change: what a quick look ignores
BENT = 25.0  # times a function's error: the curvature that the error alone could feign
DISTANT = 100.0  # steps of a difference, at which a value is a test of it
AGREED = 0.01  # the share by which two estimates of a slope may differ
CLIFF = 0.3  # a jump of more than this share of a function's size is no error in its value, but another branch


class Roughness(NamedTuple):
    """For the objective and then each row, in scaled units. An error that was not seen is zero."""

    errors: Array
    changes: Array  # over the size of x
    kind: str  # of the worst error
    kinks: Array  # how far they take a function from a smooth curve, at a spacing of about a hundredth
    cliff: float  # the height of one in the objective


def is_staircase(problem: ScaledProblem, point: Point) -> bool:
    """Whether the objective's differences are zero only because its values are rounded.

    If the variables that it seems to ignore change it from afar, and it is exactly flat there too, they are.
    """
    if problem.user.objective.jac is not None or problem.noise or np.count_nonzero(point.g) == problem.n:
        return False
    if not np.count_nonzero(ignored := (point.g == 0) & (problem.xl < problem.xu)):
        return False
    way = ignored * point.typical_x * pseudorandom_vector(problem.n, 0)
    for share in (0.5, 0.05):
        if (far := problem.evaluate(point.x + (d := move_within(problem, point, share * way)))).f < np.inf:
            has_changed = abs(far.f - point.f) > problem.least_significant_decrease(point)
            return has_changed and problem.evaluate(far.x - point.difference_step * d).f == far.f
    return False


def are_confirmed(problem: ScaledProblem, point: Point, last: Point | None, curvature: float) -> bool:
    """Whether the differences at `point` agree with values a hundred of their steps away.

    The `last` iterate's values cost nothing, and with its slopes they need no allowance for `curvature`.
    """
    reach = min(DISTANT * point.difference_step, 1e-2)
    is_far = last is not None and norm_inf(last.x - point.x) >= reach * point.typical_norm
    if is_far and last and _agree(problem, point, last, 0.5 * (point.g + last.g), 0.5 * (point.J + last.J), 0.0):
        return True
    near = problem.evaluate(
        point.x + move_within(problem, point, reach * point.typical_x * pseudorandom_vector(problem.n, 0))
    )
    moves = (near.x - point.x) / point.typical_x
    return _agree(problem, point, near, point.g, point.J, curvature * inner(moves, moves))


def _agree(problem: ScaledProblem, point: Point, other: Point, g: Array, J: Matrix, bend: float) -> bool:
    """Whether these slopes explain the change of the values. One that is undefined refutes nothing."""
    d = other.x - point.x
    least = AGREED * norm_inf(d)
    if abs(other.f - point.f - inner(g, d)) - bend > AGREED * max(norm_1(g * d), least):
        return False
    if not problem.user.functions:
        return True
    misses, changes = np.abs(other.c - point.c - J.dot(d)), abs(J).dot(np.abs(d))
    return not np.count_nonzero(misses > AGREED * np.maximum(changes, least))


def measure(problem: ScaledProblem, point: Point, known: Array, is_quick: bool) -> Roughness:
    """What lies near `point` beyond rounding. It closes in on errors that are not yet `known` first.

    Costs 10 evaluations if the functions are polynomials of low degree, and otherwise 20 to 70 as a rule.
    """
    found = _measure_on(_Line(problem, point, WIDEST), known, is_quick)
    if found.cliff:  # which hides all else
        return _measure_on(_Line(problem, point, WIDEST / 32), known, is_quick)._replace(cliff=found.cliff)
    return found


def _measure_on(line: _Line, known: Array, is_quick: bool) -> Roughness:
    problem, point, table = line.problem, line.point, line.values(line.places)
    slopes, bends, typical = _changes(table, line.spacing)
    changes = np.maximum(np.maximum(slopes, bends), 1e-300)
    floor = SIGNIFICANT * problem.roundings(point, changes) + QUICK * is_quick * changes
    quanta = _quanta(line, table)
    quanta[quanta <= floor] = 0.0
    floor[quanta > 0] = np.inf
    errors, kinks, kind = _zoom(line, floor, known, changes, follows=True)
    if not (errors.any() or kinks.any()):
        errors, kinks, kind = _zoom(line, floor, known, changes, follows=False)
    if kind == "jumps":  # the line may have led to a wild place, which says nothing of the point
        typical[0] = min(typical[0], norm_inf(point.g * point.typical_x))
    is_cliff = errors > CLIFF * np.fmax(typical, np.abs(np.append(point.f, point.c)))
    cliff, errors = float(errors[0] * is_cliff[0]), np.where(is_cliff, 0.0, errors + quanta)
    changes = np.maximum(np.where(bends > BENT * errors * (WIDEST / line.spacing) ** 2, changes, slopes), 1e-300)
    changes = np.where(is_cliff, np.maximum(typical, 1e-300), changes)
    kind = "rounded values" if quanta[np.argmax(errors / changes)] else kind
    return Roughness(errors, changes, kind, kinks, cliff)


def _quanta(line: _Line, table: Array) -> Array:
    """For the functions that are exactly flat at both ends of the line, the least step between their values."""
    ends = line.values(line.places[[0, -1]] + [FINE, -FINE])
    is_stair = (ends == table[[0, -1]]).all(axis=0) & (np.ptp(table, axis=0) > 0)
    steps = np.abs(np.diff(table, axis=0)) * is_stair
    quanta = np.where(steps > 0, steps, np.inf).min(axis=0)
    column = is_stair.argmax()
    index = np.where(steps[:, column] > 0, np.abs(line.places[:-1] + 0.5), np.inf).argmin()
    places, repeats = line.places[index : index + 2], 0
    for _ in range(2 * HALVINGS if is_stair.any() else 0):  # closes in on the step nearest the point
        steps = np.abs(np.diff(line.values(places := np.linspace(places[0], places[-1], 3)), axis=0)) * is_stair
        quanta = np.minimum(quanta, np.where(steps > 0, steps, np.inf).min(axis=0))
        repeats = repeats + 1 if steps[:, column].min() == 0 else 0
        if repeats >= 3:
            break
        half = int(np.where(steps[:, column] > 0, np.abs(places[:-1] + places[1:]), np.inf).argmin())
        places = places[half : half + 2]
    return np.where(is_stair, quanta, 0.0)


def _zoom(line: _Line, floor: Array, known: Array, changes: Array, follows: bool) -> tuple[Array, Array, str]:
    """Errors, kinks and the kind of the worst error: at the roughest place if it `follows` that, or else at the point.

    Where the two agree, they share their calls.
    """
    places, history, was_kinked = line.places, [], np.zeros(floor.size, dtype=bool)
    while True:
        windows = np.abs(np.diff(line.values(places), 4, axis=0)) / 3  # a jump shows as thrice itself
        windows = np.nan_to_num(windows, posinf=0.0)
        history.append(bumps := np.where(windows.max(axis=0) > floor, windows.max(axis=0), 0.0))
        falls = _falls(history)
        was_kinked |= (falls >= LEVEL) & (falls < KINKED) & (bumps < 8 * floor)  # and is about to pass out of sight
        followed = int(np.argmax(bumps / changes * np.where(bumps > LEVEL * known, 1.0, EPS)))
        # What looks like a jump may be only steep, so that is followed to the end.
        is_clear = np.all((bumps == 0) | (falls < LEVEL)) and not (
            bumps.any() and line.is_smooth_at(places[1], followed, bumps[followed])
        )
        if is_clear or len(history) > HALVINGS:
            break
        start = _roughest_window(windows[:, followed] * follows, places)
        places = np.linspace(places[start], places[start + 4], 9)
    # A kink just inside the last sample acts like a jump, so an error must show in the inner windows too.
    is_level = (falls < LEVEL) & (windows[1:-1].max(axis=0) > bumps / 8)
    errors = np.where(is_level, np.median(history[-SPAN:], axis=0), 0.0)
    kinks = np.where(((falls < KINKED) | was_kinked) & ~is_level, np.max(history[2:] or history, axis=0), 0.0)
    if not errors[worst := np.argmax(errors / changes)]:
        return errors, kinks, "jumps"
    if not line.is_smooth_at(places[1], int(worst), errors[worst]):
        return errors, kinks, "noise"
    return errors * (errors[worst] > 1e-2 * kinks.max()), kinks, "jumps"  # two close kinks look like a small jump


def _falls(history: list[Array]) -> Array:
    """The factors by which the bumps have fallen over the last span. One can be small by chance, so two count."""
    if len(history) < SPAN + 2:
        return np.full(history[0].size, np.inf)
    return np.nan_to_num(
        np.maximum(history[-1 - SPAN], history[-2 - SPAN] / 2) / history[-1], nan=np.inf, posinf=np.inf
    )


def _changes(table: Array, spacing: float) -> Array:
    """Each function's change over the size of x: by its slope, by its curvature, and by its median slope."""
    reach = 4 * spacing
    slopes, bends = (table[-1] - table[0]) / (2 * reach), (table[-1] - 2 * table[4] + table[0]) / (2 * reach**2)
    typical = np.median(np.nan_to_num(np.abs(np.diff(table, axis=0)), posinf=0.0), axis=0) / spacing
    return np.where(np.isfinite(bends), np.abs([slopes, bends, typical]), typical)


def _roughest_window(bumps: Array, places: Array) -> int:
    """Of the five windows, that around the point, where the run stopped, unless another is clearly rougher."""
    nearest = int(np.abs(places[2:7]).argmin())
    return int(bumps.argmax()) if bumps.max() > 2 * bumps[nearest] else nearest


class _Line:
    """A line of no special direction through the point. Where a limit leaves no room behind, it starts there."""

    def __init__(self, problem: ScaledProblem, point: Point, spacing: float) -> None:
        self.problem, self.point, self.spacing, n = problem, point, spacing, problem.n
        generic = pseudorandom_vector(n, 0)
        lengths = spacing * point.typical_x * (0.5 + 0.5 * np.abs(generic))
        ahead, behind = point.upper[:n], -point.lower[:n]
        self.places = np.arange(-4.0, 5.0)
        self.step = np.sign(generic) * np.minimum(lengths, np.minimum(ahead, behind) / 4)
        inward = move_inside(problem, point, 4 * np.sign(generic) * lengths)
        if inward is not None and problem.may_call_objective(problem.locate(point.x + inward / 8)):
            self.places, self.step = np.arange(9.0), inward / 8
        elif not np.any(np.abs(self.step) > 0.1 * lengths):
            self.places = np.arange(9.0)
            self.step = np.where(ahead >= behind, 1, -1) * np.minimum(lengths, np.maximum(ahead, behind) / 8)

    def is_smooth_at(self, place: float, function: int, error: float) -> bool:
        """Whether a function is free of this error at a very fine spacing, as between jumps and unlike noise."""
        close = self.values(place + FINE * np.arange(3))[:, function]
        return not abs(close[0] - 2 * close[1] + close[2]) > 1e-3 * error

    def values(self, places: Array) -> Array:
        """A row for each place. What is undefined there, or may not be asked for, is NaN."""
        samples = [self.problem.evaluate(self.point.x + place * self.step) for place in places]
        return np.column_stack([[sample.f for sample in samples], [sample.c for sample in samples]])
