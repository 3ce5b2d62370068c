"""A sparse Hessian that is not given as a matrix: from differences of `jac`, or products of an operator, by colours."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import (
    Array,
    Matrix,
    is_finite,
    norm_inf,
    pseudorandom_vector,
    transposed_product,
    with_data,
)
from ..._core.user.functions import Function
from ..linalg.stacking import stacked
from ..user_problem import SparseAwareProblem
from .bisection import Undefined
from .hessian_sparsity import Colouring, find_colouring, nonlinear_pairs, united

# Where the pattern is sought, in order: whether away from x, since terms such as x y z have no curvature at zero, and
# at what distance relative to typical_x. The later ones serve where the objective may not be called further out.
DETECTION_POINTS = ((True, 1e-2), (True, 1e-5), (False, 1e-5))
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

    def __init__(self, user: SparseAwareProblem, functions: list[Function]) -> None:
        self.user, self.functions, self.revisions = user, functions, 0
        self._has_operator = callable(functions[0].hess)
        self._precision = max(function.precision for function in functions)
        self._x: Array | None = None  # where the last differences were taken

    def hessian(self, x: Array, typical_x: Array, weights: Array) -> Matrix:
        """At x, or where the differences were last defined. Raises `NotSparse`."""
        if self._has_operator:
            return self._from_operator(x, typical_x, weights)
        try:
            error = 0.0
            if self._x is not None:
                hessian = self._from_differences(weights)
                base = _weighted(self._base, weights)
                change = _weighted(self._derivative(x), weights) - base
                error = _relative_error(hessian, x - self._x, change, 1e-9 * np.abs(base))
                if error <= HESSIAN_REUSE_TOLERANCE:
                    return hessian
            self._take_differences(x, typical_x)
            if error > HESSIAN_PREDICTION_TOLERANCE and not self._is_pattern_complete(x, typical_x, weights):
                self._revise_pattern(x, typical_x)
                self._take_differences(x, typical_x)
        except Undefined:
            if self._x is None:
                return self.zeros()
        return self._from_differences(weights)

    def zeros(self) -> Matrix:
        return with_data(self.colouring.pattern, np.zeros(self.colouring.perturbed.size))

    def _from_operator(self, x: Array, typical_x: Array, weights: Array) -> Matrix:
        operator = self.functions[0].hessian(x, weights)

        def matrix() -> Matrix:
            products = [operator @ vector for vector in self._by_colour(np.ones(x.size))]
            return with_data(self.colouring.pattern, self.colouring.entries(products))

        hessian, probe = matrix(), typical_x * pseudorandom_vector(x.size, 3)
        if _relative_error(hessian, probe, operator @ probe, 0.0) <= HESSIAN_PATTERN_TOLERANCE:
            return hessian
        self._unite(self._detect(lambda moves: operator @ moves, probe, None))
        return matrix()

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

    def _by_colour(self, steps: Array) -> list[Array]:
        return [np.where(self.colouring.colours == colour, steps, 0.0) for colour in range(self.colouring.count)]

    def _take_differences(self, x: Array, typical_x: Array) -> None:
        base = self._derivative(x)
        steps = _steps_within_bounds(self.user, x, self._precision**0.5 * typical_x)
        self._perturbed_derivatives = [self._derivative(x + moves) for moves in self._by_colour(steps)]
        self._x, self._base, self._steps = x, base, steps.take(self.colouring.perturbed)
        for function in self.functions:
            function.nhev += 1

    def _from_differences(self, weights: Array) -> Matrix:
        base = _weighted(self._base, weights)
        changes = [_weighted(derivative, weights) - base for derivative in self._perturbed_derivatives]
        return with_data(self.colouring.pattern, self.colouring.entries(changes) / self._steps)

    # The pattern

    def find_pattern(self, x: Array, typical_x: Array) -> bool:
        """False if the Hessian is not sparse, or the functions cannot be evaluated around x."""
        for is_displaced, distance in DETECTION_POINTS:
            lengths = _uneven(distance * typical_x, 1)
            centre = x + _steps_within_bounds(self.user, x, lengths) if is_displaced else x
            try:
                colouring = self._detect_at(centre, _steps_within_bounds(self.user, centre, 0.1 * lengths))
            except Undefined:
                continue
            if colouring is not None:
                self.colouring = colouring
            return colouring is not None
        return False

    def _is_pattern_complete(self, x: Array, typical_x: Array, weights: Array) -> bool:
        """Whether the differences just taken at x predict one more, in which the variables move by unequal steps."""
        move = _steps_within_bounds(self.user, x, _uneven(self._precision**0.5 * typical_x, 3))
        change = _weighted(self._derivative(x + move), weights) - _weighted(self._base, weights)
        terms = _weighted(abs(self._base), np.abs(weights))
        rounding = 1e3 * self._precision / HESSIAN_PATTERN_TOLERANCE * (terms + norm_inf(terms))
        return _relative_error(self._from_differences(weights), move, change, rounding) <= HESSIAN_PATTERN_TOLERANCE

    def _revise_pattern(self, x: Array, typical_x: Array) -> None:
        self._unite(self._detect_at(x, _steps_within_bounds(self.user, x, _uneven(1e-6 * typical_x, 1))))
        self._x = None

    def _unite(self, found: Colouring | None) -> None:
        if found is None or self.revisions >= MAX_HESSIAN_REVISIONS:
            raise NotSparse
        if (colouring := united(self.colouring, found)) is None:
            raise NotSparse
        self.colouring, self.revisions = colouring, self.revisions + 1

    def _detect_at(self, x: Array, steps: Array) -> Colouring | None:
        weights = _uneven(np.ones(sum(function.size for function in self.functions)), 2)
        if self._has_operator:
            self._require_defined(x)
            return self._detect(self.functions[0].hessian(x, weights).__matmul__, steps, None)
        base, candidates = self._derivative(x), None
        gradient = _weighted(base, weights)
        if self.functions[0] is not self.user.objective:  # only variables whose entries change enter nonlinearly
            has_changed = sp.csr_array(self._derivative(x + steps) != base).multiply(steps != 0)
            is_nonlinear = sp.csr_array(has_changed, dtype=float)
            is_nonlinear.eliminate_zeros()
            candidates = nonlinear_pairs(is_nonlinear)
        return self._detect(lambda moves: _weighted(self._derivative(x + moves), weights) - gradient, steps, candidates)

    @staticmethod
    def _detect(product: Callable[[Array], Array], steps: Array, candidates: Matrix | None) -> Colouring | None:
        variables = (steps != 0) & (product(steps) != 0)
        if candidates is None and not variables.any():
            candidates = sp.csr_array((steps.size, steps.size))
        return find_colouring(lambda marked: product(np.where(marked, steps, 0.0)) != 0, variables, candidates)


def _relative_error(hessian: Matrix, move: Array, change: Array, allowance: Array | float) -> float:
    """Of hessian @ move as a prediction of `change`, in the worst component, beside the size of its terms."""
    terms = with_data(hessian, np.abs(hessian.data)) @ np.abs(move)
    errors = np.abs(change - hessian @ move)
    errors[move == 0] = 0.0  # the pattern leaves out the fixed variables
    return norm_inf(errors / np.maximum(terms + 1e-3 * norm_inf(terms) + allowance, 1e-300))


def _uneven(lengths: Array, index: int) -> Array:
    """Each changed by up to a half, so that no terms cancel by symmetry."""
    return lengths * (1 + 0.5 * pseudorandom_vector(lengths.size, index))


def _steps_within_bounds(user: SparseAwareProblem, x: Array, lengths: Array) -> Array:
    """Steps of these lengths that stay within the bounds, shortened where those are close, and exact in floats."""
    above, below = user.xu - x, x - user.xl
    forward, backward = np.minimum(lengths, 0.5 * above), -np.minimum(lengths, 0.5 * below)
    return (x + np.where(above >= np.minimum(below, 2 * lengths), forward, backward)) - x


def _weighted(derivative: Matrix, weights: Array) -> Array:
    return weights * derivative if derivative.ndim == 1 else transposed_product(derivative, weights)
