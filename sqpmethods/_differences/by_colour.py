"""Sparse Jacobians from one difference for each colour of columns, by a pattern that is checked every time."""

from __future__ import annotations

import warnings
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._linalg.arrays import Array, Matrix, entry_rows, is_finite, norm_inf, pseudorandom_vector
from .._user.problem import refuse_if_too_large
from .batch import Batch
from .bisection import Undefined, pattern_of
from .colouring import colour_columns
from .detect_sparsity import REACHES, Survey, most_in_a_row
from .formulas import Stencil, quotient, targets

MOST_CONSTANT = 16  # full rows whose slopes are kept
BENDING = 100.0  # a row's curvature, relative to its slope and the sizes, that the check takes for granted
LOOSEST = 1e-2  # share of a row's change that it takes for granted at most, however long the steps
ROUNDINGS = 10.0  # that it allows each value
BENDS = 100.0  # second differences that may excuse more: a random direction can show only a small part of a curvature
COARSE = 1e-4  # share of a row's change beyond which a strict check accepts no such excuse


class Coloured:
    """One more call checks each Jacobian. Rows that fail are surveyed, and what is found widens the pattern.

    A full row would need a colour for each of its entries. So if it is linear, its slopes are measured only once.
    """

    def __init__(self, batch: Batch, pattern: Matrix, is_given: bool) -> None:
        self.batch, self.user, self.is_given = batch, batch.user, is_given
        self.widenings = self._checks = 0
        self._is_constant = np.zeros(pattern.shape[0], dtype=bool)
        self._constants = np.zeros((0, self.user.n))
        self._adopt(pattern)

    def _adopt(self, pattern: Matrix) -> None:
        rows, columns = entry_rows(pattern), pattern.indices
        movable = (self.user.xl < self.user.xu)[columns]
        self.pattern = pattern = pattern_of(rows[movable], columns[movable], pattern.shape)
        self._parts = [pattern[span] for span in self.batch.spans]
        self._rows = entry_rows(pattern)
        self._varies = ~self._is_constant[self._rows]
        self.colours = colour_columns(
            pattern_of(self._rows[self._varies], pattern.indices[self._varies], pattern.shape)
        )

    def hold_linear_rows(self, x: Array, typical_x: Array) -> None:
        """Measures the full rows, if they are few and all linear. With long steps that leaves next to no error."""
        is_full = np.diff(self.pattern.indptr) > most_in_a_row(x.size)
        if not 0 < np.count_nonzero(is_full) <= min(MOST_CONSTANT, is_full.size // 2):
            return
        with suppress(Undefined):
            survey = Survey.beside(self.batch, x, typical_x)
            if survey.linear_rows()[is_full].all():
                columns = np.unique(self.pattern.indices[is_full[self._rows]])
                changes = survey.changes_alone(is_full.nonzero()[0], columns)
                self._is_constant, self._constants = is_full, np.zeros((len(changes), x.size))
                self._constants[:, columns] = changes / (survey.target - survey.x)[columns]
                self._adopt(self.pattern)

    def describe(self) -> dict[str, Any]:
        ours = set(map(id, self.batch.functions))
        return {
            "constraints": [i for i, block in enumerate(self.user.blocks) if id(block.body) in ours],
            "hessian": False,
            "given": self.is_given,
            "nonzeros": self.pattern.nnz,
            "colours": int(self.colours.max()) + 1,
            "widenings": self.widenings,
        }

    def derivatives(self, x: Array, steps: Array, stencil: Stencil, is_strict: bool = False) -> list[Matrix] | None:
        """None at the edge of a domain, if the variables of one colour cannot all move the same way."""
        base = self.batch.sample([x])[0]
        for side, one_sided in ((1.0, False), (-1.0, True), (1.0, True)):
            with suppress(Undefined):
                ends = targets(self.user, x, side * steps, stencil.accuracy.central, one_sided)
                entries = self._entries(x, base, ends)
                while self._widens(
                    x, ends, stencil.typical_x, self._suspects(x, base, ends[0], entries, stencil, is_strict)
                ):
                    entries = self._entries(x, base, ends)
                return self._split(entries)
        return None

    def _entries(self, x: Array, base: Array, ends: list[Array]) -> Array:
        varies, entries = self._varies, np.empty(self._rows.size)
        rows, columns = self._rows[varies], self.pattern.indices[varies]
        changes = [self.batch.changes(x, base, end, self.colours, rows, self.colours[columns]) for end in ends]
        entries[varies] = quotient(changes, [(end - x)[columns] for end in ends])
        if self._constants.size:
            places = self._is_constant.cumsum() - 1
            entries[~varies] = self._constants[places[self._rows[~varies]], self.pattern.indices[~varies]]
        if not is_finite(entries):
            raise Undefined
        return entries

    def _split(self, entries: Array) -> list[Matrix]:
        parts, first = [copy(part) for part in self._parts], 0
        for part in parts:
            part.data, first = entries[first : first + part.data.size], first + part.data.size
        return parts

    def _suspects(self, x: Array, base: Array, end: Array, entries: Array, stencil: Stencil, is_strict: bool) -> Array:
        """The rows that miss their predicted change over a forward step by more than a difference's errors explain."""
        steps, columns = end - x, self.pattern.indices
        if stencil.accuracy.central:
            steps = np.copysign(np.minimum(np.abs(steps), stencil.step**1.5 * stencil.typical_x), steps)

        def row_sums(terms: Array) -> Array:
            return np.bincount(self._rows, terms, base.size)

        point = self._uneven_point(x, steps)
        terms = entries * (point - x)[columns]
        errors, changes = np.abs(self.batch.sample([point])[0] - base - row_sums(terms)), row_sums(np.abs(terms))
        if not is_finite(errors):
            raise Undefined
        levels = np.abs(base) + row_sums(np.abs(entries) * np.maximum(np.abs(x), stencil.typical_x)[columns])
        share = min(BENDING * norm_inf(steps / stencil.typical_x), LOOSEST)
        errors -= share * changes + ROUNDINGS * self.batch.precisions * levels
        for _ in range(3):  # only a missing entry is both large and linear
            if errors.max() > 0:
                middle, far = self.batch.sample([0.5 * (x + point), point])
                excuse = BENDS * np.abs(far - 2 * middle + base)
                errors[errors <= (np.minimum(excuse, COARSE * changes) if is_strict else excuse)] = 0.0
                point = self._uneven_point(x, steps)
        return (errors > 0).nonzero()[0]

    def _uneven_point(self, x: Array, steps: Array) -> Array:
        """Each variable takes a new share of its step, so an entry that was credited to another of its colour shows."""
        self._checks += 1
        return x + steps * (0.55 + 0.44 * pseudorandom_vector(x.size, self._checks))

    def _widens(self, x: Array, ends: list[Array], typical_x: Array, suspects: Array) -> bool:
        if self._is_constant[suspects].any():
            self._is_constant, self._constants = np.zeros_like(self._is_constant), self._constants[:0]
            self._adopt(self.pattern)
        elif not (suspects.size and any(self._finds_more(x, end, typical_x, suspects) for end in ends)):
            return False
        self.widenings += 1
        return True

    def _finds_more(self, x: Array, end: Array, typical_x: Array, rows: Array) -> bool:
        """Surveys `rows` from x towards `end`. Against the user's word only a change beyond the row's errors counts."""
        steps = np.copysign(np.maximum(np.abs(end - x), REACHES[0] * typical_x), end - x)
        survey = Survey.at(self.batch, x, steps)
        floors = survey.errors if self.is_given else survey.negligible
        if not (missing := with_full_rows(self.batch, *survey.entries(rows, floors)) > self.pattern).nnz:
            return False
        if self.is_given and not self.widenings:
            row, column = (int(indices[0]) for indices in missing.nonzero())
            warnings.warn(
                f"{self.batch.functions[0].name.format('finite_diff_jac_sparsity')} lacks entry ({row}, {column}), "
                "though that row changes with that variable. Missing entries are added as they are found.",
                OptimizeWarning,
                stacklevel=2,
            )
        others = np.setdiff1d(np.arange(floors.size), rows)  # rows tend to be alike, so theirs would show next
        self._adopt(self.pattern + missing + with_full_rows(self.batch, *survey.entries(others, floors)))
        return True


def with_full_rows(batch: Batch, pattern: Matrix, is_full: Array) -> Matrix:
    rows, columns = is_full.nonzero()[0], (batch.user.xl < batch.user.xu).nonzero()[0]
    refuse_if_too_large(batch.largest, 8 * rows.size * columns.size)
    return pattern + pattern_of(rows.repeat(columns.size), np.tile(columns, rows.size), pattern.shape)


def detect(batch: Batch, x: Array, typical_x: Array, may_read_objective: bool) -> Coloured | None:
    """For those constraints of the batch that colours would save most calls of, if there are any."""
    try:
        survey = Survey.beside(batch, x, typical_x)
        left_out = survey.dense_functions()
        for function in left_out:
            refuse_if_too_large(function, function.size * x.size)
        if len(left_out) == len(batch.functions):
            return None
        is_out = batch.for_each_row([function in left_out for function in batch.functions])
        if may_read_objective:
            is_out |= survey.rows_that_read(batch.user.objective)
        pattern, is_full = survey.entries((~is_out).nonzero()[0], survey.negligible)
        if is_full.any():
            is_out |= is_full if np.count_nonzero(is_full) > MOST_CONSTANT else is_full & ~survey.linear_rows()
    except Undefined:
        return None
    is_chosen = [not is_out[span].any() and not is_full[span].all() for span in batch.spans]
    if not any(is_chosen):
        return None
    rows = batch.for_each_row(is_chosen)
    chosen = batch.of([function for function, is_in in zip(batch.functions, is_chosen, strict=True) if is_in])
    coloured = Coloured(chosen, with_full_rows(chosen, pattern[rows], is_full[rows]), is_given=False)
    coloured.hold_linear_rows(x, typical_x)
    return coloured if 2 * coloured.colours.max() < x.size else None
