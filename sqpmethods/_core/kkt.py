"""The parts of the KKT conditions, and of their linearisation."""

from __future__ import annotations

import numpy as np

from .linalg.arrays import Array, bound_violation, norm_1
from .point import Point


def complementarity_gaps(point: Point, y: Array) -> Array:
    """For each constraint with a multiplier, the change that puts it on the bound on the multiplier's side."""
    n = point.x.size
    return np.where(y, np.where(np.signbit(y), point.lower[n:], point.upper[n:]), y)


def bounds_admitting_zero(point: Point) -> tuple[Array, Array]:
    """A QP's bounds, relaxed so that d = 0 is feasible. For a point whose violation is only rounding error."""
    return np.minimum(point.lower, 0.0), np.maximum(point.upper, 0.0)


def linear_violation(point: Point, Jd: Array) -> float:
    """The 1-norm of the linearised constraints' violation after a step d, given J @ d."""
    n = point.x.size
    return norm_1(bound_violation(Jd, point.lower[n:], point.upper[n:]))
