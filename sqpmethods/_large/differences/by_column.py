"""Large Jacobians by columns: in pieces that fit in memory, and without the variables that change nothing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._core.differences.by_column import ColumnDifferences
from ..._core.differences.formulas import Sampler, Stencil, perturbed_values
from ..._core.linalg.arrays import Array, Matrix, pseudorandom_vector, sparsified
from ..linalg.stacking import stacked
from ..user_problem import refuse_if_too_large
from .batch import MAX_SAMPLED_VALUES, SparseBatch

MIN_UNUSED_VARIABLES = 8  # With fewer variables that a function ignores, one call to check them all saves too little.


class LargeColumnDifferences(ColumnDifferences):
    """With `skips_unused`, the variables that have never changed a value are perturbed all at once."""

    batch: SparseBatch

    def __init__(self, batch: SparseBatch, skips_unused: bool = False) -> None:
        super().__init__(batch)
        self.skips_unused = skips_unused
        self._is_unused: Array | None = None

    def _wanted_columns(self, x: Array, steps: Array, stencil: Stencil) -> Array:
        is_wanted = super()._wanted_columns(x, steps, stencil)
        if self._is_unused is not None and self.batch.functions[0].scheme != "cs":
            sample = partial(self.batch.sample, undefined=stencil.accuracy.undefined)
            if self._are_still_unused(sample, sample([x])[0], x, steps, stencil.accuracy.central):
                is_wanted &= ~self._is_unused
        return is_wanted

    def _jacobian(self, partials_for: Callable[[Array], Array], is_wanted: Array) -> Matrix:
        batch, n, row_count = self.batch, is_wanted.size, self.batch.spans[-1].stop
        is_compressed = batch.user.is_huge and row_count * n > MAX_SAMPLED_VALUES and not batch.must_stay_feasible
        piece_size = max(batch.min_columns, MAX_SAMPLED_VALUES // row_count)
        pieces: list[Matrix] = []
        entry_count, transposed = 0, np.zeros((0 if is_compressed else n, row_count))
        for first in range(0, n, piece_size):
            is_wanted_here = is_wanted[first : first + piece_size]
            partials = np.zeros((is_wanted_here.size, row_count)) if is_compressed else transposed[first:]
            if (columns := is_wanted_here.nonzero()[0]).size:
                partials[columns] = partials_for(first + columns)
            if is_compressed:
                pieces.append(sparsified(partials))
                entry_count += pieces[-1].nnz
                refuse_if_too_large(batch.largest, entry_count)
        jacobian: Matrix = sp.csr_array(stacked(pieces, row_count).T) if is_compressed else transposed.T
        if self.skips_unused:
            is_zero = (abs(jacobian).sum(axis=0) == 0) & (self.user.xl < self.user.xu)
            self._is_unused = is_zero if self._is_unused is None else is_zero & self._is_unused
        return jacobian

    def _are_still_unused(self, sample: Sampler, base: Array, x: Array, steps: Array, central: bool) -> bool:
        if self._is_unused is None or np.count_nonzero(self._is_unused) < MIN_UNUSED_VARIABLES:
            return False
        uneven_steps = steps * (2 + pseudorandom_vector(x.size, 0))  # so that no two changes cancel
        targets = perturbed_values(self.user, x, uneven_steps, central)
        return bool(np.all(sample(np.where(self._is_unused, target, x) for target in targets) == base))
