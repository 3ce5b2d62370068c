"""A Hessian stored as a sparse matrix plus a few rank-one terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import (
    Array,
    Hessian,
    Matrix,
    dense_identity,
    diagonal_matrix,
    magnitude,
    with_data,
)


class SparsePlusLowRank:
    """matrix + vectors.T @ diag(weights) @ vectors.

    `definite` says that it is known to be positive definite. Otherwise the factorisations compute its inertia.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times this calls __rmul__

    def __init__(
        self, matrix: Matrix, vectors: Array | None = None, weights: Array | None = None, definite: bool = True
    ) -> None:
        self.matrix, self.definite = matrix, definite
        self.vectors = np.zeros((0, matrix.shape[0])) if vectors is None else vectors
        self.weights = np.zeros(0) if weights is None else weights

    @cached_property
    def is_convex(self) -> bool:
        """Whether it is known to be positive semidefinite, or is diagonally dominant.

        The inertia then need not be read from the pivots, whose signs rounding can change.
        """
        if self.definite or self.weights.size:
            return self.definite
        diagonal, magnitudes = self.matrix.diagonal(), np.abs(self.matrix.data)
        if magnitudes.sum() > (2 + 1e-9) * diagonal.sum():
            return False
        return bool(np.all(with_data(self.matrix, magnitudes) @ np.ones(diagonal.size) <= 2 * diagonal))

    def dot(self, p: Array) -> Array:
        product = self.matrix @ p
        return product + (self.weights * self.vectors.dot(p)).dot(self.vectors) if self.weights.size else product

    def __mul__(self, factor: float) -> SparsePlusLowRank:
        return SparsePlusLowRank(
            with_data(self.matrix, self.matrix.data * factor), self.vectors, self.weights * factor, self.definite
        )

    __rmul__ = __mul__

    def __add__(self, other: SparsePlusLowRank) -> SparsePlusLowRank:
        vectors, weights = np.vstack([self.vectors, other.vectors]), np.append(self.weights, other.weights)
        definite = self.definite and other.definite
        return SparsePlusLowRank(sparse_sum([self.matrix, other.matrix]), vectors, weights, definite)

    def plus_diagonal(self, diagonal: Array, definite: bool) -> SparsePlusLowRank:
        return SparsePlusLowRank(
            sparse_sum([self.matrix, diagonal_matrix(diagonal)]), self.vectors, self.weights, definite
        )

    def shifted(self, shift: float | Array) -> SparsePlusLowRank:
        return self.plus_diagonal(np.zeros(self.matrix.shape[0]) + shift, self.definite)

    def diagonal(self) -> Array:
        """Without the low-rank terms."""
        return self.matrix.diagonal()

    def with_extra_variable(self) -> SparsePlusLowRank:
        """Bordered by one more row and column, with a negligible positive diagonal entry."""
        matrix = sp.block_diag([self.matrix, diagonal_matrix(np.full(1, 1e-12 * magnitude(self)))], format="csr")
        return SparsePlusLowRank(
            sp.csr_array(matrix), np.pad(self.vectors, ((0, 0), (0, 1))), self.weights, self.definite
        )


def sparse_sum(terms: Sequence[Matrix]) -> Matrix:
    """The sum, keeping entries that happen to be zero, so that the pattern does not change with the point."""
    if len(terms) == 1:
        return terms[0]
    if all(term.data.all() for term in terms):  # scipy's own sum is faster, but drops zeros
        return sum(terms[1:], terms[0])
    parts = [term.tocoo(copy=False) for term in terms]
    data, rows, columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
    return sp.csr_array((data, (rows, columns)), shape=terms[0].shape)


def identity(n: int, multiple: float, sparse: bool | None) -> Hessian:
    return SparsePlusLowRank(diagonal_matrix(np.full(n, multiple))) if sparse else dense_identity(n, multiple)
