"""Finds which entries of a Hessian can be nonzero, from its products with a few dozen vectors.

A product is a difference of first derivatives, or comes from the user's operator. Either way an entry of it is
exactly zero unless it depends on a variable that was moved.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._linalg.arrays import Array, Matrix, entry_rows
from .bisection import bisect_pattern, pattern_of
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
        colouring = Colouring(pattern_of(entry_rows(candidates)[seen], candidates.indices[seen], candidates.shape))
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

    def depends(rows: Array, blocks: Array, block_of_column: Array) -> Array:
        most_pairs = int(np.bincount(rows[blocks % 2 == 0], minlength=1).max())
        count = 2 * most_pairs + 1  # odd, since structure comes in powers of two
        groups = np.where(block_of_column < 0, -1, block_of_column % count)
        return np.array([probe(groups == group) for group in range(count)])[blocks % count, rows]

    rows, columns, is_full = bisect_pattern(depends, indices, indices, (n, n), FULL, FULL)
    if (full := is_full.nonzero()[0]).size > FULL:
        return None
    rows, columns = np.append(rows, full.repeat(full.size)), np.append(columns, np.tile(full, full.size))
    return pattern_of(np.append(rows, columns), np.append(columns, rows), (n, n))
