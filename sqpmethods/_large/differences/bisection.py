"""Finds a sparsity pattern by bisection (group testing), for both Jacobians and Hessians.

Many variables are perturbed at once. Each row keeps the blocks of columns to which it responds, and the blocks are
halved until they are single columns.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import Array, Matrix

# Called with (rows, blocks, block_of_column). Returns, for each k, whether rows[k] depends on a column of blocks[k].
# `block_of_column` is -1 for the columns that are not searched. A wrong True costs calls; a wrong False loses entries.
BlockTest = Callable[[Array, Array, Array], Array]


class Undefined(Exception):
    """A value or a derivative that a difference needs is not finite, or lies where the objective may not be called."""


def pattern_of(rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    """The sparse matrix with a positive entry at each (rows[k], columns[k])."""
    return sp.coo_array((np.ones(rows.size), (rows, columns)), shape=shape).tocsr()


def bisect_pattern(
    depends: BlockTest,
    rows: Array,
    columns: Array,
    shape: tuple[int, int],
    max_row_entries: int,
    max_dense_rows: float = inf,
) -> tuple[Array, Array, Array]:
    """The row and the column of each nonzero among `rows` and `columns`, and a mask of the dense rows.

    A row with more than `max_row_entries` is dense, and its entries are not listed. Once more than `max_dense_rows`
    are dense, the search is abandoned and no entry is listed.
    """
    blocks: Array = np.zeros(rows.size, dtype=np.int64)
    is_dense = np.zeros(shape[0], dtype=bool)
    halvings = max(1, (columns.size - 1).bit_length())
    for level in reversed(range(halvings)):
        block_size = 2**level
        block_of_column: Array = np.full(shape[1], -1)
        block_of_column[columns] = np.arange(columns.size) // block_size
        rows, blocks = rows.repeat(2), (2 * blocks[:, None] + [0, 1]).ravel()
        exists = blocks * block_size < columns.size
        rows, blocks = rows[exists], blocks[exists]
        responds = depends(rows, blocks, block_of_column)
        is_dense |= np.bincount(rows[responds], minlength=shape[0]) > max_row_entries
        if np.count_nonzero(is_dense) > max_dense_rows:
            return rows[:0], columns[:0], is_dense
        remains = responds & ~is_dense[rows]
        rows, blocks = rows[remains], blocks[remains]
    return rows, columns[blocks], is_dense
