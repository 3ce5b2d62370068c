"""Graph colouring: groups the columns of a sparse matrix so that one finite difference serves a whole group.

A set of colours is stored as a Python integer whose k-th binary digit says whether it holds colour k. A union is then
one `|`, however many colours there are.
"""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import Array, Matrix

NO_COLOUR = -1  # The colour of a column without entries, which is never perturbed.


def colour_columns(pattern: Matrix) -> Array:
    """A colour for each column, such that no two columns of one colour have an entry in the same row.

    This is the greedy method of Curtis, Powell and Reid (1974), in the natural order, which is optimal for a band.
    """
    by_column = pattern.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    used_in_row = [0] * pattern.shape[0]
    colours = [NO_COLOUR] * pattern.shape[1]
    for j in np.diff(by_column.indptr).nonzero()[0].tolist():
        own_rows = rows[starts[j] : starts[j + 1]]
        forbidden = 0
        for i in own_rows:
            forbidden |= used_in_row[i]
        colours[j] = _lowest_colour_not_in(forbidden)
        own_colour = _set_of(colours[j])
        for i in own_rows:
            used_in_row[i] |= own_colour
    return np.array(colours)


def colour_symmetric(pattern: Matrix) -> Array:
    """A colour for each column of a symmetric pattern, for the direct method of Powell and Toint (1979).

    Of the twin entries (i, j) and (j, i), the one whose column has the lower colour is the only entry of that colour
    in its row, so one difference gives its value. The fullest columns are coloured first. A dense one then costs a
    single colour, and not one for each of its entries.
    """
    starts, columns, counts = pattern.indptr.tolist(), pattern.indices.tolist(), np.diff(pattern.indptr)
    used_by_neighbours = [0] * counts.size
    colours = [NO_COLOUR] * counts.size
    for j in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        neighbours = columns[starts[j] : starts[j + 1]]
        forbidden = 0
        for i in neighbours:
            if colours[i] == NO_COLOUR:
                forbidden |= used_by_neighbours[i]
            else:
                forbidden |= _set_of(colours[i]) | (used_by_neighbours[i] & _set_of_all_below(colours[i]))
        colours[j] = _lowest_colour_not_in(forbidden)
        own_colour = _set_of(colours[j])
        for i in neighbours:
            used_by_neighbours[i] |= own_colour
    return np.array(colours)


def _set_of(colour: int) -> int:
    return 1 << colour


def _set_of_all_below(colour: int) -> int:
    return (1 << colour) - 1


def _lowest_colour_not_in(colours: int) -> int:
    """Adding one carries up to the lowest zero digit, so that is the highest digit in which the sum differs."""
    return (colours ^ (colours + 1)).bit_length() - 1
