"""A sparse Hessian that is not given as a matrix: from differences of `jac`, or products of an operator, by colours."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..._core.linalg.arrays import (
    Array,
    Matrix,
    compressed,
    is_finite,
    norm_inf,
    transposed_product,
    with_data,
)
from ..._core.user.functions import Function
from ..linalg.stacking import stacked
from ..user_problem import SparseAwareProblem
from .bisection import Undefined
from .hessian_sparsity import MAX_HESSIAN_COLOURS, Colouring, find_pattern, nonlinear_pairs, uneven

# How far from x the pattern is sought, relative to typical_x, since terms such as x y z have no curvature at zero. The
# later ones serve where the objective may not be called further out.
DETECTION_DISTANCES = (1e-2, 1e-5, 0.0)
DETECTION_EXPONENT = 0.4  # The steps that seek it, relative to typical_x, are the precision to this power.
HESSIAN_REUSE_TOLERANCE = 1e-3  # The relative error with which a stored Hessian may predict the gradient's change.
HESSIAN_PREDICTION_TOLERANCE = 0.1  # After a larger relative error in that prediction, the pattern is checked.
HESSIAN_PATTERN_TOLERANCE = 1e-2  # A larger relative error in one more product shows that the pattern lacks entries.
MAX_HESSIAN_REVISIONS = 10  # New searches for one pattern. A function that needs more is left to L-BFGS.


class NotSparse(Exception):
    """A Hessian that was sparse at the start has filled in."""


class SparseCurvature:
    """The Hessian of a weighted sum of `functions`, in the user's units.

    The functions are the objective, or one constraint with an operator, or any number of constraints with a `jac`.
    Differences are reused for as long as they predict the first derivatives. The pattern grows if it proves too small.
    """

    colouring: Colouring
    _has_differences = False  # for the present pattern
    _latest: tuple[Array, Matrix]  # the last point at which the Hessian was wanted, and the first derivatives there

    def __init__(self, user: SparseAwareProblem, functions: list[Function]) -> None:
        self.user, self.functions, self.revisions = user, functions, 0
        self._has_operator = callable(functions[0].hess)
        self._precision = max(function.precision for function in functions)

    def hessian(self, x: Array, typical_x: Array, weights: Array) -> Matrix:
        """At x, or where the differences were last defined. Raises `NotSparse`."""
        if self._has_operator:
            return self._from_operator(x, typical_x, weights)
        try:
            if self._has_differences:
                self._update_differences(x, typical_x, weights)
            else:
                self._take_differences(x, typical_x)
        except Undefined:
            if not self._has_differences:
                return self.zeros()
        return self._from_differences(weights)

    def zeros(self) -> Matrix:
        return 0.0 * self.colouring.pattern

    def _from_operator(self, x: Array, typical_x: Array, weights: Array) -> Matrix:
        product, probe = self.functions[0].hessian(x, weights).matvec, uneven(typical_x, 3)
        hessian = self.colouring.measure(product, np.ones(x.size))
        if _relative_error(hessian, probe, product(probe), 0.0) <= HESSIAN_PATTERN_TOLERANCE:
            return hessian
        self._extend_pattern(find_pattern(product, probe, None))
        return self.colouring.measure(product, np.ones(x.size))

    # Differences

    def _derivative(self, x: Array) -> Matrix:
        """The gradient, or the functions' Jacobians one above the other."""
        self._require_defined(x)
        key = x.tobytes()
        parts = [function.derivative(x, key) for function in self.functions]
        derivative = parts[0] if self.functions[0] is self.user.objective else stacked(parts, x.size)
        if not is_finite(derivative):
            raise Undefined
        return derivative

    def _require_defined(self, x: Array) -> None:
        user = self.user
        is_guarded = self.functions[0] is user.objective and user.keep_feasible is not None
        if is_guarded and not user.may_call_objective(user.constraints(x, x.tobytes())):
            raise Undefined

    def _update_differences(self, x: Array, typical_x: Array, weights: Array) -> None:
        """The gradient's change over the last step shows whether the differences and the pattern still serve.

        The mean of the Hessians at both ends predicts that change to second order, unless entries are missing.
        """
        (last_x, last), self._latest = self._latest, (x, self._derivative(x))
        old, move, before = self._from_differences(weights), x - last_x, _weighted(last, weights)
        change, rounding = _weighted(self._latest[1], weights) - before, 1e-9 * np.abs(before)
        if _relative_error(old, move, change, rounding) <= HESSIAN_REUSE_TOLERANCE:
            return
        self._take_differences(x, typical_x)
        error = _relative_error(old + self._from_differences(weights), 0.5 * move, change, rounding)
        if error > HESSIAN_PREDICTION_TOLERANCE and not self._is_pattern_complete(x, typical_x, weights):
            self._extend_pattern(self._pattern_at(x, typical_x))
            self._take_differences(x, typical_x)

    def _take_differences(self, x: Array, typical_x: Array) -> None:
        base = self._derivative(x)
        steps = _steps_within_bounds(self.user, x, self._precision**0.5 * typical_x)
        self._perturbed_derivatives = [self._derivative(x + moves) for moves in self.colouring.moves(steps)]
        self._base, self._steps, self._latest, self._has_differences = base, steps, (x, base), True
        for function in self.functions:
            function.nhev += 1

    def _from_differences(self, weights: Array) -> Matrix:
        base = _weighted(self._base, weights)
        changes = [_weighted(derivative, weights) - base for derivative in self._perturbed_derivatives]
        return self.colouring.hessian(changes, self._steps)

    # The pattern

    def find_pattern(self, x: Array, typical_x: Array) -> bool:
        """False if the Hessian is not sparse, or the functions cannot be evaluated around x."""
        for distance in DETECTION_DISTANCES:
            move = _steps_within_bounds(self.user, x, uneven(distance * typical_x, 1))
            with suppress(Undefined):
                return self._adopt(self._pattern_at(x + move, typical_x))
        return False

    def _is_pattern_complete(self, x: Array, typical_x: Array, weights: Array) -> bool:
        """Whether the differences just taken at x predict one more, in which the variables move by unequal steps."""
        move = _steps_within_bounds(self.user, x, uneven(self._precision**0.5 * typical_x, 3))
        change = _weighted(self._derivative(x + move), weights) - _weighted(self._base, weights)
        terms = _weighted(abs(self._base), np.abs(weights))
        rounding = 1e3 * self._precision / HESSIAN_PATTERN_TOLERANCE * (terms + norm_inf(terms))
        return _relative_error(self._from_differences(weights), move, change, rounding) <= HESSIAN_PATTERN_TOLERANCE

    def _adopt(self, pattern: Matrix | None) -> bool:
        """False if it is not sparse."""
        if pattern is None:
            return False
        self.colouring, self._has_differences = Colouring(compressed(pattern)), False
        return self.colouring.count <= MAX_HESSIAN_COLOURS

    def _extend_pattern(self, found: Matrix | None) -> None:
        self.revisions += 1
        if found is None or self.revisions > MAX_HESSIAN_REVISIONS or not self._adopt(self.colouring.pattern + found):
            raise NotSparse

    def _pattern_at(self, x: Array, typical_x: Array) -> Matrix | None:
        steps = _steps_within_bounds(self.user, x, uneven(self._precision**DETECTION_EXPONENT * typical_x, 1))
        weights = uneven(np.ones(sum(function.size for function in self.functions)), 2)
        if self._has_operator:
            self._require_defined(x)
            return find_pattern(self.functions[0].hessian(x, weights).matvec, steps, None)
        base, candidates = self._derivative(x), None
        gradient = _weighted(base, weights)
        if self.functions[0] is not self.user.objective:  # only variables whose entries change enter nonlinearly
            has_changed = compressed((self._derivative(x + steps) != base).multiply(steps != 0))
            has_changed.eliminate_zeros()
            candidates = nonlinear_pairs(has_changed)
        return find_pattern(lambda move: _weighted(self._derivative(x + move), weights) - gradient, steps, candidates)


def _relative_error(hessian: Matrix, move: Array, change: Array, allowance: Array | float) -> float:
    """Of hessian @ move as a prediction of `change`, in the worst component, beside the size of its terms."""
    terms = with_data(hessian, np.abs(hessian.data)) @ np.abs(move)
    errors = np.abs(change - hessian @ move)
    errors[move == 0] = 0.0  # the pattern leaves out the fixed variables
    return norm_inf(errors / np.maximum(terms + 1e-3 * norm_inf(terms) + allowance, 1e-300))


def _steps_within_bounds(user: SparseAwareProblem, x: Array, lengths: Array) -> Array:
    """Steps of these lengths that stay within the bounds, shortened where those are close, and exact in floats."""
    above, below = user.xu - x, x - user.xl
    forward, backward = np.minimum(lengths, 0.5 * above), -np.minimum(lengths, 0.5 * below)
    return (x + np.where(above >= np.minimum(below, 2 * lengths), forward, backward)) - x


def _weighted(derivative: Matrix, weights: Array) -> Array:
    return weights * derivative if derivative.ndim == 1 else transposed_product(derivative, weights)
