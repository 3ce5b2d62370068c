"""The scaled problem, on the dense or the sparse path."""

from __future__ import annotations

from .._core.linalg.arrays import Hessian
from .._core.problem import Problem
from .differences.jacobian import SparseDifferences
from .linalg.sparse_plus_low_rank import identity
from .user_problem import SparseAwareProblem


class LargeProblem(Problem):
    user: SparseAwareProblem
    differences: SparseDifferences

    @property
    def is_large(self) -> bool:  # type: ignore[override]
        return bool(self.user.sparse)

    def identity(self, multiple: float) -> Hessian:
        return identity(self.n, multiple, self.user.sparse)
