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
from ..._core.problem import Problem
from ..._core.qp.problem import Step

POOR_SHORTFALL = 0.75  # The trust region shrinks after a step that missed more than this of the predicted decrease.
GOOD_SHORTFALL = 0.25  # The trust region grows after a step that missed less than this of the predicted decrease.
MIN_RADIUS_FACTOR = 0.1  # After a step that the line search shortened, the least radius relative to the full step.
RADIUS_TOLERANCE = 1.05  # A step may be this many times as long as the radius.
MAX_SHIFT_TRIALS = 10  # Factorisations in the search for one shift.

Inverse = Callable[[Array], Array]  # multiplies a vector by the inverse of a Hessian


class TrustRegion:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.radius = problem, 1.0  # at first one variable may move by its typical magnitude
        self.metric = np.ones(problem.n)  # a step's squared length is dᵀ diag(metric) d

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

    def update(self, old: Point, new: Point, step: Step, length: float, curvature_term: float) -> None:
        """After the move `length` * `step`, for which the model of the cost had this second-order term."""
        d = length * step.d
        if not (distance := sqrt(inner(d, self.metric * d))):
            return
        predicted = inner(old.g, d) + curvature_term
        shortfall = new.f - old.f - predicted - self.problem.merit_error(old, 0.0)
        scale = max(abs(predicted), curvature_term)  # a step towards the constraints may be meant to change it little
        if length < 1:
            self.radius = max(distance, MIN_RADIUS_FACTOR * distance / length)
        elif shortfall > POOR_SHORTFALL * scale:
            self.radius = 0.5 * distance
        elif shortfall < GOOD_SHORTFALL * scale:
            self.radius = max(self.radius, 2 * distance)
