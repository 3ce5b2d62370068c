"""Detects the sparsity pattern of a Hessian from its products with a few dozen vectors.

A product is a difference of first derivatives, or comes from the user's operator. Either way an entry of it is
exactly zero unless it depends on a variable that was moved.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import Array, Matrix
from ..linalg.stacking import entry_rows
from .bisection import bisect_pattern, pattern_of
from .colouring import colour_symmetric

Probe = Callable[[Array], Array]  # which entries of the gradient change when the marked variables move
MAX_SPARSE_HESSIAN_ROW = 64  # A row of a Hessian with more entries is dense, and is found through its column.
MAX_DENSE_HESSIAN_ROWS = 64  # A Hessian with more dense rows than this is not sparse.
MAX_HESSIAN_COLOURS = 100  # Each colour costs a gradient at every iteration, where L-BFGS needs one in all.


class Colouring:
    """How to read a Hessian with this pattern from its products with one vector for each colour."""

    def __init__(self, pattern: Matrix) -> None:
        self.pattern, self.colours = pattern, colour_symmetric(pattern)
        self.count = int(self.colours.max()) + 1
        rows, columns = entry_rows(pattern), pattern.indices
        is_direct = self.colours[columns] <= self.colours[rows]
        self.perturbed = np.where(
            is_direct, columns, rows
        )  # for each entry, the variable whose perturbation reveals it
        self._positions = self.colours[self.perturbed] * pattern.shape[0] + np.where(is_direct, rows, columns)

    def entries(self, products: list[Array]) -> Array:
        return np.concatenate([np.zeros(0), *products]).take(self._positions)


def find_colouring(probe: Probe, variables: Array, candidates: Matrix | None) -> Colouring | None:
    """For the Hessian in the marked `variables`, within the `candidates` if there are any. None if it is not sparse."""
    if candidates is None and (candidates := _pattern_by_bisection(probe, variables)) is None:
        return None
    colouring = Colouring(candidates)
    if colouring.count > 3 * MAX_HESSIAN_COLOURS:
        return None
    is_nonzero = colouring.entries([probe(colouring.colours == colour) for colour in range(colouring.count)]) != 0
    if not is_nonzero.all():
        colouring = Colouring(
            pattern_of(entry_rows(candidates)[is_nonzero], candidates.indices[is_nonzero], candidates.shape)
        )
    return colouring if colouring.count <= MAX_HESSIAN_COLOURS else None


def united(one: Colouring, other: Colouring) -> Colouring | None:
    """For the entries of both patterns. None if that needs too many colours."""
    pattern = sp.csr_array(one.pattern + other.pattern)
    pattern.sort_indices()
    colouring = Colouring(pattern)
    return colouring if colouring.count <= MAX_HESSIAN_COLOURS else None


def nonlinear_pairs(is_nonlinear: Matrix) -> Matrix | None:
    """The pairs of variables that enter one constraint nonlinearly, as `is_nonlinear` marks. None if a row is dense."""
    if np.diff(is_nonlinear.indptr).max(initial=0) > MAX_SPARSE_HESSIAN_ROW:
        return None
    pairs = sp.csr_array(is_nonlinear.T @ is_nonlinear)
    pairs.sort_indices()
    return pairs


def _pattern_by_bisection(probe: Probe, variables: Array) -> Matrix | None:
    """The pattern, by bisection. None if the Hessian is not sparse.

    Several blocks of columns are perturbed together. A block that shares its group with a true one survives that
    round wrongly, but seldom the next.
    """
    n, indices = variables.size, variables.nonzero()[0]
    samples = indices[indices.size // 3 :: indices.size // 3 + 1]
    if all(np.count_nonzero(probe(np.arange(n) == j)) > MAX_SPARSE_HESSIAN_ROW for j in samples):
        return None

    def depends(rows: Array, blocks: Array, block_of_column: Array) -> Array:
        most_pairs = int(np.bincount(rows[blocks % 2 == 0], minlength=1).max())
        count = 2 * most_pairs + 1  # odd, since structure comes in powers of two
        groups = np.where(block_of_column < 0, -1, block_of_column % count)
        return np.array([probe(groups == group) for group in range(count)])[blocks % count, rows]

    rows, columns, is_dense = bisect_pattern(
        depends, indices, indices, (n, n), MAX_SPARSE_HESSIAN_ROW, MAX_DENSE_HESSIAN_ROWS
    )
    if (dense_rows := is_dense.nonzero()[0]).size > MAX_DENSE_HESSIAN_ROWS:
        return None
    rows, columns = (
        np.append(rows, dense_rows.repeat(dense_rows.size)),
        np.append(columns, np.tile(dense_rows, dense_rows.size)),
    )
    return pattern_of(np.append(rows, columns), np.append(columns, rows), (n, n))
