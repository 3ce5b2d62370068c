"""The residuals' Jacobian at an iterate, in the run's units, with the size of its error."""

from __future__ import annotations

from functools import cached_property
from math import sqrt

import numpy as np
from scipy.linalg.blas import dnrm2

from ..._core.linalg.arrays import EPS, Array
from ..._core.point import Point
from ..._safeguards.problem import GuardedProblem
from .residuals import Cost, Linearisation

ERROR_MARGIN = 10.0  # The bound on the error of the Jacobian, relative to its estimate.
NOISE_SHARE = 0.3  # Of noise from peak to peak, what a difference of many values is sure not to exceed on average.


class ScaledJacobian:
    """It keeps nothing as large as the Jacobian itself, so the cost is free to forget that."""

    def __init__(self, problem: GuardedProblem, point: Point) -> None:
        self.problem, self.point, scales = problem, point, problem.scales
        self.cost: Cost = problem.user.objective  # type: ignore[assignment]
        self.units = sqrt(scales.f) * problem.x_factors  # of each column
        linearisation = self.linearisation()
        self.coverage, self.norms = linearisation.coverage, linearisation.column_norms * self.units
        self.residual_norm = sqrt(2 * abs(point.f))
        self.step = point.difference_step if self.cost.jac is None else 0.0
        self.truncation = (
            self.step**2 / 6 if problem.accuracy.central else self.step
        )  # the relative error that it causes

    def linearisation(self) -> Linearisation:
        return self.cost.linearisation_at(self.point.user_x)

    @cached_property
    def factor(self) -> Array:
        """R with RᵀR = JᵀJ."""
        return self.linearisation().factor * self.units

    @cached_property
    def errors(self) -> Array:
        """A bound on the norm of each column's error. It is positive even for a column of zeros."""
        problem, point, norms = self.problem, self.point, self.norms
        rounding = self.cost.precision * (self.residual_norm + dnrm2(norms * point.offset)) or EPS
        # Each residual adds its own error, times itself, to the noise of the cost.
        noise = NOISE_SHARE * problem.noise * sqrt(self.cost.residuals.size) / (self.residual_norm or 1.0)
        error = (ERROR_MARGIN * rounding + noise) * self.coverage**0.5  # of the residuals that a column enters
        if self.step:
            return ERROR_MARGIN * self.truncation * norms + error / self.step / point.typical_x
        return np.where(norms > 0, ERROR_MARGIN * problem.n * EPS * norms, error / point.typical_x)

    def flat_curvatures(self) -> Array:
        """A diagonal with which the gradient's error cannot carry a step beyond the typical x."""
        return self.errors * (self.errors + self.residual_norm * self.coverage**0.5 / self.point.typical_x)
