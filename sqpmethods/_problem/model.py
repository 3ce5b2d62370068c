"""The user's problem in one form and in the user's units: xl <= x <= xu, cl <= c(x) <= cu."""

from __future__ import annotations

from math import nan
from typing import Any

import numpy as np

from .._arrays import Array, Matrix, compressed, dense, sparsified, stacked
from .arguments import read_bounds, read_objective, read_start
from .constraints import read_constraints
from .functions import Budget, Function

MOST_DENSE_VARIABLES = 4000
MOST_DENSE_ENTRIES = 50_000_000  # of the Jacobian
FEWEST_SPARSE_VARIABLES = 400
FEWEST_IF_TIED = 150  # where equalities tie down half of them, so that a limited-memory Hessian loses little
SPARSE_DENSITY = 0.05


class Model:
    """Limits are stacked as (x, c): `lower` and `upper` hold n bounds, then m row limits."""

    def __init__(
        self,
        fun: Any,
        x0: Any,
        args: Any,
        jac: Any,
        hess: Any,
        hessp: Any,
        bounds: Any,
        constraints: Any,
        budget: Budget,
    ) -> None:
        self.given_start = read_start(x0)
        self.n = n = self.given_start.size
        self.budget = budget
        self.has_bounds = bounds is not None
        self.xl, self.xu = read_bounds(bounds, n)
        self.x0 = self.given_start + 0.0
        if self.has_bounds:
            self.x0 = np.minimum(np.maximum(self.x0, self.xl), self.xu)
        self.objective = read_objective(fun, args, jac, hess, hessp, n, budget)
        self.blocks = blocks = read_constraints(constraints, self.x0, budget)
        self.m = blocks[-1].rows.stop if blocks else 0
        self.lower, self.upper = self.xl, self.xu
        if blocks:  # NaN means no limit
            self.lower = np.fmax(np.concatenate([self.xl, *[block.lower for block in blocks]]), -np.inf)
            self.upper = np.fmin(np.concatenate([self.xu, *[block.upper for block in blocks]]), np.inf)
        self.equal = self.lower == self.upper
        self.all_equal = all(self.equal[n:].tolist())
        self.functions = [block.body for block in blocks if isinstance(block.body, Function) and block.lower.size]
        self.linear = [block for block in blocks if not isinstance(block.body, Function)]
        self._bodies: list[Any] = [block.body for block in blocks if block.lower.size]
        self.kept: Array | None = None  # rows outside which the objective is never called
        self.sparse: bool | None = None  # settled by the first Jacobian
        self._refuse_oversize()
        for i, block in enumerate(blocks):
            if block.kept is not None:
                self._keep(i)

    def _refuse_oversize(self) -> None:
        for function in self.functions:
            if function.jac is None and function.sparsity is None and function.size * self.n > MOST_DENSE_ENTRIES:
                raise ValueError(
                    f"{function.name.format('jac')} is missing, and a dense Jacobian of shape "
                    f"{(function.size, self.n)} is past the limit of {MOST_DENSE_ENTRIES:,} entries. Pass a jac that "
                    "returns a scipy.sparse array, or a NonlinearConstraint with finite_diff_jac_sparsity."
                )

    def _keep(self, index: int) -> None:
        if self.kept is None:
            self.kept = np.zeros(self.m, dtype=bool)
        self.kept[self.blocks[index].rows] = self.blocks[index].kept
        if not self.admits(self.constraints(self.x0, self.x0.tobytes())):
            raise ValueError(f"x0 violates constraints[{index}], which has keep_feasible=True")

    def keep_inequalities(self) -> None:
        """Treats every inequality as keep_feasible, without asking that x0 satisfy them."""
        inequalities = self.lower[self.n :] < self.upper[self.n :]
        self.kept = inequalities if np.count_nonzero(inequalities) else None

    def admits(self, c: Array) -> bool:
        """Whether the objective may be called where the constraints have the values `c`."""
        inside = (self.lower[self.n :] <= c) & (c <= self.upper[self.n :])
        return self.kept is None or not np.count_nonzero(self.kept > inside)

    def is_nonlinear(self) -> Array:
        rows = np.zeros(self.m, dtype=bool)
        for function in self.functions:
            rows[function.rows] = True
        return rows

    def row_values(self, x: Array, key: bytes) -> list[Array]:
        """The values of each constraint that has any. They may share memory with a function's memo."""
        return [body.value(x, key) if type(body) is Function else body.dot(x) for body in self._bodies]

    def constraints(self, x: Array, key: bytes) -> Array:
        return np.concatenate([np.zeros(0), *self.row_values(x, key)])

    def guarded_objective(self, x: Array, key: bytes) -> float:
        """The objective, or NaN without a call where a kept row is violated."""
        if self.kept is not None and not self.admits(self.constraints(x, key)):
            return nan
        return self.objective.value(x, key)

    def _choose_storage(self, parts: list[Matrix]) -> None:
        """Settles on the dense or the sparse path, from the first Jacobians of the nonlinear constraints."""
        n, m = self.n, self.m
        self.sparse = False
        if n > MOST_DENSE_VARIABLES or n * m > MOST_DENSE_ENTRIES:
            self.sparse = True
        elif n >= FEWEST_SPARSE_VARIABLES or (n >= FEWEST_IF_TIED and 2 * np.count_nonzero(self.equal[n:]) >= n):
            entries = sum(_count_entries(part) for part in (*parts, *(block.body for block in self.linear)))
            self.sparse = entries <= SPARSE_DENSITY * n * (n + m) and not self._has_dense_hessian()
        for block in self.linear:
            block.body = compressed(block.body) if self.sparse else dense(block.body)
        self._bodies = [block.body for block in self.blocks if block.lower.size]

    def _has_dense_hessian(self) -> bool:
        if not callable(self.objective.hess) or not self.admits(self.constraints(self.x0, self.x0.tobytes())):
            return False
        hessian = self.objective.hessian(self.x0, np.ones(1))
        return type(hessian) is np.ndarray and _count_entries(hessian) > SPARSE_DENSITY * self.n**2

    def jacobian(self, parts: list[Matrix]) -> Matrix:
        """The whole Jacobian, from those of `functions`. It may share memory with them."""
        if self.sparse is None:
            self._choose_storage(parts)
        if self.linear:
            remaining = iter(parts)
            parts = [next(remaining) if type(body) is Function else body for body in self._bodies]
        if self.sparse:
            return stacked([sparsified(part) for part in parts], self.n)
        if len(parts) == 1:
            return dense(parts[0])
        return np.concatenate(list(map(dense, parts))) if parts else np.zeros((0, self.n))

    def name_row(self, row: int) -> tuple[int, int]:
        """The index of the constraint that holds `row`, and the row's place within it."""
        index = next(i for i, block in enumerate(self.blocks) if row < block.rows.stop)
        return index, row - self.blocks[index].rows.start


def _count_entries(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix)) if type(matrix) is np.ndarray else matrix.nnz
