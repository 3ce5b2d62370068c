"""The user's problem in one form and in the user's units: xl <= x <= xu, cl <= c(x) <= cu."""

from __future__ import annotations

from math import inf, nan
from typing import Any

import numpy as np

from ..linalg.arrays import Array, Matrix, dense, norm_1
from .budget import Budget
from .constraints import has_keep_feasible, list_constraints, read_constraints
from .functions import Function
from .parse import read_bounds, read_objective, read_start


class UserProblem:
    """`lower` and `upper` are stacked as (x, c): the bounds of the n variables, then those of the m constraints."""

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

    def jacobian(self, parts: list[Matrix]) -> Matrix:
        """The whole Jacobian, from those of `functions`. It may share memory with them."""
        if self.linear:
            remaining = iter(parts)
            parts = [next(remaining) if type(body) is Function else body for body in self._bodies]
        return self._stacked(parts)

    def _stacked(self, parts: list[Matrix]) -> Matrix:
        if len(parts) == 1:
            return dense(parts[0])
        return np.concatenate(list(map(dense, parts))) if parts else np.zeros((0, self.n))

    def locate_component(self, row: int) -> tuple[int, int]:
        """For a row of the Jacobian, the index of the user's constraint, and that of the component within it."""
        index = next(i for i, block in enumerate(self.blocks) if row < block.rows.stop)
        return index, row - self.blocks[index].rows.start
