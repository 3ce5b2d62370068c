"""Looks for noise, rounded values, jumps and kinks in the user's functions, along one line through a point."""

from __future__ import annotations

from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import EPS, TINY, Array, norm_inf, pseudorandom_vector
from ..._core.point import Point
from ..feasible_moves import move_inside, move_within, move_within_bounds
from ..problem import GuardedProblem
from ..scaling.along_line import DISTANCE_RATIO, measure_errors

REACH = 0.1  # The farthest that a measurement goes from the point, relative to the typical x.
FLAT_REACH = 0.5  # The same where the objective's differences are exactly zero, as those of rounded values are.
NEGLIGIBLE_MAGNITUDE = 0.008  # Below this share of its scale factor, a variable's magnitude says nothing.
NEGLIGIBLE_ERROR = 1e-13  # Errors below this share of a function's change count as rounding.
DISCONTINUITY_SHARE = 0.3  # A jump of more than this share of a function's change is no noise, but another branch.
MAX_HALVINGS = 8  # Of a measurement's reach, to stay within the inequalities that must hold.
CONFIRMING_DISTANCE = 100.0  # The number of difference steps at which a value is a test of the differences.


class Roughness(NamedTuple):
    """Each array is for the objective and then each constraint, in scaled units. What was not seen is zero."""

    errors: Array  # the size of noise, of small jumps, or of the steps between rounded values
    changes: Array  # over the typical x
    kind: str  # of the worst error, as messages name it
    kinks: Array  # the change of slope, over the typical x
    discontinuity: float  # the height of a large jump in the objective


def values_along(problem: GuardedProblem, point: Point, d: Array, distance: float) -> Array:
    """The objective and then each constraint. An objective that may not be called at `point` counts as zero."""
    other = problem.evaluate(point.x + distance * d) if distance else point
    return np.append(other.f if point.f == point.f else 0.0, other.c)


def irregular_move(point: Point, reach: float = REACH) -> Array:
    """Of no special direction, by between half and all of `reach` in each variable. It changes no variable's sign."""
    direction, magnitudes = pseudorandom_vector(point.x.size, 0), np.abs(point.x)
    most = np.where(magnitudes > NEGLIGIBLE_MAGNITUDE, magnitudes / 2, np.inf)
    return np.minimum(reach * point.typical_x, most) * (direction + np.sign(direction)) / 2


def _kept_feasible(problem: GuardedProblem, point: Point, d: Array) -> Array:
    """d, halved until the objective may be called at its end. Curved constraints may bar what their tangents allow."""
    if problem.keep_feasible is None or not problem.may_call_objective(point):
        return d
    moves = (d * 0.5**k for k in range(MAX_HALVINGS))
    return next((move for move in moves if problem.may_call_objective(problem.locate(point.x + move))), d)


def measure_roughness(problem: GuardedProblem, point: Point, is_quick: bool = False) -> Roughness:
    """What lies near `point` beyond rounding, for about 30 calls. A quick look finds only noise and rounded values."""
    reach = REACH if point.gradient_norm or not point.difference_step else FLAT_REACH
    d = irregular_move(point, reach)
    # The line keeps off the bounds, at which smooth functions such as x log x are singular.
    room = np.minimum(point.upper, -point.lower)[: problem.n] / 2
    line, inward = d.clip(-room, room), move_inside(problem, point, d)
    is_two_sided = inward is None and norm_inf(line / d) > REACH
    if not is_two_sided:
        line = move_within_bounds(problem, point, d)[0] / 2 if inward is None else inward
    line = _kept_feasible(problem, point, line)
    sample = partial(values_along, problem, point, line)
    found = measure_errors(sample, problem.rounding_errors(point), is_two_sided, is_quick, EPS * norm_inf(point.x / d))
    slopes, curvatures, farthest = found.trend
    changes = (np.abs(slopes) + np.abs(curvatures) / (2 * reach)) / reach
    is_jump = ~(found.is_noise | found.is_rounded)
    far_changes = np.fmin(*(np.abs(slopes + side * curvatures * farthest / 2) for side in (1, -1 / DISTANCE_RATIO)))
    is_branch = is_jump & (found.errors > DISCONTINUITY_SHARE * far_changes / reach)
    errors = np.where(is_branch | (found.errors < NEGLIGIBLE_ERROR * changes), 0.0, found.errors)
    worst = np.argmax(np.nan_to_num(errors / changes))
    kind = "jumps" if is_jump[worst] else "noise"
    if found.is_rounded[worst]:
        kind = "rounded values"
    return Roughness(errors, changes, kind, found.kinks / reach, found.errors[0] if is_branch[0] else 0.0)


def are_differences_confirmed(problem: GuardedProblem, point: Point) -> bool:
    """Whether they predict the values at a point nearby. Those of noise do not."""
    # Along the signs of the gradient its terms cannot cancel, as those of noise would.
    distance = min(CONFIRMING_DISTANCE * point.difference_step / REACH, 1.0)
    d = move_within(problem, point, distance * np.copysign(irregular_move(point), point.g))
    other = problem.evaluate(point.x + d)
    misses = np.append(other.f - point.f - point.g.dot(d), other.c - point.c - point.J.dot(d))
    terms = np.append(np.abs(point.g).dot(np.abs(d)), abs(point.J).dot(np.abs(d)))
    return not np.any(2 * np.abs(misses) > np.maximum(terms, norm_inf(d) / CONFIRMING_DISTANCE))


def is_quantised(problem: GuardedProblem, point: Point) -> bool:
    """Whether the objective's differences are zero only because its values are rounded.

    They are if the variables that it seems to ignore change it from afar, and it is exactly flat there too.
    """
    is_ignored = (point.g == 0) & (problem.xl < problem.xu)
    if problem.user.objective.jac is not None or not is_ignored.any():
        return False
    d = move_within(problem, point, np.where(is_ignored, irregular_move(point, FLAT_REACH), 0.0))
    far = problem.evaluate(point.x + (d := _kept_feasible(problem, point, d)))
    # Over this share of d, a smooth function would change by one rounding error.
    share = problem.value_error(point) / (abs(far.f - point.f) or TINY)
    return (
        share < point.difference_step and problem.evaluate(far.x - sqrt(share * point.difference_step) * d).f == far.f
    )
