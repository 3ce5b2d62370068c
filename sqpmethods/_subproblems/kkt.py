"""Factorisations of the KKT matrix [[H, J.T], [J, -μ I]], cut down to the free variables and the held rows."""

from __future__ import annotations

from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dsytrf

from .._arrays import Array, Matrix, entry_rows, norm_inf, transposed_product
from .qp import Hessian
from .sparse_hessian import SparseHessian, magnitude

# Both are relative. They let a singular H and dependent rows be factored, and iterative refinement takes them out.
PRIMAL_REGULARISATION = 1e-10
DUAL_REGULARISATION = 1e-13


class Factorisation(Protocol):
    def factor(self, H: Hessian, J: Matrix, held: Array, softness: float) -> bool:
        """Factors for the limits marked in `held`. True if H + J.T J / μ is positive definite on what is free."""

    def solve(self, rhs: Array) -> Array:
        """(d, y) for a right-hand side of n + m entries. Fixed variables and loose rows get zeros."""


class DenseKKT:
    """Two Cholesky factorisations if H is positive definite, and LAPACK's indefinite LDL if not.

    The factor of H is kept while only the rows change, and everything while nothing does.
    """

    def __init__(self) -> None:
        self._H: Array | None = None
        self._root: Any = None
        self._indefinite = 0
        self._J: Array | None = None
        self._held = np.zeros(0, dtype=bool)
        self._softness = 0.0
        self._convex = False

    def factor(self, H: Array, J: Array, held: Array, softness: float) -> bool:
        n = len(H)
        same_H = H is self._H and held[:n].tobytes() == self._held[:n].tobytes()
        if same_H and J is self._J and softness == self._softness and held.tobytes() == self._held.tobytes():
            return self._convex
        self._H, self._J, self._held, self._softness = H, J, held, softness
        if not same_H:
            self._free = free = (~held[:n]).nonzero()[0]
            self._reduced = H if free.size == n else H.take(free, 0).take(free, 1)
            self._root, self._indefinite = dpotrf(self._reduced.T, lower=1, clean=0) if free.size else (None, 0)
        self._rows = n + held[n:].nonzero()[0]
        normals = J.take(self._rows - n, 0)
        self._normals = normals if self._free.size == n else normals.take(self._free, 1)
        self._convex = self._factor_indefinite() if self._indefinite else self._factor_schur()
        return self._convex

    def _factor_schur(self) -> bool:
        k = self._rows.size
        if not k:
            return True
        if self._free.size:
            self._spread = dtrsm(1.0, self._root, self._normals.T, lower=1)
            schur = dsyrk(1.0, self._spread, trans=1, lower=1)
        else:
            schur = np.zeros((k, k), order="F")
        diagonal = schur.T.ravel()[:: k + 1]
        diagonal += self._softness + DUAL_REGULARISATION * (diagonal + (1e-6 * norm_inf(diagonal) or 1.0))
        self._schur, failed = dpotrf(schur, lower=1, clean=0, overwrite_a=1)
        return not failed

    def _factor_indefinite(self) -> bool:
        free, k = self._free.size, self._rows.size
        matrix = np.zeros((free + k, free + k), order="F")
        matrix[:free, :free], matrix[free:, :free] = self._reduced, self._normals
        softness = self._softness or 10 * DUAL_REGULARISATION / (magnitude(self._reduced) or 1.0)
        np.fill_diagonal(matrix[free:, free:], -softness)
        ldl, pivots, failed = dsytrf(matrix, lower=1, lwork=64 * (free + k))
        paired = pivots < 0  # a 2-by-2 pivot has one eigenvalue of each sign
        if failed or np.count_nonzero(paired) // 2 + np.count_nonzero(ldl.diagonal()[~paired] < 0) != k:
            return False
        if hasattr(lapack, "dsytrs"):
            self._solve_indefinite = partial(lapack.dsytrs, ldl, pivots, lower=1)
        else:  # before scipy 1.15
            matrix[:free, free:] = self._normals.T
            self._solve_indefinite = partial(lapack.dgetrs, *lapack.dgetrf(matrix)[:2])
        return True

    def solve(self, rhs: Array) -> Array:
        top, bottom = rhs.take(self._free), rhs.take(self._rows)
        d, y = self._solve_once(top, bottom)
        if d.size and y.size:
            dd, dy = self._solve_once(
                top - self._reduced.dot(d) - y.dot(self._normals), bottom - self._normals.dot(d) + self._softness * y
            )
            d, y = d + dd, y + dy
        solution = np.zeros(rhs.size)
        solution[self._free], solution[self._rows] = d, y
        return solution

    def _solve_once(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        if self._indefinite:
            both = self._solve_indefinite(np.append(top, bottom))[0]
            return both[: top.size], both[top.size :]
        if not top.size:
            return top, dpotrs(self._schur, -bottom, lower=1)[0] if bottom.size else bottom
        half, y = dtrsv(self._root, top, lower=1), bottom
        if bottom.size:
            y = dpotrs(self._schur, half.dot(self._spread) - bottom, lower=1)[0]
            half = half - self._spread.dot(y)
        return dtrsv(self._root, half, lower=1, trans=1), y


class SparseKKT:
    """qdldl's LDL of the whole matrix, with the low-rank part of H added by Woodbury's identity.

    What is not free or held keeps its place as a row of the identity, so one symbolic factorisation
    serves every working set, and every point whose patterns lie within those seen before.
    """

    def __init__(self) -> None:
        self._keys = np.zeros(0, dtype=np.int64)  # column * size + row, for the upper triangle
        self._patterns: list[Array] = []
        self._solver: Any = None
        self._last: tuple[Any, ...] = (None, None, None, None)
        self._proof: tuple[Any, ...] = (None, None, None)  # what was last shown convex
        self._convex = False

    def factor(self, H: SparseHessian, J: Matrix, held: Array, softness: float) -> bool:
        same_matrices = H is self._last[0] and J is self._last[1]
        if same_matrices and softness == self._last[3] and np.array_equal(held, self._last[2]):
            return self._convex
        self._last = H, J, held, softness
        n = J.shape[1]
        if not same_matrices:
            self._load(H.matrix, J)
        self._live = live = np.concatenate([~held[:n], held[n:]])
        size = self._size
        data = self._values * (live[self._row] & live[self._column])
        self._regular = np.repeat(
            [PRIMAL_REGULARISATION * size, -max(DUAL_REGULARISATION / size - softness, 0.0)], J.shape[::-1]
        )
        data[self._diagonal[n:]] = -softness
        data[self._diagonal] = np.where(live, data[self._diagonal] + self._regular, np.repeat([1, -1], J.shape[::-1]))
        self._upper.data = data
        self._convex = self._factor_upper(J.shape[0]) and self._add_low_rank(H)
        return self._convex

    def _load(self, H: Matrix, J: Matrix) -> None:
        patterns = [H.indptr, H.indices, J.indptr, J.indices]
        if not self._patterns or not all(map(np.array_equal, patterns, self._patterns)):
            self._patterns = patterns
            self._place(H, J)
        self._values = np.zeros(self._keys.size)
        self._values[self._places] = np.concatenate([H.data[self._lower_of_H], J.data])
        diagonal = np.abs(self._values[self._diagonal[: H.shape[0]]])
        self._size = float(diagonal.mean()) or norm_inf(H.data) or 1.0

    def _place(self, H: Matrix, J: Matrix) -> None:
        """Finds the entries' places in the pattern, which grows if it has to."""
        n, size = H.shape[0], sum(J.shape)
        rows = entry_rows(H)
        self._lower_of_H = (H.indices <= rows).nonzero()[0]
        keys = np.concatenate([(rows * size + H.indices)[self._lower_of_H], (n + entry_rows(J)) * size + J.indices])
        self._places = np.searchsorted(self._keys, keys)
        if self._keys.size and np.array_equal(self._keys.take(self._places, mode="clip"), keys):
            return
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        merged = np.sort(np.concatenate([self._keys, keys, diagonal]), kind="stable")
        self._keys = merged[np.append(True, merged[1:] != merged[:-1])]
        self._places, self._diagonal = np.searchsorted(self._keys, keys), np.searchsorted(self._keys, diagonal)
        self._column, self._row = np.divmod(self._keys, size)
        starts = np.append(0, self._diagonal + 1)
        self._upper = sp.csc_matrix((np.ones(self._keys.size), self._row, starts), shape=(size, size))
        self._solver = None

    def _factor_upper(self, m: int) -> bool:
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except RuntimeError:  # a zero pivot
            return False
        H, J, held, softness = self._last
        # Where H is convex, it stays so when more limits are held.
        is_known = self._proof[0] is H and self._proof[1] is J and not softness and not np.any(self._proof[2] > held)
        if H.definite or is_known:
            return True
        pivots = self._solver.factors()[1]  # `update` reports no zero pivot, so count both signs
        is_convex = np.count_nonzero(pivots < 0) == m and np.count_nonzero(pivots > 0) == pivots.size - m
        self._proof = (H, J, held) if is_convex else self._proof
        return bool(is_convex)

    def _add_low_rank(self, H: SparseHessian) -> bool:
        if not H.weights.size:
            return True
        n = H.vectors.shape[1]
        self._vectors = H.vectors * self._live[:n]
        padding = np.zeros(self._live.size - n)
        self._images = np.array([self._solver.solve(np.concatenate([vector, padding])) for vector in self._vectors])
        try:
            self._core = np.linalg.inv(np.diag(1 / H.weights) + self._images[:, :n] @ self._vectors.T)
        except np.linalg.LinAlgError:
            return False
        return True

    def _solve_once(self, rhs: Array) -> Array:
        solution = self._solver.solve(rhs)
        if self._last[0].weights.size:
            solution -= self._core.dot(self._vectors.dot(solution[: self._vectors.shape[1]])).dot(self._images)
        return solution

    def _product(self, solution: Array) -> Array:
        H, J, _, softness = self._last
        d, y = solution[: J.shape[1]], solution[J.shape[1] :]
        return np.concatenate([H.dot(d) + transposed_product(J, y), J @ d - softness * y]) * self._live

    def solve(self, rhs: Array) -> Array:
        """Refined by conjugate residuals, which take out the regularisation even where it is not small."""
        residual = rhs * self._live
        solution, goal = np.zeros(rhs.size), 1e-11 * norm_inf(residual)
        basis: list[tuple[Array, Array]] = []
        while len(basis) < 12 and (error := norm_inf(residual)) > goal:
            change = self._solve_once(residual)
            image = self._product(change)
            for old_change, old_image in basis:
                overlap = image.dot(old_image)
                change, image = change - overlap * old_change, image - overlap * old_image
            length = float(np.sqrt(image.dot(image)))
            if not length > 0:
                break
            basis.append((change / length, image / length))
            share = residual.dot(image) / length**2
            solution += share * change
            residual = residual - share * image
            if len(basis) > 2 and norm_inf(residual) > 0.7 * error:
                break
        return solution
