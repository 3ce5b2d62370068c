"""Measures the objective's curvature along each variable, as a first quasi-Newton matrix.

Where a gradient costs a call for each variable, this costs one gradient more, and usually saves several.
"""

from __future__ import annotations

import numpy as np

from .._differences.batch import Batch
from .._linalg.arrays import Array
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem

FEWEST_VARIABLES = 5  # with fewer, the updates learn as much as quickly
RESOLVED = 3.0  # times its error, for a curvature to count
FLATTEST = 1e-3  # curvature, relative to the guess
LONGEST = 10.0  # first step of a variable, relative to its size


def is_worth_measuring(problem: ScaledProblem, point: Point) -> bool:
    user = problem.user
    if user.objective.jac is not None or problem.n < FEWEST_VARIABLES:
        return False
    return bool(point.difference_step) and problem.keep_feasible is None and not problem.accuracy.roughness


def first_diagonal(problem: ScaledProblem, point: Point, guess: float) -> Array:
    """From one value along each variable and the slope that is known already. `guess` stands in for the rest."""
    n, steps = problem.n, point.difference_step**0.5 * point.typical_x
    steps = np.where(point.upper[:n] >= -point.lower[:n], steps, -steps)
    movable = (np.maximum(point.upper[:n], -point.lower[:n]) > np.abs(steps)).nonzero()[0]
    x, ends = point.user_x, (point.x + steps) * (1.0 if problem.scales.x is None else problem.scales.x)
    batch, rises = Batch(problem.user, [problem.user.objective], problem.differences.workers), np.zeros(n)
    values = batch.sample((np.where(np.arange(n) == j, ends, x) for j in movable), problem.accuracy.undefined)
    rises[movable] = values[:, 0] * problem.scales.f - point.f - (point.g * steps)[movable]
    is_bent = (
        np.abs(rises)
        > RESOLVED
        * (problem.least_significant_decrease(point) + point.gradient_error * np.abs(steps / point.typical_x))
    ) & np.isfinite(rises)
    least = np.maximum(np.abs(point.g) / (LONGEST * point.typical_x), FLATTEST * guess)
    return np.where(is_bent, np.maximum(np.abs(2 * rises / steps**2), least), guess)
