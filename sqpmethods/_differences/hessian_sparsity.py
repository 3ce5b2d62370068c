"""Finds which entries of a Hessian can be nonzero, from its products with a few dozen vectors.

A product is a difference of first derivatives, or comes from the user's operator. Either way an entry of it is
exactly zero unless it depends on a variable that was moved.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._linalg.arrays import Array, Matrix, entry_rows
from .colouring import colour_symmetric

Probe = Callable[[Array], Array]  # which entries of the gradient change when the marked variables move
FULL = 64  # entries in a row. A fuller one is found through its column, and more such rows than this are not sparse.
MOST_COLOURS = 100  # each costs a gradient at every iteration, where limited memory needs one in all


class Colouring:
    """How to read a Hessian with this pattern from its products with one vector for each colour."""

    def __init__(self, pattern: Matrix) -> None:
        self.pattern, self.colours = pattern, colour_symmetric(pattern)
        self.count = int(self.colours.max()) + 1
        rows, columns = entry_rows(pattern), pattern.indices
        is_direct = self.colours[columns] <= self.colours[rows]
        self.moved = np.where(is_direct, columns, rows)  # for each entry, the variable whose move shows it
        self._places = self.colours[self.moved] * pattern.shape[0] + np.where(is_direct, rows, columns)

    def entries(self, products: list[Array]) -> Array:
        return np.concatenate([np.zeros(0), *products]).take(self._places)


def find_colouring(probe: Probe, variables: Array, candidates: Matrix | None) -> Colouring | None:
    """For the Hessian in the marked `variables`, within the `candidates` if there are any. None if it is not sparse."""
    if candidates is None and (candidates := _bisected(probe, variables)) is None:
        return None
    colouring = Colouring(candidates)
    if colouring.count > 3 * MOST_COLOURS:
        return None
    seen = colouring.entries([probe(colouring.colours == colour) for colour in range(colouring.count)]) != 0
    if not seen.all():
        colouring = Colouring(_pattern(entry_rows(candidates)[seen], candidates.indices[seen], variables.size))
    return colouring if colouring.count <= MOST_COLOURS else None


def within_rows(curved: Matrix) -> Matrix | None:
    """The pairs of variables that share a row of `curved`. None if a row is too full for that to narrow them down."""
    if np.diff(curved.indptr).max(initial=0) > FULL:
        return None
    pairs = sp.csr_array(curved.T @ curved)
    pairs.sort_indices()
    return pairs


def _bisected(probe: Probe, variables: Array) -> Matrix | None:
    """Keeps, for each row, the blocks of columns to which it responds, and halves the blocks until they are columns.

    Blocks are moved together in as many groups as a row has blocks. A false one that shares its group with a true one
    survives that round, but seldom the next.
    """
    n, indices = variables.size, variables.nonzero()[0]
    if all(
        np.count_nonzero(probe(np.arange(n) == j)) > FULL for j in indices[indices.size // 3 :: indices.size // 3 + 1]
    ):
        return None
    blocks: Array = np.zeros(indices.size, dtype=np.int64)
    rows, is_full = indices, np.zeros(n, dtype=bool)
    for level in reversed(range((indices.size - 1).bit_length())):
        rows, blocks = rows.repeat(2), (2 * blocks[:, None] + [0, 1]).ravel()
        count = int(np.bincount(rows, minlength=1).max()) | 1  # odd, since structure comes in powers of two
        groups: Array = np.full(n, -1)
        groups[indices] = (np.arange(indices.size) >> level) % count
        responses = np.array([probe(groups == group) for group in range(count)])
        kept = responses[blocks % count, rows] & (blocks << level < indices.size)
        is_full |= np.bincount(rows[kept], minlength=n) > FULL
        if np.count_nonzero(is_full) > FULL:
            return None
        kept &= ~is_full[rows]
        rows, blocks = rows[kept], blocks[kept]
    full, columns = is_full.nonzero()[0], indices[blocks]
    rows, columns = np.append(rows, full.repeat(full.size)), np.append(columns, np.tile(full, full.size))
    return _pattern(np.append(rows, columns), np.append(columns, rows), n)


def _pattern(rows: Array, columns: Array, n: int) -> Matrix:
    return sp.csr_array((np.ones(rows.size), (rows, columns)), shape=(n, n))
