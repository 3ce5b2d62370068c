"""Measures the derivatives of the Lagrangian at a solution, as accurately as the user's functions allow."""

from __future__ import annotations

from math import inf, nan
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._core.differences.accuracy import Accuracy
from ..._core.differences.formulas import Stencil, perturbed_values
from ..._core.linalg.arrays import EPS, Array, Matrix, dense, is_finite, sparsified, transposed_product
from ..._core.user.budget import Budget
from ..._core.user.functions import Function
from ..._large.differences.batch import SparseBatch
from ..._large.differences.by_colour import detect_and_colour
from ..._large.differences.hessian import NotSparse, SparseCurvature
from ..._large.user_problem import SparseAwareProblem
from ..._parallel.differences import ParallelDifferences

SECOND_DIFFERENCE_STEP = EPS**0.25  # The best relative step of a central second difference, for a well-scaled function.
FIRST_DIFFERENCE_STEP = EPS ** (1 / 3)  # The same for a central first difference.
LONGEST_TRIAL_STEP = 1e-2  # The first step that is tried for a second difference, relative to the typical size.
TRIAL_STEP_RATIO = 4.0  # Each trial step of a second difference is this many times as long as the next.
MAX_TRIAL_STEPS = 14  # For one variable. The last is about 1e-10 of its typical size.
SECOND_DIFFERENCE_GOAL = 1e-8  # No shorter step is tried once a second difference has this relative error.
EXACT_HESSIAN_ERROR = 1e-12  # Relative to the diagonal: of a Hessian that the user gives.
DIFFERENCED_HESSIAN_ERROR = 1e-9  # Relative to the diagonal: of one from central differences of an exact gradient.
COLOURED_HESSIAN_ERROR = 1e-6  # Relative to the diagonal: of one from forward differences of an exact gradient.


class MeasuredHessian(NamedTuple):
    """Entry (i, j) has an error of about errors[i] * errors[j]."""

    matrix: Matrix
    errors: Array


class Derivatives:
    """The first derivatives of a problem's functions: the user's own, or central differences with fixed steps."""

    def __init__(self, user: SparseAwareProblem, steps: Array) -> None:
        self.user, self.steps, self.differences = user, steps, ParallelDifferences(user)

    def stencil(self, steps: Array) -> Stencil:
        return Stencil(steps / SECOND_DIFFERENCE_STEP, SECOND_DIFFERENCE_STEP, Accuracy(central=True), EPS)

    def at(self, x: Array, objective: bool = True) -> tuple[Array, list[Matrix]]:
        """The gradient, or zeros without `objective`, and the Jacobian of each nonlinear constraint."""
        return self.differences.gradient_and_jacobians(x, x.tobytes(), self.stencil(self.steps), objective)


def second_difference_steps(user: SparseAwareProblem, x: Array, typical_x: Array, y: Array) -> tuple[Array, Array]:
    """For each variable, the step with which the Lagrangian's second difference is most accurate, and its error then.

    The typical size is no safe guide: the position of a narrow peak may be large, and yet matter to its last digits.
    So ever shorter steps are tried, and the error of each is estimated from the next (Ridders' principle).
    """
    steps, errors = SECOND_DIFFERENCE_STEP * typical_x, np.zeros(x.size)
    if user.is_huge or all(callable(function.hess) for function in (user.objective, *user.functions)):
        return steps, errors
    base, rounding = _lagrangian(user, x, y), _lagrangian_rounding(user, x, y)
    for j in np.flatnonzero(user.xl < user.xu).tolist():
        step = min(LONGEST_TRIAL_STEP * typical_x[j], 0.25 * (user.xu[j] - user.xl[j]))
        errors[j], least_relative_error = 4 * rounding / steps[j] ** 2, 0.1
        estimate = _second_difference(user, x, y, base, j, step)
        for _ in range(MAX_TRIAL_STEPS):
            shorter = _second_difference(user, x, y, base, j, step / TRIAL_STEP_RATIO)
            rounding_error = 4 * rounding / step**2
            error = abs(estimate - shorter) + rounding_error
            if error < least_relative_error * abs(shorter):
                steps[j], errors[j], least_relative_error = step, error, error / abs(shorter)
            if least_relative_error < SECOND_DIFFERENCE_GOAL or rounding_error > least_relative_error * abs(shorter):
                break
            step, estimate = step / TRIAL_STEP_RATIO, shorter
    return steps, errors


def _lagrangian(user: SparseAwareProblem, x: Array, y: Array) -> float:
    """NaN where the objective may not be called."""
    key = x.tobytes()
    return user.guarded_objective(x, key) + float(y @ user.constraints(x, key))


def _lagrangian_rounding(user: SparseAwareProblem, x: Array, y: Array) -> float:
    key = x.tobytes()
    precision = max(function.precision for function in (user.objective, *user.functions))
    return precision * (abs(user.objective.value(x, key)) + float(np.abs(y) @ np.abs(user.constraints(x, key))))


def _second_difference(user: SparseAwareProblem, x: Array, y: Array, base: float, j: int, step: float) -> float:
    """Along variable j: central, or else on a side where the Lagrangian is defined. NaN if there is none."""
    for signed_step, one_sided in ((step, False), (step, True), (-step, True)):
        slopes, offsets = [], []
        for target in perturbed_values(user, x, np.full(x.size, signed_step), True, one_sided):
            moved = x.copy()
            moved[j] = target[j]
            offsets.append(moved[j] - x[j])
            slopes.append((_lagrangian(user, moved, y) - base) / offsets[-1])
        if abs(estimate := 2 * (slopes[0] - slopes[1]) / (offsets[0] - offsets[1])) < inf:
            return estimate
    return nan


def lagrangian_hessian(derivatives: Derivatives, x: Array, y: Array, difference_errors: Array) -> MeasuredHessian:
    """From the user's Hessians where there are any, and otherwise from differences of the gradient.

    `difference_errors` are those of the second differences of values, by `second_difference_steps`.
    """
    user = derivatives.user
    weights = {function: y[function.rows] for function in user.functions if y[function.rows].any()}
    weights[user.objective] = np.ones(1)
    is_given = all(callable(function.hess) for function in weights)
    terms, relative_error = [], EXACT_HESSIAN_ERROR if is_given else DIFFERENCED_HESSIAN_ERROR

    # On the sparse path, the constraints that have only a jac share their differences by colours.
    shared = [each for each in weights if each is not user.objective and each.jac and not callable(each.hess)]
    others = [[function] for function in weights if function is user.objective or callable(function.hess)]
    for group in filter(None, [shared, *others]) if user.sparse else ():
        if (term := _by_colours(derivatives, group, x, np.concatenate([weights[each] for each in group]))) is not None:
            terms.append(term)
            relative_error = max(relative_error, COLOURED_HESSIAN_ERROR)
            for function in group:
                del weights[function]
    for function in [function for function in weights if callable(function.hess)]:
        term = function.hessian(x, weights.pop(function))
        terms.append(np.asarray(term @ np.eye(x.size), dtype=float) if isinstance(term, LinearOperator) else term)
    has_exact_gradient = all(function.jac is not None for function in weights)
    if weights:
        terms.append(_differenced_gradient(derivatives, weights, x, has_exact_gradient))

    first, *rest = map(sparsified if user.sparse else dense, terms)
    H = sum(rest, first)
    H = 0.5 * (H + H.T)
    H = sp.csr_array(H) if user.sparse else H
    if not is_finite(H):
        raise ValueError("fun or a constraint is NaN or infinite around result.x, so its curvature cannot be measured")
    squared_errors = relative_error * np.abs(H.diagonal())
    if not has_exact_gradient:
        squared_errors += 4 * difference_errors  # a difference of central differences has twice their step
    return MeasuredHessian(H, np.sqrt(squared_errors))


def _by_colours(derivatives: Derivatives, functions: list[Function], x: Array, weights: Array) -> Matrix | None:
    """A sparse Hessian from differences of `jac` or products of an operator. None if there is neither."""
    if callable(functions[0].hess):
        if not isinstance(functions[0].hessian(x, weights), LinearOperator):
            return None
    elif functions[0].jac is None:
        return None
    curvature, typical_x = SparseCurvature(derivatives.user, functions), derivatives.steps / SECOND_DIFFERENCE_STEP
    try:
        return curvature.hessian(x, typical_x, weights) if curvature.find_pattern(x, typical_x) else None
    except NotSparse:
        return None


def _differenced_gradient(derivatives: Derivatives, weights: dict[Function, Array], x: Array, is_exact: bool) -> Matrix:
    """The Jacobian of the weighted sum of these functions' gradients, within the bounds and `keep_feasible`."""
    user, has_objective = derivatives.user, derivatives.user.objective in weights

    def gradient(at: Array) -> Array:
        total, parts = derivatives.at(at, has_objective)
        for function, part in zip(user.functions, parts, strict=True):
            if function in weights:
                total = total + transposed_product(part, weights[function])
        return total

    function = Function("the gradient's {}", gradient, (), None, None, x.size, Budget())
    function.value(x, x.tobytes())
    steps = derivatives.steps * (FIRST_DIFFERENCE_STEP / SECOND_DIFFERENCE_STEP if is_exact else 1.0)
    stencil, batch = derivatives.stencil(steps), SparseBatch(user, [function])
    if user.sparse:
        function.precision = EPS if is_exact else EPS / SECOND_DIFFERENCE_STEP
        batch.coloured = detect_and_colour(batch, x, stencil.typical_x, False)
    known = dict(zip(user.functions, derivatives.at(x, False)[1], strict=True))
    return batch.jacobians(x, steps, stencil, known)[0]
