"""Finds which variables each row depends on, by moving many of them at once and seeing which rows respond."""

from __future__ import annotations

from math import isqrt

import numpy as np

from .._linalg.arrays import Array, Matrix, is_finite, pseudorandom_vector
from .._user.functions import Function
from .._user.problem import refuse_if_too_large
from .batch import Batch
from .bisection import Undefined, bisect_pattern, pattern_of
from .colouring import colour_columns
from .formulas import targets

REACHES = (1e-3, 1e-6)  # of a survey, relative to the variables' sizes; the second is for the edge of a domain
LINE = 1e-3 * np.arange(8.0)  # shares of the reach, so close together that third differences show only errors
SURE = 30.0  # third differences that a change must exceed, for no error among thousands to pass as one
FAINT = 1e-7  # share of a row's response to all variables, below which a difference could not resolve an entry
SAMPLED = 8  # columns, from which a function's density is judged
DENSE = 1 / 3  # the density from which colours would save less than it costs to find them
GOLDEN = 0.6180339887  # its multiples spread evenly, and keep step with no structure


def most_in_a_row(n: int) -> int:
    """A row with more entries counts as full. Telling that it has costs about four times as many calls."""
    return max(SAMPLED, min(int(DENSE * n), 4 * isqrt(n)))


class Survey:
    """The rows of a batch between x and a `target` that differs from it in every variable that can move."""

    def __init__(self, batch: Batch, x: Array, target: Array) -> None:
        self.batch, self.x, self.target = batch, x, target
        values = batch.sample([target, *(self._along(share) for share in LINE[:-1])])
        if not is_finite(values):
            raise Undefined
        self.far, self.base, self._line = values[0], values[1], values[1:]
        change = np.abs(self.far - self.base)
        rounding = batch.precisions * (np.abs(self.base) + change / REACHES[0])
        self.errors = SURE * np.maximum(np.abs(np.diff(self._line, 3, axis=0)).max(axis=0), rounding)
        self.faint = FAINT * change
        self.negligible = np.minimum(self.errors, self.faint)

    @classmethod
    def at(cls, batch: Batch, x: Array, steps: Array) -> Survey:
        return cls(batch, x, targets(batch.user, x, steps * (1 + 0.5 * pseudorandom_vector(x.size, 1)), False)[0])

    @classmethod
    def beside(cls, batch: Batch, x: Array, typical_x: Array) -> Survey:
        """Not at x itself, where products may vanish."""
        for reach in REACHES:
            steps = reach * typical_x
            centre = 0.5 * (x + targets(batch.user, x, steps * (2 + pseudorandom_vector(x.size, 2)), False)[0])
            try:
                return cls.at(batch, centre, steps)
            except Undefined:
                continue
        raise Undefined

    def _along(self, share: float) -> Array:
        return self.x + share * (self.target - self.x)

    def _changes(self, colours: Array, rows: Array, moves: Array) -> Array:
        changes = self.batch.changes(self.x, self.base, self.target, colours, rows, moves)
        if not is_finite(changes):
            raise Undefined
        return changes

    def changes_alone(self, rows: Array, columns: Array) -> Array:
        """A table of how much each of `rows` changes when each of `columns` moves by itself."""
        colours, moves = np.full(self.x.size, -1), np.arange(columns.size)
        colours[columns] = moves
        return self._changes(colours, rows.repeat(columns.size), np.tile(moves, rows.size)).reshape(rows.size, -1)

    def dense_functions(self) -> list[Function]:
        movable = (self.target != self.x).nonzero()[0]
        columns = np.unique(movable[(GOLDEN * np.arange(1, SAMPLED + 1) % 1 * movable.size).astype(int)])
        responds = np.abs(self.changes_alone(np.arange(self.base.size), columns)) > self.negligible[:, None]
        densities = zip(self.batch.functions, (responds[span].mean() for span in self.batch.spans), strict=True)
        return [function for function, density in densities if density > DENSE]

    def rows_that_read(self, objective: Function) -> Array:
        """Those that leave their smooth course once the objective is called first: the model keeps state."""
        led = self.batch.of([objective, *self.batch.functions]).sample([self._along(LINE[-1])])[:, 1:]
        return ~(np.abs(np.diff(np.vstack([self._line[-3:], led]), 3, axis=0)[0]) <= self.errors + self.faint)

    def linear_rows(self) -> Array:
        bend = self.far - 2 * self.batch.sample([self._along(0.5)])[0] + self.base
        return np.abs(bend) <= self.negligible

    def entries(self, rows: Array, floors: Array) -> tuple[Matrix, Array]:
        """The pattern of the changes above `floors` in `rows`, and a mask of the full rows, which it leaves empty.

        Each row keeps the blocks of columns that it responds to, and the blocks are halved until they are columns.
        Those that share no row move together, so a band of any size takes some calls for each halving.
        """
        m, n = self.base.size, self.x.size

        def depends(rows: Array, blocks: Array, block_of_column: Array) -> Array:
            refuse_if_too_large(self.batch.largest, 4 * rows.size)
            block_colours = colour_columns(pattern_of(rows, blocks, (m, max(1, block_of_column.max() + 1))))
            colours = np.where(block_of_column < 0, -1, block_colours[block_of_column])
            return np.abs(self._changes(colours, rows, block_colours[blocks])) > floors[rows]

        movable = (self.target != self.x).nonzero()[0]
        rows, columns, is_full = bisect_pattern(depends, rows, movable, (m, n), most_in_a_row(n))
        return pattern_of(rows, columns, (m, n)), is_full
