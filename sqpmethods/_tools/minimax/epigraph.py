"""The epigraph form of a minimax problem: minimise t over z = (x, t), subject to f_i(x) <= t for every objective."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite, nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

from ..._core.linalg.arrays import Array, Matrix, norm_inf, pseudorandom_vector
from ..._core.user.budget import Budget
from ..._core.user.constraints import has_keep_feasible, read_constraints
from ..._core.user.functions import Function
from ..._core.user.parse import read_bounds, read_jac
from ..._large.user_problem import SparseAwareProblem
from .lifted import Lifted, derivative_at, gradient_of_t, lifted_constraint, value_at, with_column
from .warm_start import Resumption

# The step, relative to x, over which the objectives' variation is measured: long beside noise, short beside curvature.
VARIATION_STEP = 1e-3
MIN_INITIAL_T_FRACTION = 1e-2  # A largest objective below this fraction of their variation is small by accident.


class InfeasibleStart(Exception):
    """x0 violates an inequality outside which the objectives may not be called, so t has no initial value."""


class _Objectives(Function):
    """Their calls count against `maxfev`, which leaves room for the final call at the solution."""

    def reserve(self, calls: int) -> None:
        self.budget.check(self.nfev + calls + 1)


class Epigraph(SparseAwareProblem):
    """Takes the arguments of `minimax`. The variable t comes last, and so do the constraints f_i <= t."""

    _last_epigraph_values: Array | None = None  # at the last x that was allowed

    def __init__(
        self, fun: Callable[..., Any], x0: Array, args: tuple[Any, ...], jac: Any, bounds: Any, constraints: list[Any],
        absolute: bool, budget: Budget, keeps_inequalities: bool, resumed: Resumption | None,
    ) -> None:  # fmt: skip
        lower, upper = read_bounds(bounds, x0.size)
        x = np.clip(x0, lower, upper) + 0.0
        jac, scheme = read_jac(jac, "jac")
        self.absolute, self.objectives = absolute, _Objectives("{}", fun, args, jac, None, x.size, budget)
        constraints_first = keeps_inequalities or any(map(has_keep_feasible, constraints))
        self._own_blocks = blocks = read_constraints(
            constraints, x, budget, None if constraints_first else self.objectives
        )
        self._masks = [block.lower < block.upper if keeps_inequalities else block.keep_feasible for block in blocks]
        if (violated := self._first_violated(x)) is not None:
            if keeps_inequalities:
                raise InfeasibleStart
            raise ValueError(f"x0 violates constraints[{violated}], which has keep_feasible=True")
        z0 = np.append(x0, self._initial_t(x, lower, upper, resumed))
        below_t = NonlinearConstraint(
            Lifted(self.objectives, self._epigraph_values, self._is_allowed),
            -np.inf,
            0,
            "2-point" if jac is None else self._epigraph_jacobian,
        )
        z_bounds = None if bounds is None else Bounds(np.append(lower, -np.inf), np.append(upper, np.inf))
        z_constraints = [*map(lifted_constraint, blocks), below_t]
        # The lifted functions cost nothing by themselves, so they get a budget without limits.
        super().__init__(
            self._t, z0, (), gradient_of_t, None, None, z_bounds, z_constraints, Budget(), keeps_inequalities
        )
        self.budget, self.objective.scheme = budget, scheme
        for function in self.functions:
            assert isinstance(function.fun, Lifted)
            function.name, function.precision = function.fun.function.name, function.fun.function.precision

    def largest(self, values: Array) -> float:
        """The minimax objective, given the values of `fun`."""
        return (np.abs(values) if self.absolute else values).max()

    def _initial_t(self, x: Array, lower: Array, upper: Array, resumed: Resumption | None) -> float:
        """The largest objective, unless that is small by accident: the initial t also sets the scale factor of t."""
        if not (values := value_at(self.objectives, x)).size:
            raise ValueError("fun must return at least one value")
        if not isfinite(t := self.largest(values)):
            return 0.0
        if resumed is not None and resumed.has_same_units(values):
            return resumed.t
        magnitude = np.fmax(norm_inf(values), self._variation(x, values, lower, upper))
        return t if abs(t) > MIN_INITIAL_T_FRACTION * magnitude else magnitude

    def _variation(self, x: Array, values: Array, lower: Array, upper: Array) -> float:
        """How much the objectives change, to first order, over a step as large as x. NaN if that cannot be found."""
        objectives = self.objectives
        # A variable at zero shows no unit. A guess of one could make t's scale, and so the tolerances, far too large.
        at_zero = 0.0 if values.any() else np.minimum(upper - lower, 1.0)
        d = np.where(x, np.abs(x), at_zero) * pseudorandom_vector(x.size, 0)
        nearby = np.clip(x + VARIATION_STEP * d, lower, upper)
        if objectives.jac is not None:
            change = norm_inf(derivative_at(objectives, x).dot(d))
        elif objectives.budget.maxfev > 2 and self._is_allowed(nearby):
            change = norm_inf(value_at(objectives, nearby) - values) / VARIATION_STEP
        else:
            return nan
        return change if isfinite(change) else nan

    def _first_violated(self, x: Array) -> int | None:
        """The index of the first violated constraint among those outside which the objectives may not be called."""
        for index, (block, mask) in enumerate(zip(self._own_blocks, self._masks, strict=True)):
            if mask is None:
                continue
            c = value_at(block.body, x) if isinstance(block.body, Function) else block.body.dot(x)
            if np.count_nonzero(mask & ~((block.lower <= c) & (c <= block.upper))):
                return index
        return None

    def _is_allowed(self, x: Array) -> bool:
        return self._first_violated(x) is None

    def _t(self, z: Array) -> float:
        """The epigraph's objective. It is called first at each point, so it is what runs the user's model."""
        value_at(self.objectives, z[:-1])
        return z.item(-1)

    def _epigraph_values(self, values: Array, t: Any) -> Array:
        return (np.concatenate([values, -values]) if self.absolute else values) - t

    def _epigraph_jacobian(self, z: Array) -> Matrix:
        if not self._is_allowed(x := z[:-1]):
            return with_column(sp.csr_array((self.functions[-1].size, x.size)), nan)
        J = derivative_at(self.objectives, x)
        if self.absolute:
            J = sp.vstack([J, -J]) if sp.issparse(J) else np.vstack([J, -J])
        return with_column(J, -1.0)

    def constraint_values(self, x: Array, key: bytes) -> list[Array]:
        """Where the objectives may not be called, f_i <= t is taken to hold as it last did.

        A second-order correction can then bring the step back inside the keep_feasible constraints.
        """
        *own, below_t = super().constraint_values(x, key)
        if self._is_allowed(x[:-1]):
            self._last_epigraph_values = below_t
        elif self._last_epigraph_values is not None:
            below_t = np.fmin(self._last_epigraph_values, 0.0)
        return [*own, below_t]

    def leave_at(self, x: Array, key: bytes) -> Array | None:
        self.budget.stop_enforcing()
        values, x = self.constraints(x, key), x[:-1]
        if self._is_allowed(x):
            self.objectives.visit(x, x.tobytes())
        for block in self._own_blocks:
            if isinstance(block.body, Function) and (self.constraints_first or block.body.last != x.tobytes()):
                values[block.rows] = value_at(block.body, x, again=True)
        return values if self.constraints_first else None
