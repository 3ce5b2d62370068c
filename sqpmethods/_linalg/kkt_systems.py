"""The matrix [[H, J.T], [J, 0]] plus a diagonal that changes often: factored sparsely, or condensed to n by n."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import nan, sqrt
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import eigvalsh
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from .arrays import Array, Matrix, inner, norm_inf, with_data
from .pattern import Pattern
from .sparse_plus_low_rank import Hessian, SparsePlusLowRank, diagonal_of, magnitude

# Both are relative. They let a singular H and dependent rows be factored, and iterative refinement takes them out.
PRIMAL_REGULARISATION, DUAL_REGULARISATION = 1e-10, 1e-11
WORST_RESIDUAL = 1e-6  # relative to the right-hand side; a solve that leaves more has met a singular matrix
MOST_REFINEMENTS = 12
EXACT = 1e-11  # the relative residual that an active-set solve aims for


class NewtonSystem(ABC):
    """What is not `live` is cut out of the system, and gets zeros in a solution. It is a `Factorisation` too."""

    _held: tuple[bytes, float] | None = None  # what `factor` was last given, while that factorisation stands

    def factor(self, H: Hessian, J: Matrix, held: Array, dual_regularization: float) -> bool:
        self.load(H, J)
        if self._held != (held.tobytes(), dual_regularization):
            m, n = J.shape
            size = float(np.abs(diagonal_of(H)).mean()) or magnitude(H) or 1.0
            regularisation = [PRIMAL_REGULARISATION * size, -max(DUAL_REGULARISATION / size - dual_regularization, 0.0)]
            self._free = np.concatenate([~held[:n], held[n:]])
            diagonals = np.repeat([[0.0, -dual_regularization], regularisation], [n, m], axis=1)
            self._is_minimum = self.decompose(diagonals[0], diagonals[1], self._free)
            self._held = held.tobytes(), dual_regularization
        return self._is_minimum

    def solve(self, rhs: Array) -> Array | None:
        solution, error = self.refined(rhs * self._free, EXACT)
        return solution if error <= WORST_RESIDUAL else None

    @abstractmethod
    def load(self, H: Hessian, J: Matrix, weight: float = 1.0) -> None:
        """Takes in weight * H and J."""

    @abstractmethod
    def decompose(self, diagonal: Array, regularisation: Array, live: Array) -> bool:
        """True if the matrix has the inertia of a minimum. Solves take `regularisation` out again."""

    @abstractmethod
    def _solve_once(self, rhs: Array) -> Array: ...

    @abstractmethod
    def _product(self, vector: Array) -> Array: ...

    def refined(self, rhs: Array, accuracy: float) -> tuple[Array, float]:
        """A solution and its relative residual, for a right-hand side that is zero where nothing is live.

        It is refined by conjugate residuals, which take out the regularisation even where that is not small.
        """
        size, solution = norm_inf(rhs) or 1.0, self._solve_once(rhs)
        residual = rhs - self._product(solution)
        basis: list[tuple[Array, Array]] = []
        while len(basis) < MOST_REFINEMENTS and (error := norm_inf(residual)) > accuracy * size:
            change = self._solve_once(residual)
            image = self._product(change)
            for old_change, old_image in basis:
                overlap = inner(image, old_image)
                change, image = change - overlap * old_change, image - overlap * old_image
            if not (length := sqrt(inner(image, image))) > 0:
                break
            change, image = change / length, image / length
            basis.append((change, image))
            share = inner(residual, image)
            solution, residual = solution + share * change, residual - share * image
            if len(basis) > 1 and norm_inf(residual) > 0.7 * error:
                break
        if len(basis) > 1:  # the recurrence may have drifted from the true residual
            residual = rhs - self._product(solution)
        return solution, norm_inf(residual) / size if inner(residual, residual) < np.inf else np.inf


class SparseKKT(NewtonSystem):
    """qdldl's LDL of the whole matrix, with the low-rank part of H added by Woodbury's identity.

    What is not live keeps its place as a row of the identity, so one symbolic factorisation serves every working
    set, every interior step, and every point whose patterns lie within those seen before.
    """

    def __init__(self) -> None:
        self._version = 0  # of the pattern that has been analysed
        self._loaded: tuple[Any, ...] = (None, None, None)
        self._solver: Any = None
        self._data: Any = None
        self._live: Any = None  # that for which `_cut`, the entries to leave out, were found

    def load(self, H: SparsePlusLowRank, J: Matrix, weight: float = 1.0) -> None:
        if H is self._loaded[0] and J is self._loaded[1] and weight == self._loaded[2]:
            return
        if self._loaded[0] is None:
            m, self._n = J.shape
            self._signs, self._pattern = np.repeat([1.0, -1.0], [self._n, m]), Pattern(self._n + m, is_lower=True)
        if J is not self._loaded[1]:  # a row's pivot must be in proportion to its square, or rounding would swamp H
            ones = np.ones(self._n)
            self._squares = np.concatenate([ones, np.maximum(with_data(J, J.data * J.data) @ ones, 1.0)])
        self._loaded, self._data, self._held = (H, J, weight), None, None
        pattern, n = self._pattern, self._n
        lower = pattern.sum([H.matrix, J], [0, n])
        self._entries = lower.data
        if weight != 1:
            self._entries[: lower.indptr[n]] *= weight
        if pattern.version != self._version:  # the rows of a lower triangle are the columns of an upper one
            self._version, self._lower, self._solver, self._live = pattern.version, lower, None, None
            self._upper = sp.csc_matrix((lower.data, lower.indices, lower.indptr), shape=lower.shape)

    def decompose(self, diagonal: Array, regularisation: Array, live: Array) -> bool:
        pattern, self._held = self._pattern, None
        if live is not self._live:
            self._live, self._dead, self._data = live, (~live).nonzero()[0], None
            self._cut = (~(live[pattern.rows] & live[pattern.columns])).nonzero()[0] if self._dead.size else self._dead
        if self._data is None:
            self._data = self._entries.copy()
            self._data[self._cut] = 0.0
            self._upper.data = self._lower.data = self._data
            self._own_diagonal = self._entries[pattern.diagonal]
        self._diagonal = self._own_diagonal + diagonal
        self._diagonal[self._dead] = self._signs[self._dead]
        self._data[pattern.diagonal] = self._diagonal + regularisation * self._squares
        is_minimum = self._factor_entries() and self._count_missing_curvature() == 0
        self._data[pattern.diagonal] = 0.0  # qdldl has its own copy, and a product adds the diagonal once
        return is_minimum

    def _factor_entries(self) -> bool:
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except RuntimeError:  # a zero pivot
            return False
        return True

    def _count_missing_curvature(self) -> float:
        """By how many the positive eigenvalues fall short of n, once the low-rank part is added. NaN if singular."""
        H, _, weight = self._loaded
        missing, self._weights = 0, weight * H.weights
        if not H.is_convex:
            pivots = self._solver.factors()[1]
            if not np.abs(pivots).min() > 0:  # `update` does not report it
                return nan
            missing = self._n - np.count_nonzero(pivots > 0)
        if not H.weights.size:
            return missing
        self._vectors = np.zeros((H.weights.size, self._signs.size))
        np.multiply(H.vectors, self._live[: self._n], out=self._vectors[:, : self._n])
        self._images = np.array([self._solver.solve(vector) for vector in self._vectors])
        core = np.diag(1 / self._weights) + self._images @ self._vectors.T
        try:
            self._core = np.linalg.inv(core)
            gained = 0 if H.is_convex else np.count_nonzero(self._weights > 0) - np.count_nonzero(eigvalsh(core) > 0)
        except np.linalg.LinAlgError:
            return nan
        return float(missing - gained)  # Haynsworth's rule

    def _solve_once(self, rhs: Array) -> Array:
        solution = self._solver.solve(rhs)
        if self._weights.size:
            solution -= self._core.dot(self._vectors.dot(solution)).dot(self._images)
        return solution

    def _product(self, vector: Array) -> Array:
        product = self._diagonal * vector
        product += self._lower @ vector
        product += self._upper @ vector
        if self._weights.size:
            product += (self._weights * self._vectors.dot(vector)).dot(self._vectors)
        return product


class CondensedKKT(NewtonSystem):
    """For dense rows that far outnumber the variables: they are eliminated, in time linear in their number."""

    def load(self, H: Array, J: Array, weight: float = 1.0) -> None:
        self._H, self._J, self._held = weight * H, J, None

    def decompose(self, diagonal: Array, regularisation: Array, live: Array) -> bool:
        n, total = len(self._H), diagonal + regularisation
        self._diagonal, self._live, self._held = diagonal, live, None
        self._stiffness = np.where(live[n:], -1 / total[n:], 0.0)
        rows = self._J * np.sqrt(self._stiffness)[:, None]
        matrix = dsyrk(1.0, rows.T, 1.0, self._H + np.diag(total[:n]), lower=1)
        self._root, failed = dpotrf(np.where(live[:n] & live[:n, None], matrix, np.eye(n)), lower=1)
        return not failed

    def _solve_once(self, rhs: Array) -> Array:
        n = len(self._H)
        d = dpotrs(self._root, (rhs[:n] + (self._stiffness * rhs[n:]).dot(self._J)) * self._live[:n], lower=1)[0]
        return np.concatenate([d, self._stiffness * (self._J.dot(d) - rhs[n:])])

    def _product(self, vector: Array) -> Array:
        d, y = vector[: len(self._H)], vector[len(self._H) :]
        return (
            np.concatenate([self._H.dot(d) + y.dot(self._J), self._J.dot(d)]) + self._diagonal * vector
        ) * self._live
