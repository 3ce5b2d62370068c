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
from .hessian_sparsity import Colouring, find_colouring, nonlinear_pairs

# Where the pattern is sought, in order: whether away from x, since terms such as x y z have no curvature at zero, and
# at what distance relative to typical_x. The later ones serve where the objective may not be called further out.
DETECTION_POINTS = ((True, 1e-2), (True, 1e-5), (False, 1e-5))
HESSIAN_REUSE_TOLERANCE = 1e-3  # The relative error with which a stored Hessian may predict the gradient's change.


class SparseCurvature:
    """One function's Hessian, in the user's units. Differences are reused while they predict the first derivatives."""

    def __init__(self, user: UserProblem, function: Function, colouring: Colouring) -> None:
        self.user, self.function, self.colouring = user, function, colouring
        self._x: Array | None = None  # where the last differences were taken

    def hessian(self, x: Array, typical_x: Array, weights: Array) -> Matrix:
        """The Hessian of weights @ fun at x. If the differences are undefined there, the last ones are used."""
        function, colouring = self.function, self.colouring
        if callable(function.hess):
            operator = function.hessian(x, weights)
            return self._matrix(
                colouring.entries([operator @ moves for moves in self._steps_by_colour(np.ones(x.size))])
            )
        try:
            if self._x is not None and self._predicts(hessian := self._from_differences(weights), x, weights):
                return hessian
            self._take_differences(x, typical_x)
        except Undefined:
            if self._x is None:
                return self.zeros()
        return self._from_differences(weights)

    def zeros(self) -> Matrix:
        return self._matrix(np.zeros(self.colouring.perturbed.size))

    def _take_differences(self, x: Array, typical_x: Array) -> None:
        user, function = self.user, self.function
        base = _derivative(user, function, x)
        steps = _steps_within_bounds(user, x, function.precision**0.5 * typical_x)
        self._perturbed_derivatives = [_derivative(user, function, x + moves) for moves in self._steps_by_colour(steps)]
        self._x, self._base, self._steps = x, base, steps.take(self.colouring.perturbed)
        function.nhev += 1

    def _from_differences(self, weights: Array) -> Matrix:
        base = _weighted(self._base, weights)
        changes = [_weighted(derivative, weights) - base for derivative in self._perturbed_derivatives]
        return self._matrix(self.colouring.entries(changes) / self._steps)

    def _predicts(self, hessian: Matrix, x: Array, weights: Array) -> bool:
        move, old = x - self._x, _weighted(self._base, weights)
        errors = _weighted(_derivative(self.user, self.function, x), weights) - old - hessian @ move
        terms = self._matrix(np.abs(hessian.data)) @ np.abs(move)
        return bool(
            np.all(
                np.abs(errors)
                <= HESSIAN_REUSE_TOLERANCE * (terms + HESSIAN_REUSE_TOLERANCE * norm_inf(terms)) + 1e-12 * np.abs(old)
            )
        )

    def _steps_by_colour(self, steps: Array) -> list[Array]:
        return [np.where(self.colouring.colours == colour, steps, 0.0) for colour in range(self.colouring.count)]

    def _matrix(self, entries: Array) -> Matrix:
        return with_data(self.colouring.pattern, entries)


def find_curvature(user: UserProblem, function: Function, x: Array, typical_x: Array) -> SparseCurvature | None:
    """None if the Hessian is not sparse, or the function cannot be probed around x."""
    for is_displaced, distance in DETECTION_POINTS:
        lengths = distance * typical_x * (1 + 0.5 * pseudorandom_vector(x.size, 1))
        centre = x + _steps_within_bounds(user, x, lengths) if is_displaced else x
        try:
            colouring = _detect_at(user, function, centre, _steps_within_bounds(user, centre, 0.1 * lengths))
        except Undefined:
            continue
        return None if colouring is None else SparseCurvature(user, function, colouring)
    return None


def _detect_at(user: UserProblem, function: Function, x: Array, steps: Array) -> Colouring | None:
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

        if function is not user.objective:  # only variables whose Jacobian entries change enter nonlinearly
            is_nonlinear = sp.csr_array(_derivative(user, function, x + steps) != base).multiply(steps != 0)
            is_nonlinear = sp.csr_array(is_nonlinear, dtype=float)
            is_nonlinear.eliminate_zeros()
            candidates = nonlinear_pairs(is_nonlinear)
    variables = (steps != 0) & (change(steps) != 0)
    if candidates is None and not variables.any():
        candidates = sp.csr_array((x.size, x.size))
    return find_colouring(lambda marked: change(np.where(marked, steps, 0.0)) != 0, variables, candidates)


def _steps_within_bounds(user: UserProblem, x: Array, lengths: Array) -> Array:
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
