"""Quasi-Newton matrices, built from steps s and the changes w of a gradient along them."""

from __future__ import annotations

from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dposv

from .._linalg.arrays import Array, inner, norm_inf
from .._linalg.sparse_plus_low_rank import SparsePlusLowRank, identity

DAMPING = 0.2  # Powell's: one update lowers the curvature along s to no less than this share
MOST_GROWTH = 10.0  # of the matrix, by an update along which the curvature was not positive
PAIRS = 6  # that the limited-memory matrix keeps
LEAST_FIRST_FACTOR = 1e-2  # by which the first update may scale the whole matrix
LEAST_FACTOR = 0.3  # the same for later ones
SHIFTING = 0.1  # the rows' share in the change of the gradient, from which those later ones do so
LEAST_COSINE = 0.1  # between s and what B misses, for a rank-one update that adds curvature
LEAST_DETERMINANT = 1e-3  # after one that removes curvature, relative to that after BFGS


def damped(w: Array, Bs: Array, sw: float, sBs: float) -> tuple[Array, float]:
    share = (1 - DAMPING) * sBs / (sBs - sw)
    return share * w + (1 - share) * Bs, DAMPING * sBs


class HybridSR1BFGS:
    """Symmetric rank-one updates wherever they keep the matrix safely positive definite, and damped BFGS elsewhere.

    The first keep what earlier steps taught, so they find a quadratic's Hessian without exact line searches. Each
    update makes a new array, so a factorisation can tell by identity that it is stale.
    """

    def __init__(self, n: int, curvature: float | Array) -> None:
        self.is_fresh = isinstance(curvature, float)  # and so only a guess
        self.matrix: Any = identity(n, curvature, sparse=False) if isinstance(curvature, float) else np.diag(curvature)

    def update(self, s: Array, w: Array, rows: Array | None = None) -> None:
        """`rows` is their part of w. If it is large, the Hessian shifts with the multipliers, and soon goes stale."""
        Bs = self.matrix.dot(s)
        sBs, sw = inner(s, Bs), inner(s, w)
        if not (0 < sBs < inf and -inf < sw < inf):
            return
        if not self.is_fresh and self._is_rank_one_safe(s, miss := w - Bs, sw, sBs):
            self.matrix = dger(1 / (sw - sBs), miss, miss, 1, 1, self.matrix.T).T
            return
        # BFGS corrects too much curvature only slowly (Al-Baali).
        if 0 < sw < sBs and (self.is_fresh or (rows is not None and norm_inf(rows) > SHIFTING * norm_inf(w))):
            factor = max(sw / sBs, LEAST_FIRST_FACTOR if self.is_fresh else LEAST_FACTOR)
            self.matrix, Bs, sBs = factor * self.matrix, factor * Bs, factor * sBs
        if sw < DAMPING * sBs:
            w, sw = self._damped(s, w, Bs, sw, sBs)
        B = dger(-1 / sBs, Bs, Bs, 1, 1, self.matrix.T)
        self.matrix, self.is_fresh = dger(1 / sw, w, w, 1, 1, B, 1, 1, 1).T, False

    def _is_rank_one_safe(self, s: Array, miss: Array, sw: float, sBs: float) -> bool:
        if sw >= sBs:
            return sw > 1.001 * sBs and sw - sBs > LEAST_COSINE * sqrt(inner(miss, miss) * inner(s, s))
        solved, failed = dposv(self.matrix, miss)[1:] if sw > 0 else (miss, True)
        # The determinant changes by this factor, and would by sw / sBs under BFGS.
        return not failed and 1 - inner(miss, solved) / (sBs - sw) > LEAST_DETERMINANT * sw / sBs

    def _damped(self, s: Array, w: Array, Bs: Array, sw: float, sBs: float) -> tuple[Array, float]:
        """Powell's pair, drawn further towards Bs if it would blow the matrix up, and with it the next multipliers."""
        w, sw = damped(w, Bs, sw, sBs)
        if (growth := inner(w, w) / sw / norm_inf(self.matrix.diagonal())) <= MOST_GROWTH:
            return w, sw
        w = Bs + sqrt(MOST_GROWTH / growth) * (w - Bs)
        return w, inner(s, w)

    def save(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def load(self, saved: dict[str, Any]) -> None:
        if "matrix" in saved:
            self.matrix, self.is_fresh = np.array(saved["matrix"], dtype=float, order="C"), False


class LBFGS:
    """Damped BFGS over the last few pairs, as a multiple of I plus two rank-one terms for each."""

    def __init__(self, n: int, curvature: float) -> None:
        self.n, self.curvature = n, curvature
        self.pairs: list[tuple[Array, Array]] = []
        self.matrix: Any = identity(n, curvature, sparse=True)

    def update(self, s: Array, w: Array, rows: Array | None = None) -> None:
        Bs = self.matrix.dot(s)
        sBs, sw = float(s.dot(Bs)), float(s.dot(w))
        if not (0 < sBs < inf and abs(sw) < inf):
            return
        if sw < 1e-2 * sBs:
            w, sw = damped(w, Bs, sw, sBs)
        self.pairs = [*self.pairs[1 - PAIRS :], (s, w)]
        self.curvature = sw / float(s.dot(s))
        self._unroll()

    def _unroll(self) -> None:
        vectors, weights = np.zeros((2 * len(self.pairs), self.n)), np.zeros(2 * len(self.pairs))
        for k, (s, w) in enumerate(self.pairs):
            Bs = self.curvature * s + (weights[: 2 * k] * vectors[: 2 * k].dot(s)).dot(vectors[: 2 * k])
            for place, vector, sign in ((2 * k, Bs, -1), (2 * k + 1, w, 1)):
                square = float(vector.dot(vector))
                vectors[place], weights[place] = vector / sqrt(square), sign * square / vector.dot(s)
        self.matrix = SparsePlusLowRank(identity(self.n, self.curvature, sparse=True).matrix, vectors, weights)

    def save(self) -> dict[str, Any]:
        return {"curvature": self.curvature, "pairs": np.array(self.pairs)}

    def load(self, saved: dict[str, Any]) -> None:
        if "pairs" in saved:
            self.curvature, self.pairs = saved["curvature"], [(s, w) for s, w in saved["pairs"]]
            self._unroll()


class SR1:
    """Symmetric rank-one updates from zero, for terms that may well be indefinite, or linear."""

    def __init__(self, n: int) -> None:
        self.matrix: Any = np.zeros((n, n))

    def update(self, s: Array, w: Array) -> None:
        miss = w - self.matrix.dot(s)
        along = float(miss.dot(s))
        if 1e-4 * sqrt(miss.dot(miss) * s.dot(s)) < abs(along) < inf:
            self.matrix = self.matrix + np.outer(miss, miss / along)

    def save(self) -> dict[str, Any]:
        return {"remainder": self.matrix}

    def load(self, saved: dict[str, Any]) -> None:
        self.matrix = saved.get("remainder", self.matrix)
