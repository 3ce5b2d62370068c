"""Groups the columns of a sparse Jacobian so that one difference serves a whole group."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, Matrix


def colour_columns(pattern: Matrix) -> Array:
    """A colour for each column, such that no two columns of one colour share a row. An empty one has -1.

    Greedy, in the natural order (Curtis, Powell and Reid), which is optimal for a band.
    """
    by_column = pattern.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    taken = [0] * pattern.shape[0]  # the colours in each row, as bits
    colours = []
    for j in range(pattern.shape[1]):
        own_rows = rows[starts[j] : starts[j + 1]]
        forbidden = 0
        for i in own_rows:
            forbidden |= taken[i]
        lowest_free = ~forbidden & (forbidden + 1)
        for i in own_rows:
            taken[i] |= lowest_free
        colours.append(lowest_free.bit_length() - 1 if own_rows else -1)
    return np.array(colours)


def colour_symmetric(pattern: Matrix) -> Array:
    """A colour for each column of a symmetric pattern, or -1 for an empty one.

    An entry is alone in its row with whichever of its two indices has the lower colour, so it can be read off there
    (Powell and Toint). The fullest columns go first: each then needs a colour of its own, and not one for each entry.
    """
    starts, columns, counts = pattern.indptr.tolist(), pattern.indices.tolist(), np.diff(pattern.indptr)
    nearby = [0] * counts.size  # the colours of each column's neighbours, as bits
    bits = [0] * counts.size
    for j in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        neighbours = columns[starts[j] : starts[j + 1]]
        forbidden = 0
        for i in neighbours:
            forbidden |= bits[i] | (nearby[i] & (bits[i] - 1))  # all of them, while i has no colour
        bits[j] = lowest_free = ~forbidden & (forbidden + 1)
        for i in neighbours:
            nearby[i] |= lowest_free
    return np.array([bit.bit_length() - 1 for bit in bits])
