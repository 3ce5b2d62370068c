"""A minimax problem as a smooth one: minimise t over (x, t), subject to every objective being at most t."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

from ..._linalg.arrays import Array, Matrix, norm_inf, pseudorandom_vector
from ..._user.budget import Budget
from ..._user.constraints import is_kept, list_constraints, read_constraints
from ..._user.functions import Function
from ..._user.parse import read_bounds, read_jac, read_start
from ..._user.problem import UserProblem
from .lifted import Lifted, lifted_constraint, with_column

PROBE = 1e-3  # relative to x: long beside noise, and short beside the objectives' curvature
ACCIDENTAL = 1e-2  # a largest objective below this share of their size says nothing of their unit


class Largest(NamedTuple):
    """Stands in the place of `fun`, to ask for the largest of its entries, or of their magnitudes."""

    fun: Callable[..., Any]
    absolute: bool

    def of(self, values: Array) -> float:
        return float((np.abs(values) if self.absolute else values).max())


class StartsOutside(Exception):
    """x0 violates an inequality outside which the objectives may not be called, so t has no first value."""


class _Objectives(Function):
    """Their calls count against `maxfev`, which leaves room for the closing one."""

    def reserve(self, calls: int) -> None:
        self.budget.check(self.nfev + calls + 1)


class Epigraph(UserProblem):
    """Takes what `UserProblem` takes, for x. The variable t comes last, as do the constraints f_i <= t."""

    def __init__(
        self, largest: Largest, x0: Any, args: Any, jac: Any, hess: Any, hessp: Any, bounds: Any, constraints: Any,
        budget: Budget, keeps_inequalities: bool = False,
    ) -> None:  # fmt: skip
        start = read_start(x0)
        lower, upper = read_bounds(bounds, start.size)
        x, given = np.clip(start, lower, upper) + 0.0, list_constraints(constraints)
        jac, scheme = read_jac(jac, "jac")
        self.largest, self.objectives = largest, _Objectives("{}", largest.fun, args, jac, None, x.size, budget)
        constraints_first = keeps_inequalities or any(map(is_kept, given))
        self._own = own = read_constraints(given, x, budget, None if constraints_first else self.objectives)
        kept = [block.lower < block.upper if keeps_inequalities else block.keep_feasible for block in own]
        self._guards = [(block, rows) for block, rows in zip(own, kept, strict=True) if rows is not None]
        self._last_rows: Array | None = None
        level = self._first_level(x, lower, upper, keeps_inequalities)
        objectives = Lifted(self.objectives, self._rows, self._is_inside)
        rows = NonlinearConstraint(objectives, -np.inf, 0, "2-point" if jac is None else self._jacobian)
        # The lifted functions cost nothing by themselves, so they get a budget without limits.
        super().__init__(
            self._level, np.append(start, level), (), _level_gradient, None, None,
            None if bounds is None else Bounds(np.append(lower, -np.inf), np.append(upper, np.inf)),
            [*map(lifted_constraint, own), rows], Budget(), keeps_inequalities,
        )  # fmt: skip
        self.budget, self.objective.scheme = budget, scheme
        for function in self.functions:
            assert isinstance(function.fun, Lifted)
            function.name, function.precision = function.fun.function.name, function.fun.function.precision

    def _first_level(self, x: Array, lower: Array, upper: Array, may_start_outside: bool) -> float:
        if (violated := self._first_violated(x)) is not None:
            if may_start_outside:
                raise StartsOutside
            raise ValueError(f"x0 violates constraints[{violated}], which has keep_feasible=True")
        if not (values := self.objectives.value(x, x.tobytes())).size:
            raise ValueError("fun must return at least one value")
        if not isfinite(level := self.largest.of(values)):
            return 0.0
        # The first value of t also sets its unit, so one that is small by accident will not do.
        size = np.fmax(norm_inf(values), self._change(x, values, lower, upper))
        return level if abs(level) > ACCIDENTAL * size else size

    def _change(self, x: Array, values: Array, lower: Array, upper: Array) -> float:
        """Of the objectives, over a move as large as x. NaN if that cannot be told."""
        d = np.where(x, np.abs(x), np.minimum(upper - lower, 1.0)) * pseudorandom_vector(x.size, 0)
        if self.objectives.jac is not None:
            change = norm_inf(self.objectives.derivative(x, x.tobytes()).dot(d))
        elif self.objectives.budget.maxfev > 2 and self._is_inside(near := np.clip(x + PROBE * d, lower, upper)):
            change = norm_inf(self.objectives.value(near, near.tobytes()) - values) / PROBE
        else:
            return nan
        return change if isfinite(change) else nan

    def _first_violated(self, x: Array) -> int | None:
        """Of the constraints outside which the objectives may not be called."""
        for block, rows in self._guards:
            c = block.body.value(x, x.tobytes()) if isinstance(block.body, Function) else block.body.dot(x)
            if np.count_nonzero(rows > ((block.lower <= c) & (c <= block.upper))):
                return self._own.index(block)
        return None

    def _is_inside(self, x: Array) -> bool:
        return self._first_violated(x) is None

    def _level(self, z: Array) -> float:
        """The objective, t. It is called first at each point, so it is what runs the user's model."""
        self.objectives.value(z[:-1], z[:-1].tobytes())
        return z.item(-1)

    def _rows(self, values: Array, t: Any) -> Array:
        return (np.concatenate([values, -values]) if self.largest.absolute else values) - t

    def _jacobian(self, z: Array) -> Matrix:
        J = self.objectives.derivative(z[:-1], z[:-1].tobytes())
        if self.largest.absolute:
            J = sp.vstack([J, -J]) if sp.issparse(J) else np.vstack([J, -J])
        return with_column(J, -1.0)

    def constraint_values(self, x: Array, key: bytes) -> list[Array]:
        """Outside the kept rows, the objectives' are taken to hold as they last did, so a step can be bent back."""
        values = super().constraint_values(x, key)
        if self._is_inside(x[:-1]):
            self._last_rows = values[-1]
        elif self._last_rows is not None:
            values[-1] = np.fmin(self._last_rows, 0.0)
        return values

    def leave_at(self, x: Array, key: bytes) -> Array | None:
        self.budget.lift()
        rows, x = self.constraints(x, key), x[:-1]
        if self._is_inside(x):
            self.objectives.visit(x, x.tobytes())
        for block in self._own:
            if isinstance(block.body, Function) and (self.constraints_first or block.body.last != x.tobytes()):
                rows[block.rows] = block.body.value(x, x.tobytes(), again=True)
        return rows if self.constraints_first else None


def _level_gradient(z: Array) -> Array:
    return np.append(np.zeros(z.size - 1), 1.0)
