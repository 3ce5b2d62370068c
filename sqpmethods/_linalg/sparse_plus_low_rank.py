"""A Hessian stored as a sparse matrix plus a few rank-one terms, and operations common to it and a dense one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, norm_inf, with_data

Hessian = Any  # a dense array or a `SparsePlusLowRank`; both have `dot`, `+`, and `*` by a number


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

    def with_extra_variable(self) -> SparsePlusLowRank:
        """Bordered by one more row and column, with a negligible positive diagonal entry."""
        matrix = sp.block_diag([self.matrix, diagonal_matrix(np.full(1, 1e-12 * magnitude(self)))], format="csr")
        return SparsePlusLowRank(
            sp.csr_array(matrix), np.pad(self.vectors, ((0, 0), (0, 1))), self.weights, self.definite
        )


def diagonal_matrix(diagonal: Array) -> Matrix:
    n = diagonal.size
    return sp.csr_array((diagonal, np.arange(n, dtype=np.intc), np.arange(n + 1, dtype=np.intc)), shape=(n, n))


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
    if sparse:
        return SparsePlusLowRank(diagonal_matrix(np.full(n, multiple)))
    matrix = np.zeros((n, n))
    matrix.ravel()[:: n + 1] = multiple
    return matrix


def shifted(H: Hessian, shift: float | Array) -> Hessian:
    """H plus a multiple of the identity, or plus a diagonal matrix."""
    if isinstance(H, SparsePlusLowRank):
        return H.plus_diagonal(np.zeros(H.matrix.shape[0]) + shift, H.definite)
    matrix = np.array(H, order="C")
    matrix.ravel()[:: len(H) + 1] += shift
    return matrix


def diagonal_of(H: Hessian) -> Array:
    """The diagonal, without the low-rank terms."""
    return (H.matrix if isinstance(H, SparsePlusLowRank) else H).diagonal()


def magnitude(H: Hessian) -> float:
    """The largest magnitude of an entry, without the low-rank terms."""
    return norm_inf(H.matrix.data if isinstance(H, SparsePlusLowRank) else H.ravel())
