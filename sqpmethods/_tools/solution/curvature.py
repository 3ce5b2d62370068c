"""The Hessian of the Lagrangian at a solution, as accurate as the user's functions allow, and the steps for it."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import (
    EPS,
    Array,
    Matrix,
    dense,
    is_finite,
    pseudorandom_vector,
    scaled,
    sparsified,
    transposed_product,
)
from ..._core.point import Point
from ..._core.user.budget import Budget
from ..._core.user.functions import Function
from ..._large.differences.batch import SparseBatch
from ..._large.differences.by_colour import detect_and_colour
from ..._large.hessian.terms import detect_hessian_sparsity, has_hessian, sparse_hessian_terms
from ..._large.user_problem import MAX_SPARSE_DENSITY
from ..._safeguards.diagnostics.noise import values_along
from ..._safeguards.problem import GuardedProblem
from ..._safeguards.scaling.along_line import SIGNIFICANT, measure_errors, measure_parabola

MAX_DENSE_ORDER = 5000  # The most variables for which a full Hessian, or a covariance, is formed.
MAX_LINES = 200  # With more variables than this, they are measured in groups.
LONGEST_STEP = 1e-2  # Of a second difference, relative to the typical x.
SECOND_DIFFERENCE_STEP = EPS**0.25  # Relative to the length over which a smooth function bends.
FIRST_DIFFERENCE_SHARE = 0.05  # Of that step, for a central difference of an exact gradient.
MAX_DISAGREEMENT = 0.1  # The share by which two measurements of one curvature may differ.


class Lines(NamedTuple):
    """The Lagrangian along lines that each move one variable, or one group of them. All is in scaled units."""

    moves: Array  # of each variable, at which its line's second difference is most accurate
    groups: list[Array]  # the variables of each line
    second_differences: Array  # along each line, over those moves; NaN where there was no room
    error: float  # of the Lagrangian's values

    def doubtful_variables(self, H: Matrix, units: Array) -> Array:
        """A mask of those along which the second difference is not that of H, whose variables have these `units`.

        The two have different steps. So they differ at a kink, and where noise leaves no step that is accurate.
        """
        moves = self.moves / units
        terms, is_doubtful = np.abs(moves) * (abs(H) @ np.abs(moves)), np.zeros(moves.size, dtype=bool)
        for group, measured in zip(self.groups, self.second_differences, strict=True):
            predicted = moves[group] @ H[group][:, group] @ moves[group]
            allowed = MAX_DISAGREEMENT * terms[group].sum() + 2 * SIGNIFICANT * self.error
            is_doubtful[group] = abs(measured - predicted) > allowed
        return is_doubtful


def measure_lines(problem: GuardedProblem, point: Point, y: Array) -> Lines:
    """Each line goes towards the farther bounds, or else to the side on which the functions may be called.

    The typical x is no guide to a step: the position of a narrow peak may be large, and yet matter to its last digits.
    """
    n, weights = problem.n, np.append(1.0, y)
    ahead, behind, free = point.upper[:n], -point.lower[:n], np.flatnonzero(problem.xl < problem.xu)
    reach = np.minimum(LONGEST_STEP * point.typical_x, np.maximum(ahead, behind) / 2)
    moves = np.where(ahead >= behind, reach, -reach)
    # The step suits a function that changes by its own value. So that is set to one, which is its scaled change.
    centre = weights @ np.append(point.f, point.c) - 1

    def lagrangian(move: Array, distance: float) -> Array:
        return np.array([weights @ values_along(problem, point, move, distance) - centre])

    rounding = np.array([np.abs(weights) @ problem.rounding_errors(point) + problem.user.objective.precision])
    irregular = partial(lagrangian, moves * np.abs(pseudorandom_vector(n, 0)))
    errors = rounding + measure_errors(irregular, rounding, is_two_sided=False, is_quick=True).errors
    groups = np.array_split(free, min(free.size, MAX_LINES) or 1)
    second_differences = np.full(len(groups), np.nan)
    for line, group in enumerate(groups):
        move = np.zeros(n)
        move[group] = moves[group]
        if not is_finite(lagrangian(move, 1.0)) and np.all(np.abs(move) <= np.minimum(ahead, behind)):
            move = -move
        _, curvatures, step = measure_parabola(partial(lagrangian, move), errors, 1.0, (EPS, 1.0), False)
        if step == 1 or curvatures.any():
            second_differences[line] = curvatures.item() * step**2
        else:  # there is no room on either side
            step = SECOND_DIFFERENCE_STEP / LONGEST_STEP
        moves[group] = step * move[group]
    return Lines(moves, groups, second_differences, errors.item())


def lagrangian_hessian(problem: GuardedProblem, point: Point, y: Array, steps: Array) -> Matrix:
    """From the user's Hessians, by colours where that is possible, and otherwise from differences of the gradient.

    It is sparse on the sparse path, unless it is mostly filled. `steps` are in the user's units.
    """
    user = problem.user
    functions = [user.objective, *(function for function in user.functions if y[function.rows].any())]
    detect_hessian_sparsity(problem, functions)
    known = [function for function in functions if callable(function.hess) or function.curvature]
    terms = (
        [*sparse_hessian_terms(problem, point, 1.0, y, known)]
        if user.sparse
        else problem.hessian_terms(point, 1.0, y, known)
    )
    if others := [function for function in functions if not (function in known and has_hessian(problem, function))]:
        terms.append(_differenced_gradient(problem, point, y, others, steps))
    is_sparse = user.sparse and all(
        type(term) is not np.ndarray or np.count_nonzero(term) <= MAX_SPARSE_DENSITY * term.size for term in terms
    )
    H: Matrix = sum(map(sparsified if is_sparse else dense, terms))
    if not is_finite(H):
        raise ValueError("fun or a constraint is NaN or infinite around result.x, so its curvature cannot be measured")
    return sp.csr_array(0.5 * (H + H.T)) if is_sparse else 0.5 * (H + H.T)


def _differenced_gradient(
    problem: GuardedProblem, point: Point, y: Array, functions: list[Function], steps: Array
) -> Matrix:
    """These functions' part of the Hessian, within the bounds and `keep_feasible`."""
    user, stencil, differences = problem.user, problem.stencil(point), problem.differences

    def gradient(x: Array) -> Array:
        own, jacobians = differences.gradient_and_jacobians(x, x.tobytes(), stencil, user.objective in functions)
        total = problem.scales.f * own
        for function, jacobian in zip(user.functions, jacobians, strict=True):
            if function in functions:
                total += transposed_product(jacobian, problem.weights_of(function, 1.0, y))
        return total

    function = Function("the gradient's {}", gradient, (), None, None, user.n, Budget())
    function.value(point.user_x, point.key)
    batch, is_exact = SparseBatch(user, [function]), all(each.jac is not None for each in functions)
    if user.sparse and not all(each.curvature is False for each in functions):
        function.precision = EPS if is_exact else EPS / SECOND_DIFFERENCE_STEP
        batch.coloured = detect_and_colour(batch, point.user_x, stencil.typical_x, False)
    if batch.coloured is None:
        refuse_if_too_large(user.n, "the Hessian is full")
    jacobians = differences.gradient_and_jacobians(point.user_x, point.key, stencil, False)[1]
    steps = FIRST_DIFFERENCE_SHARE * steps if is_exact else steps
    H = batch.jacobians(point.user_x, steps, stencil, dict(zip(user.functions, jacobians, strict=True)))[0]
    return scaled(H, problem.scales.x, problem.scales.x)


def refuse_if_too_large(n: int, reason: str) -> None:
    if n > MAX_DENSE_ORDER:
        raise ValueError(f"The problem has {n:,} variables, but {reason}, and then the limit is {MAX_DENSE_ORDER:,}.")
