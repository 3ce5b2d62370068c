"""Converts matrices to CSR format, and stacks them."""

from __future__ import annotations

from itertools import groupby

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import Array, Matrix, sparsified


def stacked(parts: list[Matrix], n: int) -> Matrix:
    """Dense or CSR matrices of n columns, one above the other, in CSR format.

    Neighbouring dense ones are converted together, since there may be one for each row.
    """
    blocks: list[Matrix] = []
    for kind, neighbours in groupby(parts, type):
        run = list(neighbours)
        blocks += [sparsified(np.concatenate(run))] if kind is np.ndarray else run
    return blocks[0] if len(blocks) == 1 else sp.vstack([sp.csr_array((0, n)), *blocks], format="csr")


def entry_rows(matrix: Matrix) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
