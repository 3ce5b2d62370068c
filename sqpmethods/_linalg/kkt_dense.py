"""Factorisations of the KKT matrix [[H, J.T], [J, -μ I]], cut down to the free variables and the held rows."""

from __future__ import annotations

from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dsytrf

from .arrays import Array, Matrix, norm_inf
from .kkt_systems import WORST_RESIDUAL, CondensedKKT
from .sparse_plus_low_rank import Hessian, magnitude

DUAL_REGULARISATION = 1e-13  # relative. It lets dependent rows be factored, and refinement takes it out.
SPARE_ROWS = 200  # held, beyond two for each variable, at which they are eliminated and not factored


class Factorisation(Protocol):
    def factor(self, H: Hessian, J: Matrix, held: Array, dual_regularization: float) -> bool:
        """Factors for the limits marked in `held`. True if H + J.T J / μ is positive definite on what is free."""

    def solve(self, rhs: Array) -> Array | None:
        """(d, y) for a right-hand side of n + m entries, or None if they would not meet the equations.

        Fixed variables and loose rows get zeros.
        """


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
        self._dual_regularization = 0.0
        self._convex = False
        self._condensed: CondensedKKT | None = None

    def factor(self, H: Array, J: Array, held: Array, dual_regularization: float) -> bool:
        n = len(H)
        self._condensed = CondensedKKT() if np.count_nonzero(held) > 2 * n + SPARE_ROWS else None
        if self._condensed is not None:
            return self._condensed.factor(H, J, held, dual_regularization)
        same_H = H is self._H and held[:n].tobytes() == self._held[:n].tobytes()
        if (
            same_H
            and J is self._J
            and dual_regularization == self._dual_regularization
            and held.tobytes() == self._held.tobytes()
        ):
            return self._convex
        self._H, self._J, self._held, self._dual_regularization = H, J, held, dual_regularization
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
        diagonal += self._dual_regularization + DUAL_REGULARISATION * (diagonal + (1e-6 * norm_inf(diagonal) or 1.0))
        self._schur, failed = dpotrf(schur, lower=1, clean=0, overwrite_a=1)
        return not failed

    def _factor_indefinite(self) -> bool:
        free, k = self._free.size, self._rows.size
        matrix = np.zeros((free + k, free + k), order="F")
        matrix[:free, :free], matrix[free:, :free] = self._reduced, self._normals
        dual_regularization = self._dual_regularization or 10 * DUAL_REGULARISATION / (magnitude(self._reduced) or 1.0)
        np.fill_diagonal(matrix[free:, free:], -dual_regularization)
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

    def solve(self, rhs: Array) -> Array | None:
        if self._condensed is not None:
            return self._condensed.solve(rhs)
        top, bottom = rhs.take(self._free), rhs.take(self._rows)
        d, y = self._solve_once(top, bottom)
        if d.size:
            residual = top - self._reduced.dot(d) - y.dot(self._normals)
            if y.size:
                dd, dy = self._solve_once(residual, bottom - self._normals.dot(d) + self._dual_regularization * y)
                d, y = d + dd, y + dy
                residual = residual - self._reduced.dot(dd) - dy.dot(self._normals)
            # Only the first block is checked. Whether the held rows are met is the caller's question.
            if not norm_inf(residual) <= WORST_RESIDUAL * max(norm_inf(top), norm_inf(y.dot(self._normals))):
                return None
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
