"""Scales the objective and each constraint so that its gradient, in the scaled variables, is about one.

A function whose gradient is of ordinary size keeps the user's unit, so that its iterates are those of the papers.
"""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import Array, norm_inf, pseudorandom_vector, row_maxima
from ..._core.point import Point, Scales
from ..feasible_moves import move_within
from ..problem import GuardedProblem
from .scale_factors import reciprocal_power_of_two, scale_factors

ORDINARY_GRADIENTS = (1 / 16, 128.0)  # The range of gradient norms, in the user's units, that is left unscaled.
SECANT_LENGTH = 0.1  # The move over which a small gradient is checked, relative to the typical x.
ROUNDED_GAP = 1e-13  # A constraint with no gradient is on its bound if it misses that by less than this.
STATIONARY_GRADIENT = 1e-3  # A constraint's gradient below this may be small only at this point, and is checked.


def function_scales(problem: GuardedProblem, point: Point) -> Scales:
    """A gradient may be small only because the point is near a stationary one. Then a secant decides.

    It also does at an infeasible point that is small beside the variables' scale factors. The run must then go far,
    however steeply the objective rises, and the gradient says little about that.
    """
    old, low = problem.scales, ORDINARY_GRADIENTS[0]
    f_scale, slope = 1.0, point.gradient_norm / old.f
    magnitude = abs(point.f) / old.f
    must_go_far = point.v > 0 and old.x is not None and norm_inf(point.offset) < SECANT_LENGTH
    may_be_stationary = slope < low and (slope or point.difference_step)
    if (must_go_far or may_be_stationary) and magnitude == magnitude:
        secant = abs(_secant_point(problem, point).f - point.f) / (SECANT_LENGTH * old.f)
        if secant == secant:
            slope = max(slope, secant if must_go_far else min(secant, 1.0))
    if slope and not low <= slope <= ORDINARY_GRADIENTS[1]:
        f_scale = reciprocal_power_of_two(slope)
    return Scales(old.x, f_scale, _constraint_scales(problem, point) if problem.m else None, old.origin)


def _constraint_scales(problem: GuardedProblem, point: Point) -> Array | None:
    n, old = problem.n, 1.0 if problem.scales.c is None else problem.scales.c
    slopes = row_maxima(point.J) / old
    if slopes.item(slopes.argmin()) < ORDINARY_GRADIENTS[0]:
        gaps = np.minimum(np.abs(point.lower[n:]), np.abs(point.upper[n:])) / old
        gaps[(slopes == 0) & (gaps <= ROUNDED_GAP)] = 0.0
        violations = np.abs(point.signed_violation[n:]) / old
        is_swamped = STATIONARY_GRADIENT * violations > 1
        slopes = np.maximum(slopes, np.minimum(np.where(slopes, SECANT_LENGTH * gaps, gaps), 1.0))
        if (is_flat := ((slopes > 0) & (slopes < STATIONARY_GRADIENT)) | (is_swamped & (slopes <= 1))).any():
            secants = np.abs(_secant_point(problem, point).c - point.c) / (SECANT_LENGTH * old)
            slopes = np.where(is_flat, np.fmax(slopes, np.minimum(secants, np.maximum(violations, 1.0))), slopes)
    if (units := scale_factors(slopes, ORDINARY_GRADIENTS)) is None:
        return None
    if problem.user.sparse:
        # Among thousands of similar constraints, one that was scaled to a gradient of one would need a hundred times
        # the others' multipliers, and set the penalty for all. So steep ones only come down to the ordinary range.
        units = np.where(units > 1, units / ORDINARY_GRADIENTS[1], units)
    return 1 / units


def _secant_point(problem: GuardedProblem, point: Point) -> Point:
    d = SECANT_LENGTH * pseudorandom_vector(problem.n, 0) * point.typical_x
    return problem.evaluate(point.x + move_within(problem, point, d))
