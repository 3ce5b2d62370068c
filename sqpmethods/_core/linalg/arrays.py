"""Array types, and the few operations that are written differently for dense and for sparse matrices.

The vector norms call BLAS directly: on a short vector that takes a fifth of NumPy's time.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from math import isfinite, isnan, nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import dasum, ddot, idamax

Array = NDArray[Any]
Matrix = Any  # a 2-D array, or a sparse one in CSR format
Hessian = Any  # a 2-D array, or a sparse `matrix` plus a few rank-one `vectors` with their `weights`
EPS = float(np.finfo(float).eps)
TINY = 1e-300  # Keeps a divisor from being zero.
MAX_ENTRIES_FOR_BINCOUNT = 20_000  # Below this, scipy takes longer to make a transpose than to multiply by it.
# From 256 entries on, OpenBLAS's dasum groups its terms by the vector's address in memory. Its rounding then differs
# between identical runs, so longer vectors are summed by NumPy.
MAX_BLAS_SUM_LENGTH = 128
inner: Callable[[Array, Array], float] = ddot  # the dot product of two vectors that are not empty


def norm_inf(vector: Array) -> float:
    """NaN if any entry is. BLAS's search for the largest entry may skip a NaN, but its sum cannot."""
    if not vector.size:
        return 0.0
    return nan if isnan(dasum(vector)) else abs(vector.item(idamax(vector)))


def norm_1(vector: Array) -> float:
    if vector.size > MAX_BLAS_SUM_LENGTH:
        return float(np.add.reduce(np.abs(vector)))
    return dasum(vector) if vector.size else 0.0


def is_finite(matrix: Matrix) -> bool:
    entries = matrix.ravel() if type(matrix) is np.ndarray else matrix.data
    return not entries.size or isfinite(dasum(entries))


def dense(matrix: Matrix) -> Array:
    return matrix if type(matrix) is np.ndarray else matrix.toarray()


def with_data(matrix: Matrix, data: Array) -> Matrix:
    """A sparse matrix with these entries, sharing the index arrays of `matrix`.

    A shallow copy skips the validation of the indices that scipy's constructor would repeat.
    """
    result = copy(matrix)
    result.data = data
    return result


def is_same(one: Array, other: Array) -> bool:
    return one is other or (one.size == other.size and not np.count_nonzero(one != other))


def _have_same_pattern(one: Matrix, other: Matrix) -> bool:
    return one.shape == other.shape and is_same(one.indptr, other.indptr) and is_same(one.indices, other.indices)


def compressed(matrix: Any, like: Matrix | None = None) -> Matrix:
    """A private CSR copy of `matrix`, in floats and with sorted, unique entries.

    If it has the same pattern as `like`, an earlier result of this function, the two share their index arrays.
    """
    if type(matrix) is sp.csr_array and matrix.dtype == float:
        if like is not None and _have_same_pattern(like, matrix):
            return with_data(like, matrix.data.copy())
        result = with_data(matrix, matrix.data.copy())
        result.indices, result.indptr = matrix.indices.copy(), matrix.indptr.copy()
    else:
        result = sp.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    return result


def sparsified(matrix: Matrix) -> Matrix:
    """`matrix` in CSR format. From a dense array this is several times as fast as scipy's constructor."""
    if type(matrix) is not np.ndarray:
        return matrix
    positions = (matrix.ravel() != 0).nonzero()[0]
    starts = positions.searchsorted(np.arange(0, matrix.size + 1, matrix.shape[1]))
    return sp.csr_array((matrix.take(positions), positions % matrix.shape[1], starts), shape=matrix.shape)


def scaled(matrix: Matrix, rows: Array | None, columns: Array | None) -> Matrix:
    """diag(rows) @ matrix @ diag(columns), where None stands for ones. A sparse pattern is kept."""
    if type(matrix) is np.ndarray:
        matrix = matrix if rows is None else matrix * rows[:, None]
        return matrix if columns is None else matrix * columns
    data = matrix.data if rows is None else matrix.data * rows.repeat(matrix.indptr[1:] - matrix.indptr[:-1])
    data = data if columns is None else data * columns[matrix.indices]
    return with_data(matrix, data)


def row_maxima(matrix: Matrix) -> Array:
    """The largest magnitude in each row."""
    if type(matrix) is np.ndarray:
        return np.maximum.reduce(np.abs(matrix), axis=1, initial=0.0)
    maxima, filled = np.zeros(matrix.shape[0]), matrix.indptr[1:] > matrix.indptr[:-1]
    if matrix.data.size:
        maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def transposed_product(matrix: Matrix, vector: Array) -> Array:
    """matrix.T @ vector."""
    if type(matrix) is np.ndarray:
        return vector.dot(matrix)
    if 0 < matrix.data.size < MAX_ENTRIES_FOR_BINCOUNT:
        weights = matrix.data * vector.repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return np.bincount(matrix.indices, weights, matrix.shape[1])
    return matrix.T @ vector


def pseudorandom_vector(n: int, index: int) -> Array:
    """A deterministic vector with entries in [-1, 1] and no symmetry. Each `index` gives a different one."""
    return np.sin(np.arange(1.0, n + 1) ** 2 * (1.7 + 0.7390851332 * index) + index)


def bound_violation(values: Array, lower: Array, upper: Array) -> Array:
    """Positive above the upper bound, negative below the lower one, and zero between them."""
    return values - np.minimum(np.maximum(values, lower), upper)


def diagonal_matrix(diagonal: Array) -> Matrix:
    n = diagonal.size
    return sp.csr_array((diagonal, np.arange(n, dtype=np.intc), np.arange(n + 1, dtype=np.intc)), shape=(n, n))


def dense_identity(n: int, multiple: float) -> Array:
    matrix = np.zeros((n, n))
    matrix.ravel()[:: n + 1] = multiple
    return matrix


def shifted(H: Hessian, shift: float | Array) -> Hessian:
    """H plus a multiple of the identity, or plus a diagonal matrix."""
    if type(H) is not np.ndarray:
        return H.shifted(shift)
    matrix = np.array(H, order="C")
    matrix.ravel()[:: len(H) + 1] += shift
    return matrix


def magnitude(H: Hessian) -> float:
    """The largest magnitude of an entry, without the low-rank terms."""
    return norm_inf(H.ravel() if type(H) is np.ndarray else H.matrix.data)


def sparse_and_low_rank_parts(H: Hessian) -> tuple[Matrix, Array, Array]:
    """M, V and w with H = M + V.T diag(w) V."""
    return (sp.csr_array(H), H[:0], np.zeros(0)) if type(H) is np.ndarray else (H.matrix, H.vectors, H.weights)


def transposed_change(new: Matrix, old: Matrix, vector: Array) -> Array:
    """(new - old).T @ vector."""
    if type(new) is np.ndarray:
        return vector.dot(new - old)
    return transposed_product(new, vector) - transposed_product(old, vector)
