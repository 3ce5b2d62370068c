"""Functions of x lifted to functions of z = (x, t). Their values are cached by x, so a change of t costs no call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..._core.linalg.arrays import Array, Matrix
from ..._core.user.constraints import Block
from ..._core.user.functions import Function
from ..._parallel.workers import Workers


def value_at(function: Function, x: Array, again: bool = False) -> Array:
    return function.value(x, x.tobytes(), again)


def derivative_at(function: Function, x: Array) -> Matrix:
    return function.derivative(x, x.tobytes())


class Lifted:
    """The values of `function` at x, as `combine` joins them with t. They are NaN wherever x is not allowed."""

    def __init__(
        self,
        function: Function,
        combine: Callable[[Array, Any], Array] = lambda values, t: values,
        is_allowed: Callable[[Array], bool] = lambda x: True,
    ) -> None:
        self.function, self.combine, self.is_allowed = function, combine, is_allowed
        # The cache holds the points of one Jacobian.
        self._complex_value = lru_cache(function.n)(lambda key: function.complex_value(np.frombuffer(key, complex)))

    def __call__(self, z: Array) -> Array:
        x = z[:-1]
        if not self.is_allowed(x.real):
            values = np.full(self.function.size, nan)
        elif x.imag.any():
            values = self._complex_value(x.tobytes())
        else:
            values = value_at(self.function, x.real)
        return self.combine(values, z[-1])

    def jacobian(self, z: Array) -> Matrix:
        return with_column(derivative_at(self.function, z[:-1]), 0.0)

    def hessian(self, z: Array, weights: Array) -> Matrix | LinearOperator:
        H = self.function.hessian(z[:-1], weights)
        if isinstance(H, LinearOperator):
            return LinearOperator((z.size, z.size), lambda p: np.append(H @ p[:-1], 0.0), dtype=float)
        return with_column(with_column(H, 0.0).T, 0.0).T


class LiftedWorkers(Workers):
    """Evaluates the user's functions of x, from whose caches the lifted ones then read."""

    def evaluate(self, functions: Sequence[Function], points: Sequence[Array]) -> None:
        lifted: list[Any] = [function.fun for function in functions]
        allowed = [z[:-1] for z in points if all(each.is_allowed(z[:-1]) for each in lifted)]
        super().evaluate([each.function for each in lifted], allowed)


def gradient_of_t(z: Array) -> Array:
    return np.append(np.zeros(z.size - 1), 1.0)


def with_column(matrix: Matrix, entry: float) -> Matrix:
    """`matrix` with a last column for t, filled with `entry`."""
    column = np.full((matrix.shape[0], 1), entry)
    return sp.hstack([matrix, sp.csr_array(column)], "csr") if sp.issparse(matrix) else np.hstack([matrix, column])


def lifted_constraint(block: Block) -> LinearConstraint | NonlinearConstraint:
    body, keep_feasible = block.body, False if block.keep_feasible is None else block.keep_feasible
    if not isinstance(body, Function):
        return LinearConstraint(with_column(body, 0.0), block.lower, block.upper, keep_feasible)
    lifted = Lifted(body)
    return NonlinearConstraint(
        lifted,
        block.lower,
        block.upper,
        lifted.jacobian if body.jac is not None else body.scheme or "2-point",
        lifted.hessian if callable(body.hess) else body.hess,
        keep_feasible,
        None if body.relative_step is None else np.append(body.relative_step, 1.0),
        None if body.sparsity is None else with_column(body.sparsity, 0.0),
    )
