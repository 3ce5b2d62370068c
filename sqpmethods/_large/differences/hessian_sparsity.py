"""Detects the sparsity pattern of a Hessian from its products with a few vectors.

A product is a difference of first derivatives, or comes from the user's operator. Either way an entry of it is
exactly zero unless it depends on a variable that was moved. Most Hessians lie on a few diagonals, so that is tried
first. Any other pattern takes dozens of products to find.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..._core.linalg.arrays import TINY, Array, Matrix, compressed, pseudorandom_vector, with_data
from ..linalg.stacking import entry_rows
from .bisection import bisect_pattern, pattern_of
from .colouring import colour_symmetric

Product = Callable[[Array], Array]  # of the Hessian with a move of the variables
MAX_BAND_TRIALS = 3  # The sets of diagonals that are tried before a search.
MAX_BAND_COLOURS = 20  # With more, a trial would cost about as much as the search.
BAND_TOLERANCE = 1e-4  # The relative error with which they must predict each entry of one more product.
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
        self._perturbed = np.where(is_direct, columns, rows)  # for each entry, the variable whose move reveals it
        self._positions = self.colours[self._perturbed] * pattern.shape[0] + np.where(is_direct, rows, columns)

    def moves(self, steps: Array) -> Iterator[Array]:
        """For each colour, the steps of its variables."""
        return (np.where(self.colours == colour, steps, 0.0) for colour in range(self.count))

    def hessian(self, products: Iterable[Array], steps: Array) -> Matrix:
        """From its products with `moves(steps)`."""
        entries = np.concatenate([np.zeros(0), *products]).take(self._positions)
        return with_data(self.pattern, entries / steps.take(self._perturbed))

    def measure(self, product: Product, steps: Array) -> Matrix:
        return self.hessian(map(product, self.moves(steps)), steps)


def find_pattern(product: Product, steps: Array, candidates: Matrix | None) -> Matrix | None:
    """That of the Hessian in the variables that have steps, within any `candidates`. None if it is not sparse."""
    if candidates is None:
        change = product(steps)
        indices = np.flatnonzero((steps != 0) & (change != 0))
        if (band := _pattern_on_diagonals(product, steps, indices, change)) is not None:
            return band
        if (candidates := _pattern_by_bisection(product, steps, indices)) is None:
            return None
    colouring = Colouring(candidates)
    return None if colouring.count > 3 * MAX_HESSIAN_COLOURS else colouring.measure(product, steps) != 0


def uneven(lengths: Array, index: int) -> Array:
    """Each changed by up to a half, so that no terms cancel by symmetry."""
    return lengths * (1 + 0.5 * pseudorandom_vector(lengths.size, index))


def _pattern_on_diagonals(product: Product, steps: Array, indices: Array, change: Array) -> Matrix | None:
    """The pattern, if a few diagonals in these variables explain `change`, the product with `steps`.

    The main diagonal is tried first. The column whose row is explained worst then shows which others to add.
    """
    n, offsets = steps.size, np.zeros(1, dtype=int)
    for _ in range(MAX_BAND_TRIALS):
        rows, columns = indices.repeat(offsets.size), np.add.outer(indices, offsets).ravel()
        exists = np.isin(columns, indices)
        if (colouring := Colouring(pattern_of(rows[exists], columns[exists], (n, n)))).count > MAX_BAND_COLOURS:
            break
        band = colouring.measure(product, uneven(steps, 4))
        errors = np.abs(band @ steps - change)[indices] / (abs(band) @ np.abs(steps) + TINY)[indices]
        if np.all(errors <= BAND_TOLERANCE):
            return band != 0
        worst = indices[errors.argmax()]
        found = np.flatnonzero(product(np.where(np.arange(n) == worst, steps, 0.0))) - worst
        if np.isin(found, offsets).all() or found.size > MAX_BAND_COLOURS:
            break
        offsets = np.union1d(offsets, [found, -found])
    return None


def nonlinear_pairs(is_nonlinear: Matrix) -> Matrix | None:
    """The pairs of variables that enter one constraint nonlinearly, as `is_nonlinear` marks. None if a row is dense."""
    if np.diff(is_nonlinear.indptr).max(initial=0) > MAX_SPARSE_HESSIAN_ROW:
        return None
    return compressed(is_nonlinear.T @ is_nonlinear)


def _pattern_by_bisection(product: Product, steps: Array, indices: Array) -> Matrix | None:
    """The pattern, by bisection. None if the Hessian is not sparse.

    Several blocks of columns are perturbed together. A block that shares its group with a true one survives that
    round wrongly, but seldom the next.
    """

    def probe(is_moved: Array) -> Array:
        return product(np.where(is_moved, steps, 0.0)) != 0

    n = steps.size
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
