"""Lengths for the variables, from how each changes each function. They involve no variable's distance from zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import Array, Matrix
from ..._large.linalg.stacking import entry_rows

MAX_BEND = 4.0  # A second-order change may be this many times a function's value or first-order change.
MAX_LENGTHS_TO_GO = 8.0  # A violation may need a move of this many lengths.
ROUNDED = 1e-12  # A move of this share of a length may be only rounding error.
MAX_SWEEPS = 10  # The most times that lengths pass from the variables to the functions and back.


class Changes(NamedTuple):
    """For pairs of a function (0 is the objective) and a variable: the change linear * t + quadratic * t²."""

    functions: Array
    variables: Array
    linear: Array
    quadratic: Array
    n: int

    @classmethod
    def of(cls, slopes: Matrix, curvatures: Matrix) -> Changes:
        """From matrices with a row for each function."""
        pairs = abs(slopes) + 0.5j * abs(curvatures)  # the two parts then share one pattern
        if sp.issparse(pairs):  # the sum has left out its zeros
            return cls(entry_rows(pairs), pairs.indices, pairs.data.real, pairs.data.imag, pairs.shape[1])
        rows, columns = places = pairs.nonzero()
        return cls(rows, columns, pairs.real[places], pairs.imag[places], pairs.shape[1])

    def over(self, lengths: Array) -> Array:
        t = lengths[self.variables]
        return (self.linear + self.quadratic * t) * t

    def greatest(self, lengths: Array, least: Array) -> Array:
        """Each function's greatest change as one variable moves by its length, and at least `least`."""
        levels = least.copy()
        np.maximum.at(levels, self.functions, self.over(lengths))
        return levels

    def likely_decrease(self) -> float:
        """About the most that one variable could lower the objective, where it curves."""
        return (self.linear**2 / self.quadratic).max(initial=0.0, where=(self.functions == 0) & (self.quadratic > 0))

    def moves(self, levels: Array) -> Array:
        """For each pair, the move that changes the function by its level. NaN where that is zero."""
        level = levels[self.functions]
        moves = 2 * level / (self.linear + np.hypot(self.linear, 2 * np.sqrt(self.quadratic) * np.sqrt(level)))
        return np.where((moves > 0) & (moves < np.inf), moves, np.nan)

    def shortest_moves(self, levels: Array) -> Array:
        """For each variable. NaN if it has none."""
        lengths = np.full(self.n, np.nan)
        np.fmin.at(lengths, self.variables, self.moves(levels))
        return lengths

    def median_moves(self, levels: Array) -> Array:
        """For each variable, the lower and the upper median. NaN if it has no move."""
        moves = self.moves(levels)
        variables = np.where(moves > 0, self.variables, self.n)
        ordered, counts = np.append(moves[np.lexsort((moves, variables))], np.nan), np.bincount(variables, None, self.n)
        middles = counts.cumsum() - 1 - np.array([counts // 2, (counts - 1) // 2])
        return ordered[np.where(counts, middles, -1)[:, : self.n]]


def shortened(changes: Changes, lengths: Array, values: Array, least: Array) -> Array:
    """Until no second-order change dwarfs both a function's value and its first-order change, or down to `least`."""
    zeros = 0 * changes.linear
    first_order, second_order = changes._replace(quadratic=zeros), changes._replace(linear=zeros)
    # A zero without a slope, as of x @ x at the origin, looks alike over every length.
    floors = ROUNDED * second_order.greatest(lengths, 0 * values)
    values = np.where(first_order.greatest(lengths, values / ROUNDED) < floors, np.inf, values)
    for _ in range(MAX_SWEEPS):
        limits = second_order.shortest_moves(MAX_BEND * first_order.greatest(lengths, values))
        lengths = np.fmin(lengths, np.maximum(limits, least))
    return lengths


def stretched(changes: Changes, lengths: Array, violations: Array) -> Array:
    """If none of a constraint's variables could nearly remove its violation, all their lengths grow by one factor."""
    factors, growth = np.full(violations.size, np.nan), np.ones(changes.n)
    np.fmin.at(factors, changes.functions, changes.moves(violations) / lengths[changes.variables])
    np.fmax.at(growth, changes.variables, factors[changes.functions] / MAX_LENGTHS_TO_GO)
    return lengths * growth


def balanced(changes: Changes, lengths: Array, is_known: Array, widths: Array, needed: Array) -> Array:
    """Each variable comes to change some function about as much as the known ones do, or by what is `needed` of it.

    A known length only grows, if it is weak in every function. Each other one changes only as far as most of its
    functions agree, since one slope may be rounding error, and then counts as known. None grows beyond its width.
    """
    is_shared, was_known = np.bincount(changes.functions, minlength=needed.size) > 1, is_known
    for _ in range(MAX_SWEEPS):
        levels = changes.greatest(np.where(is_known, lengths, 0.0), needed)
        levels = np.where(is_shared, levels, needed)
        found = np.clip(lengths, *changes.median_moves(levels))
        if not (is_new := ~is_known & (found > 0)).any():
            if levels[0] or is_known.all() or not (own := changes.functions == 0).any():
                break
            needed = np.append(changes.over(lengths)[own].max(), needed[1:])  # nothing else gives a level
        lengths, is_known = np.where(is_new, np.minimum(found, widths), lengths), is_known | is_new
    return np.where(was_known, np.fmax(lengths, np.minimum(changes.shortest_moves(levels) / 2, widths)), lengths)
