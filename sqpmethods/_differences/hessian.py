"""A sparse Hessian for a function that has none, from coloured differences of its `jac` or products of its operator."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._linalg.arrays import (
    Array,
    Matrix,
    is_finite,
    norm_inf,
    pseudorandom_vector,
    sparsified,
    transposed_product,
    with_data,
)
from .._user.functions import Function
from .._user.problem import UserProblem
from .bisection import Undefined
from .hessian_sparsity import Colouring, find_colouring, within_rows

# Whether the pattern is sought away from x, since products vanish at x0, and how far relative to the sizes. The
# later ones are for where the objective may not be called further out.
SURVEYS = ((True, 1e-2), (True, 1e-5), (False, 1e-5))
STALE = 1e-3  # the share of a change of the derivatives that old differences may fail to predict


class SparseCurvature:
    """In the user's units. Differences are taken again only once they fail to predict the first derivatives."""

    def __init__(self, user: UserProblem, function: Function, colouring: Colouring) -> None:
        self.user, self.function, self.colouring = user, function, colouring
        self._x: Array | None = None  # where the last differences were taken

    def hessian(self, x: Array, typical_x: Array, weights: Array) -> Matrix:
        """Of weights @ fun, at x or failing that as it was last seen."""
        function, colouring = self.function, self.colouring
        if callable(function.hess):
            operator = function.hessian(x, weights)
            return self._matrix(colouring.entries([operator @ moves for moves in self._coloured(np.ones(x.size))]))
        try:
            if self._x is not None and self._predicts(hessian := self._differenced(weights), x, weights):
                return hessian
            self._measure(x, typical_x)
        except Undefined:
            if self._x is None:
                return self.zeros()
        return self._differenced(weights)

    def zeros(self) -> Matrix:
        return self._matrix(np.zeros(self.colouring.moved.size))

    def _measure(self, x: Array, typical_x: Array) -> None:
        user, function = self.user, self.function
        base = _derivative(user, function, x)
        steps = _inward(user, x, function.precision**0.5 * typical_x)
        self._moved = [_derivative(user, function, x + moves) for moves in self._coloured(steps)]
        self._x, self._base, self._steps = x, base, steps.take(self.colouring.moved)
        function.nhev += 1

    def _differenced(self, weights: Array) -> Matrix:
        base = _weighted(self._base, weights)
        changes = [_weighted(derivative, weights) - base for derivative in self._moved]
        return self._matrix(self.colouring.entries(changes) / self._steps)

    def _predicts(self, hessian: Matrix, x: Array, weights: Array) -> bool:
        move, old = x - self._x, _weighted(self._base, weights)
        errors = _weighted(_derivative(self.user, self.function, x), weights) - old - hessian @ move
        terms = self._matrix(np.abs(hessian.data)) @ np.abs(move)
        return bool(np.all(np.abs(errors) <= STALE * (terms + STALE * norm_inf(terms)) + 1e-12 * np.abs(old)))

    def _coloured(self, steps: Array) -> list[Array]:
        return [steps * (self.colouring.colours == colour) for colour in range(self.colouring.count)]

    def _matrix(self, entries: Array) -> Matrix:
        return with_data(self.colouring.pattern, entries)


def find_curvature(user: UserProblem, function: Function, x: Array, typical_x: Array) -> SparseCurvature | None:
    """None if the Hessian is not sparse, or the function cannot be probed around x."""
    for away, reach in SURVEYS:
        lengths = reach * typical_x * (1 + 0.5 * pseudorandom_vector(x.size, 1))
        centre = x + away * _inward(user, x, lengths)
        try:
            colouring = _survey(user, function, centre, _inward(user, centre, 0.1 * lengths))
        except Undefined:
            continue
        return None if colouring is None else SparseCurvature(user, function, colouring)
    return None


def _survey(user: UserProblem, function: Function, x: Array, steps: Array) -> Colouring | None:
    weights, candidates = 1 + 0.5 * pseudorandom_vector(function.size, 2), None
    change: Callable[[Array], Array]
    if callable(function.hess):
        _require_defined(user, function, x)
        change = function.hessian(x, weights).__matmul__
    else:
        base = _derivative(user, function, x)
        gradient = _weighted(base, weights)

        def change(moves: Array) -> Array:
            return _weighted(_derivative(user, function, x + moves), weights) - gradient

        if function is not user.objective:  # a row is curved only among the variables whose slopes change
            curved = sp.csr_array(_derivative(user, function, x + steps) != base).multiply(steps != 0)
            curved = sp.csr_array(curved, dtype=float)
            curved.eliminate_zeros()
            candidates = within_rows(curved)
    variables = (steps != 0) & (change(steps) != 0)
    if candidates is None and not variables.any():
        candidates = sp.csr_array((x.size, x.size))
    return find_colouring(lambda marked: change(steps * marked) != 0, variables, candidates)


def _inward(user: UserProblem, x: Array, lengths: Array) -> Array:
    """Steps of these lengths that stay within the bounds, shortened where those are close, and exact in floats."""
    above, below = user.xu - x, x - user.xl
    steps = np.where(
        above >= np.minimum(below, 2 * lengths), np.minimum(lengths, 0.5 * above), -np.minimum(lengths, 0.5 * below)
    )
    return (x + steps) - x


def _require_defined(user: UserProblem, function: Function, x: Array) -> None:
    if (
        function is user.objective
        and user.keep_feasible is not None
        and not user.may_call_objective(user.constraints(x, x.tobytes()))
    ):
        raise Undefined


def _derivative(user: UserProblem, function: Function, x: Array) -> Matrix:
    _require_defined(user, function, x)
    derivative = function.derivative(x, x.tobytes())
    if not is_finite(derivative):
        raise Undefined
    return derivative if function is user.objective else sparsified(derivative)


def _weighted(derivative: Matrix, weights: Array) -> Array:
    return weights * derivative if derivative.ndim == 1 else transposed_product(derivative, weights)
