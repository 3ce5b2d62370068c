"""Which constraints hold a solution in place, and the directions that they leave free."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np

from ..._core.linalg.arrays import TINY, Array, Matrix, dense, row_maxima, scaled, transposed_product
from ..._core.output.conflict import name_constraint
from ..._core.output.warning import warn
from ..._core.point import Point
from ..._core.user.problem import UserProblem
from ..._safeguards.examination.neighbourhood import RANK_TOLERANCE

ACTIVITY_TOLERANCE = 1e-6  # A relative distance to a bound, or a relative multiplier, up to this counts as zero.
MIN_DIRECTION_SHARE = 1e-4  # A variable takes part in a direction if its scaled entry is this much of the largest.
PRESSING_MULTIPLIER = 3.0  # An inequality removes variance if its multiplier exceeds this many of its standard errors.
MAX_NAMED_ITEMS = 5  # The most constraints, or variables, that a message names.


class ActiveSet:
    """At a KKT point, in its scaled units. The masks are over the variables and then the constraints."""

    def __init__(self, user: UserProblem, point: Point, multipliers: Array, curvatures: Array) -> None:
        """`curvatures` is the magnitude of the Hessian's diagonal.

        An interior-point method leaves every distance and every multiplier a little above zero, so the two are
        compared.
        """
        self.user, self.point, J, typical_x = user, point, point.J, point.typical_x
        changes = np.append(typical_x, row_maxima(scaled(J, None, typical_x)))
        self.distances = np.minimum(-point.lower, point.upper) / (changes + TINY)  # to the nearer bound
        self.is_at_upper = point.upper < -point.lower
        # The size of the terms in each entry of the Lagrangian's gradient, here or a typical step away.
        magnitudes = np.abs(multipliers)
        self.terms = np.abs(point.g) + transposed_product(abs(J), magnitudes[user.n :]) + curvatures * typical_x + TINY
        shares = magnitudes * np.append(1 / self.terms, row_maxima(scaled(J, None, 1 / self.terms)))
        self.is_active = user.equal | (shares > np.maximum(self.distances, ACTIVITY_TOLERANCE))
        self.inequalities = self.is_active & ~user.equal

    def _normals(self, is_kept: Array, scales: Array) -> Array:
        """Of unit length, in variables of these scales."""
        n = self.user.n
        normals = np.vstack([np.eye(n)[is_kept[:n]], dense(self.point.J[is_kept[n:]])]) * scales
        return normals / (np.linalg.norm(normals, axis=1, keepdims=True) + TINY)

    def null_space(self, is_kept: Array, scales: Array) -> Array:
        """A basis of the steps that keep these bounds and constraints. It is orthonormal in units of `scales`."""
        Z = np.diag(scales)
        if not is_kept.any():
            return Z
        _, singular_values, Vt = np.linalg.svd(normals := self._normals(is_kept, scales), len(normals) < len(Z))
        Z[is_kept[: len(Z)]] = 0.0  # not even by a rounding error
        return Z @ Vt[np.count_nonzero(singular_values > RANK_TOLERANCE) :].T

    def gains(self, H: Matrix, covariance: Array, scales: Array) -> Array:
        """Twice the decrease that dropping each active constraint would bring, and zero for the others.

        `covariance` is the inverse of H on the null space. Each column of W is the step that moves one active
        constraint, with the free variables following at least cost. The slope along it is the multiplier. For a
        negative log-likelihood the curvature is that multiplier's variance (Silvey, Ann. Math. Statist. 30, 1959).
        """
        Y = scales[:, None] * np.linalg.pinv(self._normals(self.is_active, scales), RANK_TOLERANCE)
        W = Y - covariance @ (H @ Y)
        curvatures, gains = np.sum(W * (H @ W), axis=0), np.zeros(self.is_active.size)
        gains[self.is_active] = np.where(curvatures > 0, (self.point.g @ W) ** 2 / curvatures, inf)
        return gains

    def pressed(self, squared_scores: Array) -> Array:
        """The equalities, and the inequalities that the data press against. A score is a multiplier over its error."""
        return self.user.equal | (squared_scores > PRESSING_MULTIPLIER**2)

    def names(self, is_named: Array) -> str:
        user = self.user
        sides = np.where(user.equal, "equal", np.where(self.is_at_upper, "upper", "lower"))

        def name(index: int) -> str:
            constraint, component = ("bounds", index) if index < user.n else user.locate_component(index - user.n)
            return name_constraint(constraint, component, sides[index])

        return first_few(np.flatnonzero(is_named), name)

    def warn_if_weakly_active(self, subject: str) -> None:
        """Of bounds and constraints that hold the point without a multiplier. They count as inactive."""
        if (is_weak := ~self.is_active & (self.distances <= ACTIVITY_TOLERANCE)).any():
            warn(
                f"The {subject} is one-sided, since the solution lies on {self.names(is_weak)} with a zero multiplier. "
                "What is returned holds for moves away from such a weakly active constraint.",
            )


def first_few(indices: Array, name: Callable[[int], str] = "x[{}]".format) -> str:
    """As in "x[0], x[1], x[2], x[3], x[4] and 7 more"."""
    names, others = ", ".join(map(name, indices[:MAX_NAMED_ITEMS].tolist())), len(indices) - MAX_NAMED_ITEMS
    return f"{names} and {others} more" if others > 0 else names
