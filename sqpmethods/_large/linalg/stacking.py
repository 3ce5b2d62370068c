"""Converts matrices to CSR format, and stacks them."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import Array, Matrix, csr_arrays, sparsified


def stacked(parts: list[Matrix], n: int) -> Matrix:
    """Dense or CSR matrices of n columns, one above the other, in CSR format."""
    if len(parts) <= 1:
        return sparsified(parts[0]) if parts else sp.csr_array((0, n))
    data, indices, starts = zip(*map(csr_arrays, parts), strict=True)
    offsets = np.cumsum([0, *(entries.size for entries in data)]).tolist()
    all_starts = np.concatenate([[0], *(own[1:] + offset for own, offset in zip(starts, offsets, strict=False))])
    columns = np.concatenate(indices)
    return sp.csr_array(
        (np.concatenate(data), columns, all_starts.astype(columns.dtype)), shape=(all_starts.size - 1, n)
    )


def entry_rows(matrix: Matrix) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
