"""The LDL factorisation of a sparse KKT matrix, by qdldl."""

from __future__ import annotations

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import eigvalsh

from ..._core.linalg.arrays import Array, Matrix, with_data
from .newton_system import NewtonSystem
from .pattern import Pattern
from .sparse_plus_low_rank import SparsePlusLowRank


class SparseKKT(NewtonSystem):
    """Factors the sparse part, and adds the low-rank part of H by Woodbury's identity.

    An excluded row stays in the matrix as a row of the identity. So one symbolic factorisation serves every working
    set, every interior-point step, and every point whose sparsity patterns lie within those seen before.
    """

    def __init__(self, before_factoring: Callable[[], None] = lambda: None) -> None:
        super().__init__(before_factoring)
        self._analysed_version = 0  # of the pattern
        self._loaded: tuple[Any, ...] = (None, None, None)
        self._solver: Any = None
        self._data: Any = None  # the entries, with those of excluded rows set to zero
        self._included: Any = None

    def load(self, H: SparsePlusLowRank, J: Matrix, weight: float = 1.0) -> None:
        if H is self._loaded[0] and J is self._loaded[1] and weight == self._loaded[2]:
            return
        if self._loaded[0] is None:
            m, self._n = J.shape
            self._signs, self._pattern = np.repeat([1.0, -1.0], [self._n, m]), Pattern(self._n + m, is_lower=True)
        if J is not self._loaded[1]:
            # qdldl does not pivot. Eliminating a constraint with gradient a and pivot δ changes H by about
            # eps |a|² / δ in rounding, so each constraint's regularisation is made proportional to |a|².
            ones = np.ones(self._n)
            squared_norms = with_data(J, J.data * J.data) @ ones
            self._regularisation_scales = np.concatenate([ones, np.maximum(squared_norms, 1.0)])
        self._loaded, self._data, self._factored_for = (H, J, weight), None, None
        pattern, n = self._pattern, self._n
        lower = pattern.sum([H.matrix, J], [0, n])
        self._entries = lower.data
        if weight != 1:
            self._entries[: lower.indptr[n]] *= weight
        if pattern.version != self._analysed_version:
            self._analysed_version, self._lower, self._solver, self._included = pattern.version, lower, None, None
            # The rows of the lower triangle are the columns of the upper one.
            self._upper = sp.csc_matrix((lower.data, lower.indices, lower.indptr), shape=lower.shape)

    def factor_with_diagonal(self, diagonal: Array, regularisation: Array, included: Array) -> bool:
        self._before_factoring()
        pattern, self._factored_for = self._pattern, None
        if included is not self._included:
            self._included, self._excluded, self._data = included, (~included).nonzero()[0], None
            self._excluded_entries = self._excluded
            if self._excluded.size:
                self._excluded_entries = (~(included[pattern.rows] & included[pattern.columns])).nonzero()[0]
        if self._data is None:
            self._data = self._entries.copy()
            self._data[self._excluded_entries] = 0.0
            self._upper.data = self._lower.data = self._data
            self._loaded_diagonal = self._entries[pattern.diagonal]
        self._diagonal = self._loaded_diagonal + diagonal
        self._diagonal[self._excluded] = self._signs[self._excluded]
        self._data[pattern.diagonal] = self._diagonal + regularisation * self._regularisation_scales
        has_correct_inertia = self._factor_sparse_part() and self._missing_positive_eigenvalues() == 0
        self._data[pattern.diagonal] = 0.0  # qdldl has its own copy, and `_product` adds the diagonal separately
        return has_correct_inertia

    def _factor_sparse_part(self) -> bool:
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except RuntimeError:  # a zero pivot
            return False
        return True

    def _missing_positive_eigenvalues(self) -> float:
        """n less the number of positive eigenvalues, or NaN if the matrix is singular. Adds the low-rank part."""
        H, _, weight = self._loaded
        missing, self._weights = 0, weight * H.weights
        if not H.is_convex:
            pivots = self._solver.factors()[1]
            if not np.abs(pivots).min() > 0:  # qdldl's `update` does not report a zero pivot
                return nan
            missing = int(self._n - np.count_nonzero(pivots > 0))
        if not H.weights.size:
            return missing
        self._vectors = np.zeros((H.weights.size, self._signs.size))
        np.multiply(H.vectors, self._included[: self._n], out=self._vectors[:, : self._n])
        self._solved_vectors = np.array([self._solver.solve(vector) for vector in self._vectors])
        capacitance = np.diag(1 / self._weights) + self._solved_vectors @ self._vectors.T
        try:
            self._inverse_capacitance = np.linalg.inv(capacitance)
            if not H.is_convex:  # Haynsworth's inertia formula
                missing -= int(np.count_nonzero(self._weights > 0) - np.count_nonzero(eigvalsh(capacitance) > 0))
        except np.linalg.LinAlgError:
            return nan
        return missing

    def _solve_once(self, rhs: Array) -> Array:
        solution = self._solver.solve(rhs)
        if self._weights.size:
            solution -= self._inverse_capacitance.dot(self._vectors.dot(solution)).dot(self._solved_vectors)
        return solution

    def _product(self, vector: Array) -> Array:
        product = self._diagonal * vector
        product += self._lower @ vector
        product += self._upper @ vector
        if self._weights.size:
            product += (self._weights * self._vectors.dot(vector)).dot(self._vectors)
        return product
