"""Chooses between the dense and the sparse path, and refuses matrices that are too large for either."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.linalg.arrays import Matrix, compressed, dense, with_data
from .._core.user.functions import Function
from .._core.user.problem import UserProblem
from .linalg.stacking import stacked

MAX_DENSE_VARIABLES = 4000  # A problem with more takes the sparse path, whatever its Jacobian.
MAX_JACOBIAN_ENTRIES = 50_000_000  # The most entries of a Jacobian that are stored.
MIN_SPARSE_VARIABLES = 400  # A problem with fewer takes the dense path, but for the two cases below.
MIN_SPARSE_VARIABLES_WITH_EQUALITIES = 150  # For the sparse path, if equalities determine half of the variables.
MIN_SPARSE_VARIABLES_WITH_SPARSE_INPUT = 61  # For the sparse path, if the user's Jacobians are all sparse matrices.
MAX_SPARSE_DENSITY = 0.05  # The fraction of nonzero entries up to which a matrix counts as sparse.


class SparseAwareProblem(UserProblem):
    """The user's problem, with its Jacobian in CSR format where that pays."""

    sparse: bool | None = None  # settled by the first Jacobian
    defers_hessians = False  # whether the search for sparse Hessians waits until L-BFGS has proved slow
    _last_stack: tuple[list[Matrix], Matrix] = ([], None)

    @property
    def is_huge(self) -> bool:
        """Whether it is too large for the dense path."""
        return self.n > MAX_DENSE_VARIABLES or self.n * self.m > MAX_JACOBIAN_ENTRIES

    def jacobian(self, parts: list[Matrix]) -> Matrix:
        if self.sparse is None:
            self._choose_storage(parts)
        return super().jacobian(parts)

    def _choose_storage(self, parts: list[Matrix]) -> None:
        """Settles on the dense or the sparse path, from the first Jacobians of the nonlinear constraints."""
        n, m = self.n, self.m
        self.sparse = False
        if self.is_huge:
            self.sparse = True
        elif n >= self._min_sparse_variables(parts):
            entries = sum(_count_entries(part) for part in (*parts, *(block.body for block in self.linear)))
            self.sparse = entries <= MAX_SPARSE_DENSITY * n * (n + m) and not self._has_dense_hessian()
        self._convert_linear_blocks()

    def use_sparse_path(self) -> None:
        """From now on, for a problem that began on the dense one."""
        self.sparse = True
        self._convert_linear_blocks()

    def _convert_linear_blocks(self) -> None:
        for block in self.linear:
            block.body = compressed(block.body) if self.sparse else dense(block.body)
        self._bodies = [block.body for block in self.blocks if block.lower.size]

    def _min_sparse_variables(self, parts: list[Matrix]) -> int:
        is_given_sparse = all(type(part) is not np.ndarray for part in (*parts, *(block.body for block in self.linear)))
        if self.m and is_given_sparse and all(f.jac is not None for f in (self.objective, *self.functions)):
            return MIN_SPARSE_VARIABLES_WITH_SPARSE_INPUT
        return (
            MIN_SPARSE_VARIABLES_WITH_EQUALITIES if 2 * np.count_nonzero(self.equal) >= self.n else MIN_SPARSE_VARIABLES
        )

    def _has_dense_hessian(self) -> bool:
        if not callable(self.objective.hess) or not self.may_call_objective(
            self.constraints(self.x0, self.x0.tobytes())
        ):
            return False
        return _is_dense_hessian(self.objective.hessian(self.x0, np.ones(1)))

    def _stacked(self, parts: list[Matrix]) -> Matrix:
        """If the parts share their index arrays with the last ones, so does the result."""
        if not self.sparse:
            return super()._stacked(parts)
        last_parts, last = self._last_stack
        if any(type(part) is np.ndarray for part in parts):
            return stacked(parts, self.n)
        if len(last_parts) > 1 and all(a.indices is b.indices for a, b in zip(parts, last_parts, strict=True)):
            return with_data(last, np.concatenate([part.data for part in parts]))
        self._last_stack = parts, stacked(parts, self.n)
        return self._last_stack[1]


def refuse_if_too_large(function: Function, entries: int) -> None:
    """Raises ValueError before a differenced Jacobian with too many `entries` is allocated."""
    if min(entries, function.size * function.n) > MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"{function.name.format('jac')} is missing, and differencing a Jacobian of shape "
            f"{(function.size, function.n)} would pass the limit of {MAX_JACOBIAN_ENTRIES:,} stored numbers. Pass a "
            "jac that returns a scipy.sparse array, or a NonlinearConstraint with finite_diff_jac_sparsity."
        )


def refuse_dense_hessian(function: Function, hessian: Any) -> None:
    """Raises ValueError for a full Hessian beyond the dense path's limit. One factorisation could take minutes."""
    if function.n > MAX_DENSE_VARIABLES and _is_dense_hessian(hessian):
        name = function.name.format("hess")
        raise ValueError(
            f"{name} returned a dense array of shape {hessian.shape}, but with more than {MAX_DENSE_VARIABLES:,} "
            f"variables a Hessian must be sparse. Return a scipy.sparse array if most entries are zero. Otherwise "
            f"leave {name} out, and a limited-memory approximation is used."
        )


def _is_dense_hessian(hessian: Any) -> bool:
    """Whether it is a NumPy array with too many nonzero entries for the sparse path."""
    return type(hessian) is np.ndarray and _count_entries(hessian) > MAX_SPARSE_DENSITY * hessian.size


def _count_entries(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix)) if type(matrix) is np.ndarray else matrix.nnz
