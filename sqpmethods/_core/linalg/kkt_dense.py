"""The factorisation of a dense KKT matrix on a working set, by LAPACK."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dsytrf

from .arrays import Array, magnitude, norm_inf
from .kkt import MAX_KKT_RESIDUAL

SCHUR_REGULARISATION = 1e-13  # Relative increase of the Schur complement's diagonal, for dependent constraints.


class DenseKKT:
    """The Schur-complement method if H is positive definite, and a symmetric indefinite factorisation if not.

    See Nocedal and Wright, section 16.2. The Cholesky factor of H is reused while only the active constraints change.
    """

    def __init__(self, before_factoring: Callable[[], None] = lambda: None) -> None:
        self._before_factoring = before_factoring
        self._H: Array | None = None
        self._cholesky: Any = None
        self._is_indefinite = False
        self._J: Array | None = None
        self._working_set = np.zeros(0, dtype=bool)
        self._dual_regularization = 0.0
        self._has_correct_inertia = False

    def factor(self, H: Array, J: Array, working_set: Array, dual_regularization: float) -> bool:
        self._before_factoring()
        n = len(H)
        same_H = H is self._H and working_set[:n].tobytes() == self._working_set[:n].tobytes()
        if (
            same_H
            and J is self._J
            and dual_regularization == self._dual_regularization
            and working_set.tobytes() == self._working_set.tobytes()
        ):
            return self._has_correct_inertia
        self._H, self._J, self._working_set, self._dual_regularization = H, J, working_set, dual_regularization
        if not same_H:
            self._free = free = (~working_set[:n]).nonzero()[0]
            self._free_H = H if free.size == n else H.take(free, 0).take(free, 1)
            self._cholesky, self._is_indefinite = (
                dpotrf(self._free_H.T, lower=1, clean=0) if free.size else (None, False)
            )
        self._active = n + working_set[n:].nonzero()[0]
        active_J = J.take(self._active - n, 0)
        self._active_J = active_J if self._free.size == n else active_J.take(self._free, 1)
        self._has_correct_inertia = self._factor_indefinite() if self._is_indefinite else self._factor_schur()
        return self._has_correct_inertia

    def _factor_schur(self) -> bool:
        """With H = L L.T and W = inv(L) J.T, the Schur complement is W.T W."""
        k = self._active.size
        if not k:
            return True
        if self._free.size:
            self._W = dtrsm(1.0, self._cholesky, self._active_J.T, lower=1)
            schur = dsyrk(1.0, self._W, trans=1, lower=1)
        else:
            schur = np.zeros((k, k), order="F")
        diagonal = schur.T.ravel()[:: k + 1]
        diagonal += self._dual_regularization + SCHUR_REGULARISATION * (diagonal + (1e-6 * norm_inf(diagonal) or 1.0))
        self._schur, failed = dpotrf(schur, lower=1, clean=0, overwrite_a=1)
        return not failed

    def _factor_indefinite(self) -> bool:
        free, k = self._free.size, self._active.size
        matrix = np.zeros((free + k, free + k), order="F")
        matrix[:free, :free], matrix[free:, :free] = self._free_H, self._active_J
        regularisation = self._dual_regularization or 10 * SCHUR_REGULARISATION / (magnitude(self._free_H) or 1.0)
        np.fill_diagonal(matrix[free:, free:], -regularisation)
        ldl, pivots, failed = dsytrf(matrix, lower=1, lwork=64 * (free + k))
        in_block = pivots < 0  # a 2-by-2 pivot block has one eigenvalue of each sign
        if failed or np.count_nonzero(in_block) // 2 + np.count_nonzero(ldl.diagonal()[~in_block] < 0) != k:
            return False
        if hasattr(lapack, "dsytrs"):
            self._solve_indefinite = partial(lapack.dsytrs, ldl, pivots, lower=1)
        else:  # before scipy 1.15
            matrix[:free, free:] = self._active_J.T
            self._solve_indefinite = partial(lapack.dgetrs, *lapack.dgetrf(matrix)[:2])
        return True

    def solve(self, rhs: Array) -> Array | None:
        top, bottom = rhs.take(self._free), rhs.take(self._active)
        d, y = self._solve_once(top, bottom)
        if d.size:
            H, J = self._free_H, self._active_J
            residual = top - H.dot(d) - y.dot(J)
            if y.size:  # one step of iterative refinement removes the regularisation
                dd, dy = self._solve_once(residual, bottom - J.dot(d) + self._dual_regularization * y)
                d, y = d + dd, y + dy
                residual = residual - H.dot(dd) - dy.dot(J)
            # Only stationarity is checked. The active constraints may be inconsistent, which the caller finds out.
            if not norm_inf(residual) <= MAX_KKT_RESIDUAL * max(norm_inf(top), norm_inf(y.dot(J))):
                return None
        solution = np.zeros(rhs.size)
        solution[self._free], solution[self._active] = d, y
        return solution

    def _solve_once(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        if self._is_indefinite:
            both = self._solve_indefinite(np.append(top, bottom))[0]
            return both[: top.size], both[top.size :]
        if not top.size:
            return top, dpotrs(self._schur, -bottom, lower=1)[0] if bottom.size else bottom
        forward, y = dtrsv(self._cholesky, top, lower=1), bottom
        if bottom.size:
            y = dpotrs(self._schur, forward.dot(self._W) - bottom, lower=1)[0]
            forward = forward - self._W.dot(y)
        return dtrsv(self._cholesky, forward, lower=1, trans=1), y
