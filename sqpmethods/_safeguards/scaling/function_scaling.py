"""Scales the objective and each constraint so that its gradient, in the scaled variables, is about one.

A function whose gradient is of ordinary size keeps the user's unit, so that its iterates are those of the papers.
"""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import Array, row_maxima
from ..._core.point import Point, Scales
from ..diagnostics.noise import REACH, irregular_move
from ..feasible_moves import move_within
from ..problem import GuardedProblem
from .scale_factors import scale_factors

LOW_GRADIENT, HIGH_GRADIENT = 0.0625, 128.0  # The range of gradient norms, in the user's units, that is left unscaled.
ROUNDED_GAP = 1e-13  # A constraint with no gradient is on its bound if it misses that by less than this.
STATIONARY_GRADIENT = 1e-3  # A constraint's gradient below this may be small only at this point, and is checked.


def function_scales(problem: GuardedProblem, point: Point) -> Scales:
    """A gradient may be small only because the point is near a stationary one. Then a secant decides."""
    old = problem.scales
    slope = point.gradient_norm / old.f
    if slope < LOW_GRADIENT and (slope or point.difference_step) and not np.isnan(point.f):
        slope = max(slope, min(abs(_secant_point(problem, point).f - point.f) / (REACH * old.f), 1.0))
    unit = scale_factors(np.array([slope]), LOW_GRADIENT, HIGH_GRADIENT)
    f_scale = 1.0 if unit is None else 1 / unit.item()
    return Scales(old.x, f_scale, _constraint_scales(problem, point) if problem.m else None, old.origin)


def _constraint_scales(problem: GuardedProblem, point: Point) -> Array | None:
    """A constraint with a small gradient is not scaled up beyond its distance from its bound."""
    n, old = problem.n, problem.c_factors
    slopes = row_maxima(point.J) / old
    if slopes.item(slopes.argmin()) < LOW_GRADIENT:
        gaps = np.minimum(np.abs(point.lower), np.abs(point.upper))[n:] / old
        gaps = np.where(slopes > 0, REACH * gaps, np.where(gaps > ROUNDED_GAP, gaps, 0.0))
        slopes = np.maximum(slopes, np.minimum(gaps, 1.0))
        violations = np.maximum(np.abs(point.signed_violation[n:]) / old, 1.0)
        if (is_flat := (slopes > 0) & (slopes < np.minimum(STATIONARY_GRADIENT * violations, 2.0))).any():
            secants = np.abs(_secant_point(problem, point).c - point.c) / (REACH * old)
            slopes = np.where(is_flat, np.fmax(slopes, np.minimum(secants, violations)), slopes)
    if (units := scale_factors(slopes, LOW_GRADIENT, HIGH_GRADIENT)) is None:
        return None
    # Among thousands of similar constraints, one that was scaled to a gradient of one would need a hundred times the
    # others' multipliers, and set the penalty for all. So there the steep ones only come down to the ordinary range.
    return np.where(units > 1, HIGH_GRADIENT, 1.0) / units if problem.user.sparse else 1 / units


def _secant_point(problem: GuardedProblem, point: Point) -> Point:
    return problem.evaluate(point.x + move_within(problem, point, irregular_move(point)))
