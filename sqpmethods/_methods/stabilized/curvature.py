"""Algorithms 1 and 3: the estimate of the least curvature, and the direction of negative curvature."""

from __future__ import annotations

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._core.curvature import least_curvature
from ..._core.linalg.arrays import EPS, Array, Hessian, inner, magnitude, norm_inf
from ..._core.point import Point
from ..._core.qp.problem import Step
from ..._core.qp.solver import QPSolver
from ..common.kkt_error import INFEASIBILITY_TOLERANCE
from .line_search import Direction
from .merit import AugmentedLagrangian

ROUND_OFF_CURVATURE = 1e-13  # Negative curvature up to this, relative to the Hessian's norm, may be rounding error.
RELIABLE_CURVATURE = 1e-6  # Above this, relative to the Hessian's norm, it is more than errors in x and y would cause.
MIN_CURVATURE_STEP = 0.1  # A step along negative curvature is this long, relative to the typical x, if it has room.


class NegativeCurvature(NamedTuple):
    """H + JᵀJ / μᴿ, over the ε-active constraints, has the curvature -ξ along the unit vector u."""

    xi: float
    u: Array
    active_Ju: Array  # J u for the ε-active constraints, and zero for the others
    inactive_Ju: Array  # the rest of J u, which is the change in the slacks
    regularization: float  # the μᴿ for which it was found
    hessian_norm: float

    def vanishes_for(self, regularization: float, gamma_s: float) -> bool:
        """(2.28): whether next to none of the curvature is left for the new, smaller μᴿ."""
        added = self.active_Ju.dot(self.active_Ju) * (1 / regularization - 1 / self.regularization)
        return self.xi - added <= gamma_s * self.xi

    def is_reliable(self, point: Point, step: Step) -> bool:
        """Departure: whether ξ is more than the Hessian may yet change by, judging by the descent step."""
        return self.xi > self.hessian_norm * min(RELIABLE_CURVATURE, 10 * step.norm / point.typical_norm)

    def added_to(self, descent: Direction, point: Point, y: Array, merit: AugmentedLagrangian) -> Direction:
        """Algorithm 3: the descent direction plus a multiple of (u, w) that goes downhill, within the bounds."""
        w = self.active_Ju / merit.regularization
        sign = -1.0 if merit.slope(point, y, self.u, w) > 0 else 1.0  # (2.23)
        rates = sign * np.append(self.u, self.inactive_Ju)
        reached = np.append(descent.p, point.J.dot(descent.p))
        distances = np.where(rates > 0, point.upper - reached, point.lower - reached)
        to_first_bound = (distances[rates != 0] / rates[rates != 0]).min(initial=inf)
        wanted = max(MIN_CURVATURE_STEP / norm_inf(self.u / point.typical_x), sqrt(inner(descent.p, descent.p)))
        sigma = max(0.0, min(wanted, to_first_bound))  # (2.24)
        return Direction(descent.p + sign * sigma * self.u, descent.new_y + sign * sigma * w, -self.xi * sigma**2)


def find_negative_curvature(
    solver: QPSolver, point: Point, H: Hessian, active: Array, regularization: float
) -> NegativeCurvature | None:
    """Algorithm 1. None if there is no negative curvature worth following."""
    xi, u = least_curvature(H, point.J, active != 0, regularization, solver.kkt(H))
    if u is None or xi <= ROUND_OFF_CURVATURE * (hessian_norm := magnitude(H)):
        return None
    # Departure: a step as long as the typical x must promise a decrease that is not negligible.
    if 0.5 * xi <= INFEASIBILITY_TOLERANCE * point.gradient_norm * norm_inf(u / point.typical_x) ** 2:
        return None
    Ju, is_active = point.J.dot(u), active[u.size :] != 0
    Ju[np.abs(Ju) <= 100 * EPS * abs(point.J).dot(np.abs(u))] = 0.0  # rounding errors, which 1 / μᴿ would magnify
    active_Ju, inactive_Ju = np.where(is_active, Ju, 0.0), np.where(is_active, 0.0, Ju)
    return NegativeCurvature(xi, u, active_Ju, inactive_Ju, regularization, hessian_norm)
