"""The trust region of the Levenberg-Marquardt method.

A step's length is the 2-norm of d / typical_x. In a sparse fit each square is weighted by the number of residuals that
its variable enters, so that a parameter which many curves share is damped as it would be with one curve.
See Moré, The Levenberg-Marquardt algorithm: implementation and theory (1978).
"""

from __future__ import annotations

from collections.abc import Callable
from math import sqrt

import numpy as np

from ..._core.linalg.arrays import Array, inner
from ..._core.point import Point

POOR_AGREEMENT = 0.25  # The trust region shrinks after a step that achieved less than this of the predicted decrease.
GOOD_AGREEMENT = 0.75  # The trust region grows after a step that achieved more than this of the predicted decrease.
MIN_RADIUS_FACTOR = 0.1  # After a step that the line search shortened, the least radius relative to the full step.
RADIUS_TOLERANCE = 1.05  # A step may be this many times as long as the radius.
MAX_SHIFT_TRIALS = 10  # Factorisations in the search for one shift.

Inverse = Callable[[Array], Array]  # multiplies a vector by the inverse of a Hessian


class TrustRegion:
    def __init__(self, n: int) -> None:
        self.radius = sqrt(n)  # at first each variable may move by its typical magnitude
        self.metric = np.ones(n)  # a step's squared length is dᵀ diag(metric) d

    def move_to(self, point: Point, coverage: Array | float) -> None:
        """`coverage` is the fraction of the residuals that each variable enters."""
        self.metric = point.typical_x**-2
        if isinstance(coverage, np.ndarray):
            self.metric *= coverage / coverage.mean()

    def shift(self, g: Array, inverse_for: Callable[[float], Inverse]) -> float:
        """The least λ for which H + λ diag(metric) gives a step within the radius.

        Newton's method on 1 / ‖d(λ)‖ = 1 / radius converges from below (Nocedal and Wright, Algorithm 4.3).
        """
        shift = 0.0
        for _ in range(MAX_SHIFT_TRIALS):
            inverse = inverse_for(shift)
            d = inverse(g)
            square = inner(d, weighted := self.metric * d)
            ratio = sqrt(square) / self.radius
            if not (ratio > RADIUS_TOLERANCE and (slope := inner(weighted, inverse(weighted))) > 0):
                break
            shift += (ratio - 1) * square / slope
        return shift

    def update(self, move: Array, length: float, shortfall: float) -> None:
        """After a `move` whose decrease fell short of the prediction by this fraction."""
        if not (distance := sqrt(inner(move, self.metric * move))):
            return
        if length < 1:
            self.radius = max(distance, MIN_RADIUS_FACTOR * distance / length)
        elif shortfall > 1 - POOR_AGREEMENT:
            self.radius = 0.5 * distance
        elif shortfall < 1 - GOOD_AGREEMENT:
            self.radius = max(self.radius, 2 * distance)
