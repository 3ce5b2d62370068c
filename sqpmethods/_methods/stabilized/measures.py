"""How far a primal-dual point is from a second-order point: its residuals, ε-active set and least curvature."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._core.curvature import least_curvature
from ..._core.linalg.arrays import EPS, Array, Hessian, inner, transposed_product
from ..._core.linalg.kkt import Factorisation
from ..._core.point import Point
from .constants import Constants


class Residuals(NamedTuple):
    r: float  # the KKT residual, (1.2)
    feasibility: float  # η of (2.13)
    optimality: float  # ω of (2.13), but for the curvature ξ


class NegativeCurvature(NamedTuple):
    """H + JᵀJ / μᴿ, over the ε-active constraints, has the curvature -ξ along the unit vector u."""

    xi: float
    u: Array
    active_Ju: Array  # J u for the ε-active constraints, and zero for the others
    inactive_Ju: Array  # the rest of J u, which is the change in the slacks
    regularization: float  # the μᴿ for which it was found

    def vanishes_for(self, regularization: float, gamma_s: float) -> bool:
        """Whether ξᴿ of (2.28), the curvature that is left for a new μᴿ, is at most γ_S ξ."""
        added = self.active_Ju.dot(self.active_Ju) * (1 / regularization - 1 / self.regularization)
        return self.xi - added <= gamma_s * self.xi


def norm_2(vector: Array) -> float:
    return sqrt(inner(vector, vector)) if vector.size else 0.0


def projected_gradient(point: Point, gradient: Array) -> Array:
    """The paper's -min(x, gradient), for any bounds on x."""
    return np.clip(-gradient, point.lower[: gradient.size], point.upper[: gradient.size])


def kkt_residuals(point: Point, y: Array) -> Residuals:
    # The first n entries are the projected gradient. The others measure violation and complementarity.
    unprojected = np.concatenate((-(point.g + transposed_product(point.J, y)), y)) if y.size else -point.g
    residual = np.minimum(np.maximum(unprojected, point.lower), point.upper)
    r = norm_2(residual)
    if not point.v:
        return Residuals(r, 0.0, r)
    violation = point.signed_violation
    return Residuals(r, norm_2(violation), norm_2(residual + violation))


def epsilon_active_set(point: Point, y: Array, r: float, regularization: float, constants: Constants) -> Array:
    """(2.1): -1 or 1 for each variable and constraint within ε of its lower or upper bound, and 0 for the others.

    The slack of a constraint with a multiplier lies on the bound of that multiplier's sign.
    """
    epsilon = min(constants.epsilon_a, max(regularization, r**constants.gamma))
    active = np.zeros(point.lower.size)
    active[point.lower >= -epsilon] = -1.0
    active[point.upper <= epsilon] = 1.0
    np.copyto(active[point.x.size :], np.sign(y), where=y != 0)
    return active


def least_curvature_estimate(
    point: Point, H: Hessian, is_active: Array, regularization: float, kkt: Factorisation
) -> NegativeCurvature | None:
    """Algorithm 1. None stands for ξ = 0."""
    xi, u = least_curvature(H, point.J, is_active, regularization, kkt)
    if u is None:
        return None
    Ju = point.J.dot(u)
    Ju[np.abs(Ju) <= 100 * EPS * abs(point.J).dot(np.abs(u))] = 0.0  # rounding errors, which 1 / μᴿ would magnify
    active_Ju = np.where(is_active[u.size :], Ju, 0.0)
    return NegativeCurvature(xi, u, active_Ju, Ju - active_Ju, regularization)
