"""Lengths for the variables over which each changes some function about as much as the others do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.linalg.arrays import Array, norm_inf, sparsified
from ..._core.point import Point
from ..._large.linalg.stacking import entry_rows

WEAKEST_INFLUENCE = 0.5  # The least share of a function's level that a variable of known magnitude is given.
FAR_VIOLATION = 1e3  # A violation of this many times a constraint's level refutes its variables' magnitudes.
MAX_SWEEPS = 10  # The most times that lengths pass from variables to functions, and on to further variables.


@dataclass(eq=False, repr=False)
class Changes:
    """For pairs of a function (0 is the objective) and a variable: the change linear * t + quadratic * t**2."""

    functions: Array
    variables: Array
    linear: Array
    quadratic: Array

    @classmethod
    def of_first_order(cls, point: Point, recent: Sequence[Point]) -> Changes:
        """The objective's slopes are the greatest at `point` and at the `recent` iterates."""
        keys, slopes = _entries(np.abs([point.g, *(each.g for each in recent)]).max(axis=0), point)
        functions, variables = np.divmod(keys, point.g.size)
        return cls(functions, variables, np.abs(slopes), np.zeros(keys.size))

    @classmethod
    def of_second_order(cls, point: Point, near: Point, lengths: Array) -> Changes:
        """The whole change of a slope on the way to `near` is put down to its own variable."""
        (keys, slopes), (near_keys, near_slopes) = _entries(point.g, point), _entries(near.g, near)
        all_keys, places = np.unique(np.append(keys, near_keys), return_inverse=True)
        functions, variables = np.divmod(all_keys, point.g.size)
        linear = np.bincount(places[: keys.size], np.abs(slopes), all_keys.size)
        differences = np.abs(np.bincount(places, np.append(-slopes, near_slopes), all_keys.size))
        moves = norm_inf((near.x - point.x) / lengths) * lengths
        return cls(functions, variables, linear, np.nan_to_num(0.5 * differences / moves[variables]))

    def over(self, lengths: Array) -> Array:
        t = lengths[self.variables]
        return (self.linear + self.quadratic * t) * t

    def lengths_for(self, levels: Array) -> Array:
        """For each pair, the move that changes the function by its level. Infinite where it has no level."""
        level = levels[self.functions]
        lengths = 2 * level / (self.linear + np.hypot(self.linear, 2 * np.sqrt(self.quadratic) * np.sqrt(level)))
        return np.where(level > 0, lengths, np.inf)

    def least_by_variable(self, values: Array, n: int) -> Array:
        least = np.full(n, np.inf)
        np.fmin.at(least, self.variables, values)
        return least

    def geometric_mean_by_variable(self, values: Array, n: int) -> Array:
        """Of the values that are positive and finite. Infinite for a variable that has none."""
        counts = (values > 0) & (values < np.inf)
        totals = np.bincount(self.variables[counts], minlength=n)
        logs = np.bincount(self.variables[counts], np.log(values[counts]), n)
        return np.where(totals > 0, np.exp(logs / np.maximum(totals, 1)), np.inf)


def _entries(gradient: Array, point: Point) -> tuple[Array, Array]:
    """The nonzero derivatives, and for each the key function * n + variable."""
    if type(point.J) is np.ndarray:
        slopes = np.append(gradient, point.J)
        return (keys := slopes.nonzero()[0]), slopes[keys]
    n, J, own = gradient.size, sparsified(point.J), gradient.nonzero()[0]
    keys, slopes = np.append(own, (entry_rows(J) + 1) * n + J.indices), np.append(gradient[own], J.data)
    return keys[slopes != 0], slopes[slopes != 0]


def balanced_lengths(
    changes: Changes, known: Array, present: Array, widths: Array, violations: Array, values: Array | None
) -> Array:
    """`known` has the lengths that the variables' magnitudes give, and zeros for the others.

    A function's level is its greatest change by a variable with a known length. Such a variable grows if it is weak in
    every function. Each other one gets the geometric mean of the lengths that reach its functions' levels or remove
    their `violations` (as in Curtis and Reid's scaling), and then gives levels to further functions. With the
    functions' `values`, the objective gives a level where nothing else does.
    """
    n, functions = present.size, changes.functions
    lengths, has_length = np.where(known, known, present), (known > 0) | (widths == 0)
    is_shared = np.bincount(functions, minlength=violations.size) > 1
    is_linear = changes.quadratic * present[changes.variables] <= 32 * changes.linear
    to_feasibility = np.where(is_linear, violations[functions] / changes.linear, changes.lengths_for(violations))
    if values is not None:  # a start that is far too small to remove a violation says nothing
        levels = np.zeros(violations.size)
        np.maximum.at(levels, functions, changes.over(lengths))
        is_far = (violations > FAR_VIOLATION * levels)[functions]
        needed = changes.geometric_mean_by_variable(np.where(is_far, to_feasibility, np.inf), n)
        is_refuted = (needed < np.inf) & (widths > 0)
        lengths, has_length = np.where(is_refuted, np.minimum(needed, widths), lengths), has_length | is_refuted
    first_level = 0.0
    for _ in range(MAX_SWEEPS):
        levels = np.zeros(violations.size)
        np.maximum.at(levels, functions, changes.over(np.where(has_length & (widths > 0), lengths, 0.0)))
        levels[~is_shared] = 0.0
        levels[0] = levels[0] or first_level
        to_levels = changes.lengths_for(levels)
        found = changes.geometric_mean_by_variable(
            np.where((violations > levels)[functions], to_feasibility, to_levels), n
        )
        if (is_new := (found < np.inf) & ~has_length).any():
            lengths, has_length = np.where(is_new, np.minimum(found, widths), lengths), has_length | is_new
            continue
        if values is None or levels[0] or has_length.all():
            break
        if not (first_level := _objective_level(changes, present, widths, values)):
            break
    weakest = WEAKEST_INFLUENCE * changes.least_by_variable(to_levels, n)
    return np.where((known > 0) & (weakest < np.inf), np.maximum(lengths, np.minimum(weakest, widths)), lengths)


def _objective_level(changes: Changes, lengths: Array, widths: Array, values: Array) -> float:
    """The median change that the objective has now, kept between its likely decrease and its magnitude."""
    own = changes.functions == 0
    if not own.any():
        return 0.0
    to_bounds = np.where(own, np.inf, changes.lengths_for(values))
    room = np.minimum(widths, changes.least_by_variable(to_bounds, widths.size))[changes.variables[own]]
    linear = changes.linear[own]
    reach = np.fmin(0.5 * linear / changes.quadratic[own], room)
    decrease = norm_inf(np.where(reach < np.inf, linear * reach, 0.0))
    present = float(np.median(changes.over(lengths)[own]))
    ends = (decrease, values.item(0) or decrease)
    return min(max(present, min(ends)), max(ends)) if decrease else present
