"""Sums of sparse matrices on a sparsity pattern that is reused, so that each costs one pass over the entries."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import Array, Matrix, is_same, with_data
from .stacking import entry_rows


class Pattern:
    """The pattern of a square CSR matrix: the diagonal, and every entry that any term has stored so far.

    With `is_lower`, entries above the diagonal are left out. `version` counts the times that the pattern grew.
    """

    def __init__(self, size: int, is_lower: bool = False) -> None:
        self.size, self.is_lower, self.version = size, is_lower, 0
        self._keys = np.zeros(0, dtype=np.int64)  # row * size + column, which 32 bits would not hold
        self._structures: list[Array] = []  # the index arrays of the last terms, for which `_positions` is valid

    def sum(self, terms: Sequence[Matrix], first_rows: Sequence[int] | None = None) -> Matrix:
        """The sum of CSR matrices, each placed with its top row at its entry of `first_rows`."""
        structures = [part for term in terms for part in (term.indptr, term.indices)]
        if len(structures) != len(self._structures) or not all(map(is_same, structures, self._structures)):
            self._structures = structures
            self._locate_entries(terms, first_rows or [0] * len(terms))
        data = np.bincount(self._positions, np.concatenate([term.data for term in terms]), self._keys.size + 1)[:-1]
        return with_data(self._template, data.astype(float, copy=False))  # with no entries, NumPy counts in integers

    def _locate_entries(self, terms: Sequence[Matrix], first_rows: Sequence[int]) -> None:
        rows = np.concatenate([first + entry_rows(term) for term, first in zip(terms, first_rows, strict=True)])
        columns = np.concatenate([term.indices for term in terms])
        is_stored = columns <= rows if self.is_lower else slice(None)
        keys = (rows * self.size + columns)[is_stored]
        positions = self._keys.searchsorted(keys)
        if not self.version or not np.array_equal(self._keys.take(positions, mode="clip"), keys):
            self._grow(keys)
            positions = self._keys.searchsorted(keys)
        self._positions = np.full(rows.size, self._keys.size)  # one past the end, for the entries that are not stored
        self._positions[is_stored] = positions

    def _grow(self, keys: Array) -> None:
        diagonal = np.arange(self.size, dtype=np.int64) * (self.size + 1)
        merged = np.sort(np.concatenate([self._keys, keys, diagonal]), kind="stable")
        self._keys = merged[np.append(True, merged[1:] != merged[:-1])]
        self.diagonal = self._keys.searchsorted(diagonal)
        self.rows, self.columns = np.divmod(self._keys, self.size)
        starts = self.rows.searchsorted(np.arange(self.size + 1))
        self._template = sp.csr_array((np.ones(self._keys.size), self.columns, starts), shape=(self.size, self.size))
        self.version += 1
