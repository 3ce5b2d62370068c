"""Sparse Jacobians from one finite difference for each colour of columns, with a check of the pattern every time."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from ..._core.differences.batch import Known
from ..._core.differences.formulas import Stencil, difference_quotient, perturbed_values
from ..._core.linalg.arrays import Array, Matrix, is_finite, norm_inf, pseudorandom_vector
from ..._core.output.warning import warn
from ..linalg.stacking import entry_rows
from ..user_problem import refuse_if_too_large
from .batch import SparseBatch
from .bisection import Undefined, pattern_of
from .colouring import colour_columns
from .detect_sparsity import DETECTION_STEP, SparsityDetector, max_sparse_row_entries

MAX_CONSTANT_ROWS = 16  # The most dense linear rows whose entries are measured once and stored.
# The check of a Jacobian allows for truncation error from second derivatives up to this multiple of the first ones,
# with the variables measured in their typical magnitudes.
ASSUMED_RELATIVE_CURVATURE = 100.0
MAX_TRUNCATION_FRACTION = 1e-2  # The largest truncation error that the check assumes, as a fraction of a row's change.
CHECK_ROUNDING_ERRORS = 10.0  # The number of rounding errors that the check allows in each value.
# A mismatch up to this multiple of a row's second difference is put down to curvature or noise. It is large because
# one random direction may show only a small part of the curvature.
SECOND_DIFFERENCE_MULTIPLE = 100.0
STRICT_MISMATCH_FRACTION = 1e-4  # A strict check accepts no mismatch above this fraction of a row's change.
CURVATURE_DIRECTIONS = 3  # The number of directions along which a mismatch is compared with second differences.


class ColouredDifferences:
    """Differences a batch with a sparsity pattern.

    One more call checks each Jacobian against the change along a pseudorandom direction. The rows that fail are
    searched for missing entries, which are added to the pattern.

    A dense row would need a colour for each of its entries. So if it is linear, its entries are measured only once.
    """

    def __init__(self, batch: SparseBatch, pattern: Matrix, is_given: bool) -> None:
        self.batch, self.user, self.is_given = batch, batch.user, is_given
        self.widenings = 0  # how often the pattern has had to grow
        self._direction_count = 0
        self._is_constant = np.zeros(pattern.shape[0], dtype=bool)
        self._constant_rows = np.zeros((0, self.user.n))
        self._set_pattern(pattern)

    def _set_pattern(self, pattern: Matrix) -> None:
        rows, columns = entry_rows(pattern), pattern.indices
        is_free = (self.user.xl < self.user.xu)[columns]
        self.pattern = pattern = pattern_of(rows[is_free], columns[is_free], pattern.shape)
        self._parts = [pattern[span] for span in self.batch.spans]
        self._rows = entry_rows(pattern)
        self._varies = varies = ~self._is_constant[self._rows]
        self.colours = colour_columns(pattern_of(self._rows[varies], pattern.indices[varies], pattern.shape))

    def store_linear_rows(self, x: Array, typical_x: Array) -> None:
        """Measures the dense rows, if they are few and all linear. Long steps make that almost exact."""
        is_dense = np.diff(self.pattern.indptr) > max_sparse_row_entries(x.size)
        if not 0 < np.count_nonzero(is_dense) <= min(MAX_CONSTANT_ROWS, is_dense.size // 2):
            return
        with suppress(Undefined):
            detector = SparsityDetector.near(self.batch, x, typical_x)
            if detector.linear_rows()[is_dense].all():
                columns = np.unique(self.pattern.indices[is_dense[self._rows]])
                changes = detector.changes_by_column(is_dense.nonzero()[0], columns)
                self._is_constant, self._constant_rows = is_dense, np.zeros((len(changes), x.size))
                self._constant_rows[:, columns] = changes / (detector.target - detector.x)[columns]
                self._set_pattern(self.pattern)

    def describe(self) -> dict[str, Any]:
        """This pattern's item in `result.sparsity`."""
        own = set(map(id, self.batch.functions))
        return {
            "constraints": [i for i, block in enumerate(self.user.blocks) if id(block.body) in own],
            "hessian": False,
            "given": self.is_given,
            "nonzeros": self.pattern.nnz,
            "colours": int(self.colours.max()) + 1,
            "widenings": self.widenings,
        }

    def jacobians(
        self, x: Array, steps: Array, stencil: Stencil, known: Known, is_strict: bool = False
    ) -> list[Matrix] | None:
        """Each function's Jacobian. None at the edge of a domain, if the variables cannot all move the same way."""
        central = stencil.accuracy.central

        def estimate(at: Array, steps: Array, central: bool = False, one_sided: bool = False) -> list[Matrix]:
            base, targets = self.batch.sample([at])[0], perturbed_values(self.user, at, steps, central, one_sided)
            while True:
                entries = self._entries(at, base, targets)
                mismatched = self._mismatched_rows(at, base, targets[0], entries, stencil, is_strict)
                if not self._widen_pattern(at, targets, stencil.typical_x, mismatched):
                    return self._split(entries)

        for sign, one_sided in ((1.0, False), (-1.0, True), (1.0, True)):
            with suppress(Undefined):
                return estimate(x, sign * steps, central, one_sided)
        if self.batch.must_stay_feasible and not is_strict:
            with suppress(Undefined):
                inside = self.batch.from_inside(lambda *args: estimate(*args)[0], _row_sums, x, steps, central, known)
                return None if inside is None else [inside]
        return None

    def _entries(self, x: Array, base: Array, targets: list[Array]) -> Array:
        """The Jacobian's entries, in the pattern's order."""
        varies, entries = self._varies, np.empty(self._rows.size)
        rows, columns = self._rows[varies], self.pattern.indices[varies]
        changes = [self.batch.changes(x, base, target, self.colours, rows, self.colours[columns]) for target in targets]
        entries[varies] = difference_quotient(changes, [(target - x)[columns] for target in targets])
        if self._constant_rows.size:
            positions = self._is_constant.cumsum() - 1
            entries[~varies] = self._constant_rows[positions[self._rows[~varies]], self.pattern.indices[~varies]]
        if not is_finite(entries):
            raise Undefined
        return entries

    def _split(self, entries: Array) -> list[Matrix]:
        parts, first = [copy(part) for part in self._parts], 0
        for part in parts:
            part.data, first = entries[first : first + part.data.size], first + part.data.size
        return parts

    def _mismatched_rows(
        self, x: Array, base: Array, target: Array, entries: Array, stencil: Stencil, is_strict: bool
    ) -> Array:
        """The rows whose change over a short step differs from the Jacobian's prediction by more than is explained."""
        steps, columns = target - x, self.pattern.indices
        if stencil.accuracy.central:  # the check is a forward difference, which needs a shorter step
            steps = np.copysign(np.minimum(np.abs(steps), stencil.step**1.5 * stencil.typical_x), steps)

        def row_sums(terms: Array) -> Array:
            return np.bincount(self._rows, terms, base.size)

        point = self._pseudorandom_point(x, steps)
        terms = entries * (point - x)[columns]
        mismatch = np.abs(self.batch.sample([point])[0] - base - row_sums(terms))
        if not is_finite(mismatch):
            raise Undefined
        changes = row_sums(np.abs(terms))
        magnitudes = np.abs(base) + row_sums(np.abs(entries) * np.maximum(np.abs(x), stencil.typical_x)[columns])
        truncation = min(ASSUMED_RELATIVE_CURVATURE * norm_inf(steps / stencil.typical_x), MAX_TRUNCATION_FRACTION)
        mismatch -= truncation * changes + CHECK_ROUNDING_ERRORS * self.batch.precisions * magnitudes
        for _ in range(CURVATURE_DIRECTIONS):  # curvature and noise show in a second difference; a missing entry not
            if mismatch.max() > 0:
                middle, end = self.batch.sample([0.5 * (x + point), point])
                explained = SECOND_DIFFERENCE_MULTIPLE * np.abs(end - 2 * middle + base)
                if is_strict:
                    explained = np.minimum(explained, STRICT_MISMATCH_FRACTION * changes)
                mismatch[mismatch <= explained] = 0.0
                point = self._pseudorandom_point(x, steps)
        return (mismatch > 0).nonzero()[0]

    def _pseudorandom_point(self, x: Array, steps: Array) -> Array:
        """Each variable takes a new fraction of its step, so an entry credited to another of the same colour shows."""
        self._direction_count += 1
        return x + steps * (0.55 + 0.44 * pseudorandom_vector(x.size, self._direction_count))

    def _widen_pattern(self, x: Array, targets: list[Array], typical_x: Array, mismatched: Array) -> bool:
        """Adds what the mismatched rows lack, and returns whether that changed anything."""
        if self._is_constant[mismatched].any():  # a row that seemed linear is not
            self._is_constant, self._constant_rows = np.zeros_like(self._is_constant), self._constant_rows[:0]
            self._set_pattern(self.pattern)
        elif not mismatched.size or not any(self._add_missing(x, each, typical_x, mismatched) for each in targets):
            return False
        self.widenings += 1
        return True

    def _add_missing(self, x: Array, target: Array, typical_x: Array, rows: Array) -> bool:
        """Searches `rows` from x towards `target`. Only a change above the noise overrules a pattern of the user's."""
        steps = np.copysign(np.maximum(np.abs(target - x), DETECTION_STEP * typical_x), target - x)
        detector = SparsityDetector.at(self.batch, x, steps)
        thresholds = detector.noise if self.is_given else detector.negligible
        missing = _with_dense_rows(self.batch, *detector.pattern(rows, thresholds)) > self.pattern
        if not missing.nnz:
            return False
        if self.is_given and not self.widenings:
            row, column = (int(indices[0]) for indices in missing.nonzero())
            warn(
                f"{self.batch.functions[0].name.format('finite_diff_jac_sparsity')} lacks entry ({row}, {column}), "
                "though that component changes with that variable. Missing entries are added as they are found.",
            )
        others = np.setdiff1d(np.arange(thresholds.size), rows)  # rows tend to be alike, so these would fail next
        self._set_pattern(self.pattern + missing + _with_dense_rows(self.batch, *detector.pattern(others, thresholds)))
        return True


def _row_sums(matrix: Matrix) -> Array:
    return abs(matrix).sum(axis=1)


def _with_dense_rows(batch: SparseBatch, pattern: Matrix, is_dense: Array) -> Matrix:
    rows, columns = is_dense.nonzero()[0], batch.free
    refuse_if_too_large(batch.largest, 8 * rows.size * columns.size)  # each entry takes about eight stored numbers
    return pattern + pattern_of(rows.repeat(columns.size), np.tile(columns, rows.size), pattern.shape)


def detect_and_colour(
    batch: SparseBatch, x: Array, typical_x: Array, may_read_objective: bool
) -> ColouredDifferences | None:
    """Coloured differences for those functions of the batch that are sparse, if that at least halves the calls.

    With `may_read_objective`, the constraints that read state left by the objective are found and left out, since
    they must be differenced at the objective's points.
    """
    try:
        detector = SparsityDetector.near(batch, x, typical_x)
        dense_functions = detector.dense_functions()
        for function in dense_functions:
            refuse_if_too_large(function, function.size * x.size)
        if len(dense_functions) == len(batch.functions):
            return None
        is_excluded = batch.for_each_row([function in dense_functions for function in batch.functions])
        if may_read_objective:
            is_excluded |= detector.rows_that_read(batch.user.objective)
        pattern, is_dense = detector.pattern((~is_excluded).nonzero()[0], detector.negligible)
        if np.count_nonzero(is_dense) > MAX_CONSTANT_ROWS:
            is_excluded |= is_dense
        elif is_dense.any():
            is_excluded |= is_dense & ~detector.linear_rows()
    except Undefined:
        return None
    is_chosen = [not is_excluded[span].any() and not is_dense[span].all() for span in batch.spans]
    if not any(is_chosen):
        return None
    rows = batch.for_each_row(is_chosen)
    chosen = batch.with_functions(
        [function for function, is_in in zip(batch.functions, is_chosen, strict=True) if is_in]
    )
    coloured = ColouredDifferences(chosen, _with_dense_rows(chosen, pattern[rows], is_dense[rows]), is_given=False)
    coloured.store_linear_rows(x, typical_x)
    return coloured if 2 * coloured.colours.max() < x.size else None
