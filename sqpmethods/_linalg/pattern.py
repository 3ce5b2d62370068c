"""Adds sparse matrices into one pattern that lasts for a run, so that each sum costs one pass over the entries."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, entry_rows, is_same, with_data


class Pattern:
    """The entries of a square CSR matrix: its diagonal, and all that any term has had so far, zeros included.

    With `is_lower`, entries above the diagonal are left out. `version` counts the times that the pattern grew.
    """

    def __init__(self, size: int, is_lower: bool = False) -> None:
        self.size, self.is_lower, self.version = size, is_lower, 0
        self._keys = np.zeros(0, dtype=np.int64)  # row * size + column, which 32 bits would not hold
        self._structures: list[Array] = []  # of the last terms, whose entries go to `_places`

    def sum(self, terms: Sequence[Matrix], first_rows: Sequence[int] | None = None) -> Matrix:
        """The sum of CSR matrices, each moved down to its first row."""
        structures = [part for term in terms for part in (term.indptr, term.indices)]
        if len(structures) != len(self._structures) or not all(map(is_same, structures, self._structures)):
            self._structures = structures
            self._place(terms, first_rows or [0] * len(terms))
        data = np.bincount(self._places, np.concatenate([term.data for term in terms]), self._keys.size + 1)[:-1]
        return with_data(self._template, data.astype(float, copy=False))  # with no entries, NumPy counts in integers

    def _place(self, terms: Sequence[Matrix], first_rows: Sequence[int]) -> None:
        rows = np.concatenate([first + entry_rows(term) for term, first in zip(terms, first_rows, strict=True)])
        columns = np.concatenate([term.indices for term in terms])
        is_kept = columns <= rows if self.is_lower else slice(None)
        keys = (rows * self.size + columns)[is_kept]
        places = self._keys.searchsorted(keys)
        if not self.version or not np.array_equal(self._keys.take(places, mode="clip"), keys):
            self._grow(keys)
            places = self._keys.searchsorted(keys)
        self._places = np.full(rows.size, self._keys.size)  # one past the end, for what is left out
        self._places[is_kept] = places

    def _grow(self, keys: Array) -> None:
        diagonal = np.arange(self.size, dtype=np.int64) * (self.size + 1)
        merged = np.sort(np.concatenate([self._keys, keys, diagonal]), kind="stable")
        self._keys = merged[np.append(True, merged[1:] != merged[:-1])]
        self.diagonal = self._keys.searchsorted(diagonal)
        self.rows, self.columns = np.divmod(self._keys, self.size)
        starts = self.rows.searchsorted(np.arange(self.size + 1))
        self._template = sp.csr_array((np.ones(self._keys.size), self.columns, starts), shape=(self.size, self.size))
        self.version += 1
