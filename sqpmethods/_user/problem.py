"""The user's problem in one form and in the user's units: xl <= x <= xu, cl <= c(x) <= cu."""

from __future__ import annotations

from math import inf, nan
from typing import Any

import numpy as np

from .._linalg.arrays import Array, Matrix, compressed, dense, norm_1, stacked, with_data
from .budget import Budget
from .constraints import has_keep_feasible, list_constraints, read_constraints
from .functions import Function
from .parse import read_bounds, read_objective, read_start

MAX_DENSE_VARIABLES = 4000  # A problem with more takes the sparse path, whatever its Jacobian.
MAX_JACOBIAN_ENTRIES = 50_000_000  # The most entries of a Jacobian that are stored.
MIN_SPARSE_VARIABLES = 400  # A problem with fewer takes the dense path, but for the two cases below.
MIN_SPARSE_VARIABLES_WITH_EQUALITIES = 150  # For the sparse path, if equalities determine half of the variables.
MIN_SPARSE_VARIABLES_WITH_SPARSE_INPUT = 61  # For the sparse path, if the user's Jacobians are all sparse matrices.
MAX_SPARSE_DENSITY = 0.05  # The fraction of nonzero entries up to which a matrix counts as sparse.


class UserProblem:
    """`lower` and `upper` are stacked as (x, c): the bounds of the n variables, then those of the m constraints."""

    _last_stack: tuple[list[Matrix], Matrix] = ([], None)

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
        keeps_inequalities: bool = False,
    ) -> None:
        """`keeps_inequalities` treats every inequality as keep_feasible, without asking that x0 satisfy them."""
        self.given_start = read_start(x0)
        self.n = n = self.given_start.size
        self.budget = budget
        self.has_bounds = bounds is not None
        self.xl, self.xu = read_bounds(bounds, n)
        self.x0 = self.given_start + 0.0
        if self.has_bounds:
            self.x0 = np.minimum(np.maximum(self.x0, self.xl), self.xu)
        self.objective = read_objective(fun, args, jac, hess, hessp, n, budget)
        given = list_constraints(constraints)
        # As in SLSQP, the objective is called before the constraints, unless they decide whether it may be.
        self.constraints_first = keeps_inequalities or any(map(has_keep_feasible, given))
        objective_first = not self.constraints_first and budget.maxfev >= 1 and norm_1(self.x0) < inf
        self.blocks = blocks = read_constraints(given, self.x0, budget, self.objective if objective_first else None)
        self.m = blocks[-1].rows.stop if blocks else 0
        self.lower, self.upper = self.xl, self.xu
        if blocks:
            self.lower = np.concatenate([self.xl, *[block.lower for block in blocks]])
            self.upper = np.concatenate([self.xu, *[block.upper for block in blocks]])
        self.equal = self.lower == self.upper
        self.all_equal = all(self.equal[n:].tolist())
        self.functions = [block.body for block in blocks if isinstance(block.body, Function) and block.lower.size]
        self.linear = [block for block in blocks if not isinstance(block.body, Function)]
        self._bodies: list[Any] = [block.body for block in blocks if block.lower.size]
        self.keep_feasible: Array | None = None  # marks the constraints that must hold where `fun` is called
        self.sparse: bool | None = None  # settled by the first Jacobian
        self.is_huge = n > MAX_DENSE_VARIABLES or n * self.m > MAX_JACOBIAN_ENTRIES  # too large for the dense path
        for i, block in enumerate(blocks):
            if block.keep_feasible is not None:
                self._mark_keep_feasible(i)
        if keeps_inequalities and np.count_nonzero(inequalities := self.lower[n:] < self.upper[n:]):
            self.keep_feasible = inequalities

    def _mark_keep_feasible(self, index: int) -> None:
        if self.keep_feasible is None:
            self.keep_feasible = np.zeros(self.m, dtype=bool)
        self.keep_feasible[self.blocks[index].rows] = self.blocks[index].keep_feasible
        if not self.may_call_objective(self.constraints(self.x0, self.x0.tobytes())):
            raise ValueError(f"x0 violates constraints[{index}], which has keep_feasible=True")

    def may_call_objective(self, c: Array) -> bool:
        """Whether the objective may be called where the constraints have the values `c`."""
        inside = (self.lower[self.n :] <= c) & (c <= self.upper[self.n :])
        return self.keep_feasible is None or not np.count_nonzero(self.keep_feasible & ~inside)

    def is_nonlinear(self) -> Array:
        rows = np.zeros(self.m, dtype=bool)
        for function in self.functions:
            rows[function.rows] = True
        return rows

    def constraint_values(self, x: Array, key: bytes) -> list[Array]:
        """The values of each constraint that has any. They may share memory with a function's memo."""
        return [body.value_after_objective(x, key) if type(body) is Function else body.dot(x) for body in self._bodies]

    def constraints(self, x: Array, key: bytes) -> Array:
        return np.concatenate([np.zeros(0), *self.constraint_values(x, key)])

    def guarded_objective(self, x: Array, key: bytes) -> float:
        """The objective, or NaN without a call where a keep_feasible constraint is violated."""
        if self.keep_feasible is not None and not self.may_call_objective(self.constraints(x, key)):
            return nan
        return self.objective.value(x, key)

    def leave_at(self, x: Array, key: bytes) -> Array | None:
        """Makes x the point of each function's last call, since users may read the answer from their model.

        If the run called the constraints before the objective, returns their values when they are called after it.
        Those differ only if the constraints read state that the objective leaves behind.
        """
        self.budget.stop_enforcing()
        if self.objective.nfev and (self.keep_feasible is None or self.may_call_objective(self.constraints(x, key))):
            self.objective.visit(x, key)
        if self.constraints_first and self.functions:
            return self._constraints_again(x, key)
        for function in self.functions:
            if function.last != key:
                function.value(x, key, again=True)
        return None

    def constraints_depend_on_objective_call(self, x: Array, other: Array) -> bool:
        """Whether the constraints are repeatable at x, and yet change once the objective is called at `other`."""
        key, values = x.tobytes(), []
        for at in (x, other):
            self.objective.visit(at, at.tobytes())
            values.append(self._constraints_again(x, key))
        return not np.array_equal(values[0], values[1]) and np.array_equal(values[1], self._constraints_again(x, key))

    def _constraints_again(self, x: Array, key: bytes) -> Array:
        return np.concatenate(
            [body.value(x, key, again=True) if type(body) is Function else body.dot(x) for body in self._bodies]
        )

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

    def jacobian(self, parts: list[Matrix]) -> Matrix:
        """The whole Jacobian, from those of `functions`. It may share memory with them."""
        if self.sparse is None:
            self._choose_storage(parts)
        if self.linear:
            remaining = iter(parts)
            parts = [next(remaining) if type(body) is Function else body for body in self._bodies]
        if self.sparse:
            return self._stacked(parts)
        if len(parts) == 1:
            return dense(parts[0])
        return np.concatenate(list(map(dense, parts))) if parts else np.zeros((0, self.n))

    def _stacked(self, parts: list[Matrix]) -> Matrix:
        """If the parts share their index arrays with the last ones, so does the result."""
        last_parts, last = self._last_stack
        if any(type(part) is np.ndarray for part in parts):
            return stacked(parts, self.n)
        if len(last_parts) > 1 and all(a.indices is b.indices for a, b in zip(parts, last_parts, strict=True)):
            return with_data(last, np.concatenate([part.data for part in parts]))
        self._last_stack = parts, stacked(parts, self.n)
        return self._last_stack[1]

    def locate_component(self, row: int) -> tuple[int, int]:
        """For a row of the Jacobian, the index of the user's constraint, and that of the component within it."""
        index = next(i for i, block in enumerate(self.blocks) if row < block.rows.stop)
        return index, row - self.blocks[index].rows.start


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
