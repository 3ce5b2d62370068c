"""Which constraints hold a solution in place, and the directions that they leave free."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from scipy.linalg import svd
from scipy.optimize import OptimizeResult, OptimizeWarning

from ..._core.linalg.arrays import Array, Matrix, dense, norm_inf, row_maxima, scaled, transposed_product
from ..._core.output.conflict import name_constraint
from ..._large.user_problem import SparseAwareProblem
from ..._safeguards.examination.neighbourhood import RANK_TOLERANCE

ACTIVITY_TOLERANCE = 1e-6  # A relative distance to a bound, or a relative multiplier, up to this counts as zero.
MIN_DIRECTION_SHARE = 1e-4  # A variable takes part in a direction if its scaled entry is this much of the largest.
PRESSING_MULTIPLIER = 3.0  # An inequality removes variance if its multiplier exceeds this many of its standard errors.
MAX_NAMED_ITEMS = 5  # The most constraints, or variables, that a warning names.


@dataclass(eq=False, repr=False)
class Solution:
    """A KKT point. `values` and `multipliers` are stacked like the problem's bounds: variables, then constraints."""

    user: SparseAwareProblem
    x: Array
    typical_x: Array
    values: Array
    multipliers: Array
    gradient: Array
    J: Matrix

    @staticmethod
    def of(user: SparseAwareProblem, result: OptimizeResult, typical_x: Array, gradient: Array, J: Matrix) -> Solution:
        count = len(user.blocks)
        z = result["v"][count] if len(result["v"]) > count else np.zeros(user.n)
        values = np.concatenate([result["x"], *result["constr"][:count]])
        return Solution(user, result["x"], typical_x, values, np.concatenate([z, *result["v"][:count]]), gradient, J)

    @property
    def y(self) -> Array:
        return self.multipliers[self.user.n :]

    def gradient_terms(self, curvatures: Array) -> Array:
        """The size of the terms in each entry of the Lagrangian's gradient, here or a typical step away."""
        return np.abs(self.gradient) + transposed_product(abs(self.J), np.abs(self.y)) + curvatures * self.typical_x


@dataclass(eq=False, repr=False)
class ActiveSet:
    """Masks over the variables and then the constraints."""

    solution: Solution
    is_active: Array  # an equality, or at a bound with a multiplier
    is_weakly_active: Array  # at a bound without a multiplier; it counts as inactive
    is_at_upper: Array  # whether the upper bound is the nearer one
    distances: Array  # to the nearer bound, in typical steps
    scales: Array  # of the variables: in these units the Hessian's diagonal is one, where it is not zero

    def normals(self) -> tuple[Array, Array]:
        """The active constraints' gradients by the free, scaled variables, normalised, and their lengths."""
        n = self.scales.size
        free = ~self.is_active[:n]
        normals = dense(self.solution.J[self.is_active[n:]]) * self.scales
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths == 0] = 1.0
        return normals[:, free] / lengths[:, None], lengths

    def null_space(self) -> Array:
        """A basis of the steps that keep the active constraints, which is orthonormal in the scaled variables."""
        n, normals = self.scales.size, self.normals()[0]
        basis = np.eye(normals.shape[1])
        if normals.size:
            _, singular_values, Vt = svd(normals, full_matrices=len(normals) < normals.shape[1])
            basis = Vt[np.count_nonzero(singular_values > RANK_TOLERANCE) :].T
        Z = np.zeros((n, basis.shape[1]))
        Z[~self.is_active[:n]] = basis
        return self.scales[:, None] * Z

    @property
    def inequalities(self) -> Array:
        """A mask of the active bounds and constraints that are not equalities."""
        return self.is_active & ~self.solution.user.equal

    def squared_scores(self, H: Matrix, covariance: Array) -> Array:
        """The square of each active multiplier over its standard error, and zero for the others.

        H is the Hessian of a negative log-likelihood, and `covariance` its inverse on the null space. Each column of W
        is the step that moves one active constraint by one unit, with the free variables following at least cost. The
        slope along it is the multiplier, and the curvature is that multiplier's variance (Silvey, Ann. Math. Statist.
        30, 1959). The score is also twice the decrease that dropping the constraint would bring.
        """
        solution, n = self.solution, self.scales.size
        normals = np.vstack([np.eye(n)[self.is_active[:n]], dense(solution.J[self.is_active[n:]])]) * self.scales
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
        Y = self.scales[:, None] * np.linalg.pinv(normals, RANK_TOLERANCE)
        W = Y - covariance @ (H @ Y)
        variances, scores = np.sum(W * (H @ W), axis=0), np.zeros(self.is_active.size)
        scores[self.is_active] = np.where(variances > 0, (solution.gradient @ W) ** 2 / variances, inf)
        return scores

    def pressed(self, squared_scores: Array) -> ActiveSet:
        """With only the equalities, and the inequalities that the data press against."""
        return replace(self, is_active=self.solution.user.equal | (squared_scores > PRESSING_MULTIPLIER**2))

    def names(self, indices: Array) -> str:
        user, names = self.solution.user, []
        for index in indices[:MAX_NAMED_ITEMS].tolist():
            side = "upper" if self.is_at_upper[index] else "lower"
            side = "equal" if user.equal[index] else side
            if index < user.n:
                names.append(name_constraint("bounds", index, side))
            else:
                names.append(name_constraint(*user.locate_component(index - user.n), side))
        others = indices.size - len(names)
        return ", ".join(names) + (f" and {others} more" if others else "")

    def warn_if_weakly_active(self, subject: str, stacklevel: int) -> None:
        if self.is_weakly_active.any():
            names = self.names(self.is_weakly_active.nonzero()[0])
            warnings.warn(
                f"The {subject} is one-sided, since the solution lies on {names} with a zero multiplier. What is "
                "returned holds for moves away from such a weakly active constraint.",
                OptimizeWarning,
                stacklevel=stacklevel,
            )


def find_active_set(solution: Solution, curvatures: Array) -> ActiveSet:
    """`curvatures` is the magnitude of the Hessian's diagonal.

    An interior-point method leaves every distance and every multiplier a little above zero, so the two are compared.
    """
    user, J, typical_x = solution.user, solution.J, solution.typical_x
    to_lower, to_upper = solution.values - user.lower, user.upper - solution.values
    typical_changes = np.concatenate([typical_x, row_maxima(scaled(J, None, typical_x))])
    distances = np.minimum(to_lower, to_upper) / np.maximum(typical_changes, 1e-300)
    terms = np.maximum(solution.gradient_terms(curvatures), 1e-300)
    shares = np.abs(solution.multipliers) * np.concatenate([1 / terms, row_maxima(scaled(J, None, 1 / terms))])
    is_active = user.equal | (shares > np.maximum(distances, ACTIVITY_TOLERANCE))
    is_weakly_active = ~is_active & (distances <= ACTIVITY_TOLERANCE)

    # A variable with next to no curvature is scaled as if it had the greatest.
    relative = curvatures * typical_x**2
    floor = 1e-24 * norm_inf(relative) or 1.0
    scales = typical_x / np.sqrt(np.where(relative > floor, relative, norm_inf(relative) or 1.0))
    return ActiveSet(solution, is_active, is_weakly_active, to_upper < to_lower, distances, scales)


def describe_direction(direction: Array, scales: Array, variable: str) -> str:
    """As in "the direction x[0]: 1, x[2]: -0.5"."""
    shares = np.abs(direction / scales)
    largest = np.argsort(-shares)[:MAX_NAMED_ITEMS]
    named = np.sort(largest[shares[largest] > MIN_DIRECTION_SHARE * shares.max()])
    entries = ", ".join(f"{variable}[{j}]: {direction[j] / direction[named[0]]:.3g}" for j in named)
    has_more = np.count_nonzero(shares > MIN_DIRECTION_SHARE * shares.max()) > named.size
    return f"the direction ({entries}{', ...' if has_more else ''})"


def with_unbounded_variances(covariance: Array, flat_directions: Array, scales: Array) -> Array:
    """Makes infinite the rows and columns of the variables that move along any of the flat directions."""
    moves = np.linalg.norm(flat_directions / scales[:, None], axis=1) > MIN_DIRECTION_SHARE
    return np.where(moves | moves[:, None], inf, covariance)
