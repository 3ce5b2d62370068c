"""The Cholesky factorisation of a dense KKT matrix from which the constraints have been eliminated."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from ..._core.linalg.arrays import Array
from ..._core.linalg.kkt_dense import DenseKKT
from .newton_system import NewtonSystem

CONDENSING_THRESHOLD = 200  # A working set larger than 2 n plus this is eliminated instead of factored.


class CondensedKKT(NewtonSystem):
    """Factors the n-by-n matrix H + J.T inv(D) J, where -D is the constraints' diagonal block.

    The cost is linear in the number of constraints, so it suits problems with far more of them than variables.
    """

    def load(self, H: Array, J: Array, weight: float = 1.0) -> None:
        self._H, self._J, self._factored_for = weight * H, J, None

    def factor_with_diagonal(self, diagonal: Array, regularisation: Array, included: Array) -> bool:
        self._before_factoring()
        n, total = len(self._H), diagonal + regularisation
        self._diagonal, self._included, self._factored_for = diagonal, included, None
        self._inverse_D = np.where(included[n:], -1 / total[n:], 0.0)
        weighted_J = self._J * np.sqrt(self._inverse_D)[:, None]
        matrix = dsyrk(1.0, weighted_J.T, 1.0, self._H + np.diag(total[:n]), lower=1)
        self._cholesky, failed = dpotrf(np.where(included[:n] & included[:n, None], matrix, np.eye(n)), lower=1)
        return not failed

    def _solve_once(self, rhs: Array) -> Array:
        n = len(self._H)
        condensed_rhs = rhs[:n] + (self._inverse_D * rhs[n:]).dot(self._J)
        d = dpotrs(self._cholesky, np.where(self._included[:n], condensed_rhs, 0.0), lower=1)[0]
        return np.concatenate([d, self._inverse_D * (self._J.dot(d) - rhs[n:])])

    def _product(self, vector: Array) -> Array:
        d, y = vector[: len(self._H)], vector[len(self._H) :]
        product = np.concatenate([self._H.dot(d) + y.dot(self._J), self._J.dot(d)]) + self._diagonal * vector
        return np.where(self._included, product, 0.0)


class CondensingKKT(DenseKKT):
    """A `DenseKKT` that eliminates the constraints where the working set holds far more of them than variables."""

    _condensed: CondensedKKT | None = None

    def factor(self, H: Array, J: Array, working_set: Array, dual_regularization: float) -> bool:
        if np.count_nonzero(working_set) <= 2 * len(H) + CONDENSING_THRESHOLD:
            self._condensed = None
            return super().factor(H, J, working_set, dual_regularization)
        self._before_factoring()
        self._condensed = CondensedKKT()
        return self._condensed.factor(H, J, working_set, dual_regularization)

    def solve(self, rhs: Array) -> Array | None:
        return super().solve(rhs) if self._condensed is None else self._condensed.solve(rhs)
