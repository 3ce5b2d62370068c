"""Functions of x as functions of (x, t). Their memos are kept by x alone, so a change of t never costs a call."""

from __future__ import annotations

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..._linalg.arrays import Array, Matrix
from ..._user.constraints import Block
from ..._user.functions import Function


class Lifted:
    """The values of `function`, as `then` combines them with t. They are NaN wherever x is not `allowed`."""

    def __init__(
        self,
        function: Function,
        then: Callable[[Array, Any], Array] = lambda values, t: values,
        allowed: Callable[[Array], bool] = lambda x: True,
    ) -> None:
        self.function, self.then, self.allowed = function, then, allowed
        self._stepped: dict[bytes, Any] = {}

    def __call__(self, z: Array) -> Array:
        function, x = self.function, z[:-1].real.copy()
        if not self.allowed(x):
            values = np.full(function.size, nan)
        elif np.count_nonzero(z[:-1].imag):
            values = self._after_complex_step(z[:-1])
        else:
            values = function.value(x, x.tobytes())
        return self.then(values, z[-1])

    def _after_complex_step(self, x: Any) -> Any:
        function, key = self.function, x.tobytes()
        if key not in self._stepped:
            function.reserve(1)
            function.nfev, function.last = function.nfev + 1, b""
            if len(self._stepped) >= x.size:  # so it holds one Jacobian's worth
                self._stepped.clear()
            self._stepped[key] = np.ravel(function.budget.run(function.fun, x.copy(), *function.args)).copy()
        return self._stepped[key]

    def jacobian(self, z: Array) -> Matrix:
        return with_column(self.function.derivative(z[:-1], z[:-1].tobytes()), 0.0)

    def hessian(self, z: Array, weights: Array) -> Matrix | LinearOperator:
        H = self.function.hessian(z[:-1], weights)
        if isinstance(H, LinearOperator):
            return LinearOperator((z.size, z.size), lambda p: np.append(H @ p[:-1], 0.0), dtype=float)
        return with_column(with_column(H, 0.0).T, 0.0).T


def with_column(matrix: Matrix, entry: float) -> Matrix:
    column = np.full((matrix.shape[0], 1), entry)
    return sp.hstack([matrix, sp.csr_array(column)], "csr") if sp.issparse(matrix) else np.hstack([matrix, column])


def lifted_constraint(block: Block) -> LinearConstraint | NonlinearConstraint:
    body, kept = block.body, False if block.keep_feasible is None else block.keep_feasible
    if not isinstance(body, Function):
        return LinearConstraint(with_column(body, 0.0), block.lower, block.upper, kept)
    lifted = Lifted(body)
    return NonlinearConstraint(
        lifted,
        block.lower,
        block.upper,
        lifted.jacobian if body.jac is not None else body.scheme or "2-point",
        lifted.hessian if callable(body.hess) else body.hess,
        kept,
        None if body.relative_step is None else np.append(body.relative_step, 1.0),
        None if body.sparsity is None else with_column(body.sparsity, 0.0),
    )
