"""Limited-memory BFGS, the quasi-Newton model of the sparse path."""

from __future__ import annotations

from math import inf, sqrt
from typing import Any

import numpy as np

from ..._core.hessian import damped
from ..._core.linalg.arrays import Array
from ..._methods.common.hessian.quasi_newton import QuasiNewtonModel
from ..linalg.sparse_plus_low_rank import SparsePlusLowRank, identity

LBFGS_MEMORY = 6  # The pairs (s, w) that L-BFGS keeps.


class LBFGS:
    """Limited-memory damped BFGS, stored as a multiple of I plus two rank-one terms for each pair (s, w)."""

    def __init__(self, n: int, curvature: float) -> None:
        self.n, self.curvature = n, curvature
        self.pairs: list[tuple[Array, Array]] = []
        self.matrix: Any = identity(n, curvature, sparse=True)

    def update(self, s: Array, w: Array, constraint_part: Array | None = None) -> None:
        Bs = self.matrix.dot(s)
        sBs, sw = float(s.dot(Bs)), float(s.dot(w))
        if not (0 < sBs < inf and abs(sw) < inf):
            return
        if sw < 1e-2 * sBs:
            w, sw = damped(w, Bs, sw, sBs)
        self.pairs = [*self.pairs[1 - LBFGS_MEMORY :], (s, w)]
        self.curvature = sw / float(s.dot(s))
        self._rebuild_matrix()

    def _rebuild_matrix(self) -> None:
        vectors, weights = np.zeros((2 * len(self.pairs), self.n)), np.zeros(2 * len(self.pairs))
        for k, (s, w) in enumerate(self.pairs):
            Bs = self.curvature * s + (weights[: 2 * k] * vectors[: 2 * k].dot(s)).dot(vectors[: 2 * k])
            for index, vector, sign in ((2 * k, Bs, -1), (2 * k + 1, w, 1)):
                square = float(vector.dot(vector))
                vectors[index], weights[index] = vector / sqrt(square), sign * square / vector.dot(s)
        self.matrix = SparsePlusLowRank(identity(self.n, self.curvature, sparse=True).matrix, vectors, weights)

    def save(self) -> dict[str, Any]:
        return {"curvature": self.curvature, "pairs": np.array(self.pairs)}

    def load(self, saved: dict[str, Any]) -> None:
        if "pairs" in saved:
            self.curvature, self.pairs = saved["curvature"], [(s, w) for s, w in saved["pairs"]]
            self._rebuild_matrix()


class LimitedMemoryModel(QuasiNewtonModel):
    saved_key = "pairs"

    def _new_matrix(self, curvature: float) -> LBFGS:
        return LBFGS(self.problem.n, curvature)
