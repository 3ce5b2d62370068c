"""Detects the sparsity pattern of a Jacobian, by perturbing many variables at once and seeing which rows change."""

from __future__ import annotations

from math import isqrt

import numpy as np

from ..._core.differences.formulas import perturbed_values
from ..._core.linalg.arrays import Array, Matrix, is_finite, pseudorandom_vector
from ..._core.user.functions import Function
from ..user_problem import refuse_if_too_large
from .batch import SparseBatch
from .bisection import Undefined, bisect_pattern, pattern_of
from .colouring import NO_COLOUR, colour_columns

DETECTION_STEP = 1e-3  # The perturbation that reveals a dependence, relative to a variable's typical magnitude.
SHORT_DETECTION_STEP = 1e-6  # The same, for use where a function is undefined at the longer perturbation.
# Fractions of the perturbation, so closely spaced that third differences along them show only noise and rounding.
NOISE_SAMPLE_FRACTIONS = 1e-3 * np.arange(8.0)
NOISE_SAFETY_FACTOR = 30.0  # A change must be this many third differences, so that no noise among thousands passes.
MIN_ENTRY_FRACTION = 1e-7  # A difference cannot resolve an entry below this fraction of its row's total change.
DENSITY_SAMPLE_SIZE = 8  # The number of columns from which the density of a Jacobian is estimated.
MAX_COLOURED_DENSITY = 1 / 3  # Above this density, colouring saves fewer calls than detecting the pattern costs.
GOLDEN_FRACTION = 0.6180339887  # Its multiples modulo one spread evenly, and share no period with a model's structure.


def max_sparse_row_entries(n: int) -> int:
    """A row with more entries counts as dense. Finding that out takes about four times as many calls."""
    return max(DENSITY_SAMPLE_SIZE, min(int(MAX_COLOURED_DENSITY * n), 4 * isqrt(n)))


class SparsityDetector:
    """Compares a batch's values at x and at points that take some of their coordinates from `target`.

    `target` differs from x in every variable that is not fixed. A value that is not finite raises `Undefined`.
    """

    def __init__(self, batch: SparseBatch, x: Array, target: Array) -> None:
        self.batch, self.x, self.target = batch, x, target
        values = batch.sample([target, *(self._between(fraction) for fraction in NOISE_SAMPLE_FRACTIONS[:-1])])
        if not is_finite(values):
            raise Undefined
        self.at_target, self.base, self._noise_samples = values[0], values[1], values[1:]
        change = np.abs(self.at_target - self.base)
        rounding = batch.precisions * (np.abs(self.base) + change / DETECTION_STEP)
        third_differences = np.abs(np.diff(self._noise_samples, 3, axis=0)).max(axis=0)
        # For each row: a bound on its noise, the least change that a difference resolves, and the lesser of the two.
        self.noise = NOISE_SAFETY_FACTOR * np.maximum(third_differences, rounding)
        self.resolvable = MIN_ENTRY_FRACTION * change
        self.negligible = np.minimum(self.noise, self.resolvable)

    @classmethod
    def at(cls, batch: SparseBatch, x: Array, steps: Array) -> SparsityDetector:
        """The steps are made uneven, so that the effects of two variables do not cancel."""
        uneven_steps = steps * (1 + 0.5 * pseudorandom_vector(x.size, 1))
        return cls(batch, x, perturbed_values(batch.user, x, uneven_steps, central=False)[0])

    @classmethod
    def near(cls, batch: SparseBatch, x: Array, typical_x: Array) -> SparsityDetector:
        """Works a little away from x, since at a start such as zero a product hides what it depends on."""
        for relative_step in (DETECTION_STEP, SHORT_DETECTION_STEP):
            steps = relative_step * typical_x
            away = perturbed_values(batch.user, x, steps * (2 + pseudorandom_vector(x.size, 2)), central=False)[0]
            try:
                return cls.at(batch, 0.5 * (x + away), steps)
            except Undefined:
                continue
        raise Undefined

    def _between(self, fraction: float) -> Array:
        return self.x + fraction * (self.target - self.x)

    def _changes(self, colours: Array, rows: Array, moved: Array) -> Array:
        changes = self.batch.changes(self.x, self.base, self.target, colours, rows, moved)
        if not is_finite(changes):
            raise Undefined
        return changes

    def changes_by_column(self, rows: Array, columns: Array) -> Array:
        """A table of how much each of `rows` changes when each of `columns` is perturbed alone."""
        colours, moved = np.full(self.x.size, NO_COLOUR), np.arange(columns.size)
        colours[columns] = moved
        return self._changes(colours, rows.repeat(columns.size), np.tile(moved, rows.size)).reshape(rows.size, -1)

    def dense_functions(self) -> list[Function]:
        """The functions whose Jacobians are too dense to colour, judged from a few columns."""
        free = (self.target != self.x).nonzero()[0]
        positions = GOLDEN_FRACTION * np.arange(1, DENSITY_SAMPLE_SIZE + 1) % 1
        columns = np.unique(free[(positions * free.size).astype(int)])
        is_nonzero = np.abs(self.changes_by_column(np.arange(self.base.size), columns)) > self.negligible[:, None]
        spans = zip(self.batch.functions, self.batch.spans, strict=True)
        return [function for function, span in spans if is_nonzero[span].mean() > MAX_COLOURED_DENSITY]

    def rows_that_read(self, objective: Function) -> Array:
        """A mask of the rows that jump once the objective is called first, so read state that the objective leaves."""
        with_objective = self.batch.with_functions([objective, *self.batch.functions])
        next_sample = with_objective.sample([self._between(NOISE_SAMPLE_FRACTIONS[-1])])[:, 1:]
        third_difference = np.diff(np.vstack([self._noise_samples[-3:], next_sample]), 3, axis=0)[0]
        return ~(np.abs(third_difference) <= self.noise + self.resolvable)

    def linear_rows(self) -> Array:
        """A mask of the rows whose second difference is negligible."""
        second_difference = self.at_target - 2 * self.batch.sample([self._between(0.5)])[0] + self.base
        return np.abs(second_difference) <= self.negligible

    def pattern(self, rows: Array, thresholds: Array) -> tuple[Matrix, Array]:
        """The pattern of the changes above `thresholds` in `rows`, and a mask of the dense rows, which it leaves empty.

        Blocks of columns that share no row are perturbed together, so a band of any size takes a few calls for each
        halving of the blocks.
        """
        m, n = self.base.size, self.x.size

        def depends(rows: Array, blocks: Array, block_of_column: Array) -> Array:
            refuse_if_too_large(self.batch.largest, 4 * rows.size)  # each candidate takes about four stored numbers
            block_colours = colour_columns(pattern_of(rows, blocks, (m, max(1, block_of_column.max() + 1))))
            colours = np.where(block_of_column < 0, NO_COLOUR, block_colours[block_of_column])
            return np.abs(self._changes(colours, rows, block_colours[blocks])) > thresholds[rows]

        free = (self.target != self.x).nonzero()[0]
        rows, columns, is_dense = bisect_pattern(depends, rows, free, (m, n), max_sparse_row_entries(n))
        return pattern_of(rows, columns, (m, n)), is_dense
