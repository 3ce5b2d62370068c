"""The quasi-Newton model of the Hessian of the Lagrangian, weight * f + y @ c, and its Levenberg-Marquardt shift."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from ...._core.hessian import HessianModel
from ...._core.linalg.arrays import Array, Hessian, inner, norm_inf, shifted, transposed_product
from ...._core.point import Point
from ...._core.problem import Problem
from ...._core.qp.problem import Step
from .updates import HybridSR1BFGS

MIN_FIRST_SLOPE = 1 / 16  # The first matrix is made for a gradient of at least this, as scaled objectives have.
SHORT_STEP_LENGTH = 0.25  # A line search that ends below this step length shows that the model lacks curvature.


class Damping:
    """A Levenberg-Marquardt shift, `level`. Like a trust radius, it adapts to the accepted step lengths."""

    def __init__(self) -> None:
        self.level = 0.0
        self.full_steps = 0  # in a row

    def tighten(self, curvature: float, length: float) -> None:
        """Raises the shift until a step with this curvature would have been as short as the accepted step `length`."""
        self.level, self.full_steps = max(self.level, curvature) / length, 0

    def loosen(self) -> None:
        """Lowers the shift ever faster, and to zero after five full steps, so that convergence is superlinear again."""
        self.full_steps += 1
        self.level *= 0.3**self.full_steps if self.full_steps < 5 else 0.0


class QuasiNewtonModel(HessianModel):
    """The quasi-Newton model: SR1 with a BFGS fallback.

    It is the base class of the other models. It also keeps the multipliers of the last step, which predict the next
    working set.
    """

    saved_key = "matrix"  # under which `save` puts the matrix

    def __init__(self, problem: Problem, weight: float = 1.0) -> None:
        super().__init__(problem, weight)
        self.damping = Damping()
        self._secant: Any = None
        self._pending_point: Point | None = None  # the start of the steps whose update noise has postponed
        self.short_steps = 0  # the number of step lengths below `SHORT_STEP_LENGTH`
        self._recent_short_steps = 0

    @property
    def is_complete(self) -> bool:
        """Whether `exact` is the true Hessian of every function."""
        return self.is_exact and self._secant is None

    def for_subproblem(self, point: Point, y: Array | None = None) -> Hessian:
        """A positive definite model at `point`, for the multipliers `y` or else the last ones."""
        if self._secant is None:
            self._secant = self._first_matrix(point)
        return shifted(self._secant.matrix, self.damping.level) if self.damping.level else self._secant.matrix

    def gauss_newton_factor(self, point: Point, y: Array) -> tuple[Array, Array] | None:
        """For a sum of squares, R with RᵀR the Lagrangian's Hessian but for the residuals' curvature. Else None.

        Also the error that finite differences have left in each entry of the gradient.
        """
        return None

    def negative_curvature_direction(self, point: Point, multipliers: Array) -> Array | None:
        """A known direction of negative curvature in the null space of the constraints with multipliers, if any."""
        return None

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """Makes the secant update for a step that did not come from a QP."""
        if self._secant is not None:
            self._secant.update(new.x - old.x, self._gradient_change(old, new, self.weight, y, norm_inf(y))[0])

    def _first_matrix(self, point: Point) -> Any:
        return self._new_matrix(float(self.first_curvature(point)))

    def _new_matrix(self, curvature: float) -> Any:
        return HybridSR1BFGS(self.problem.n, curvature)

    def first_curvature(self, point: Point) -> float:
        """The curvature that makes the first step about as long as x, or for the violation, ten times that."""
        if self.weight:
            changes = self.problem.accuracy.changes
            measured = 0.0 if changes is None else changes.item(0) * self.problem.scales.f / point.typical_norm
            return max(point.gradient_norm or 1.0, MIN_FIRST_SLOPE, measured) / point.typical_norm
        violation_gradient = transposed_product(point.J, np.sign(point.signed_violation[self.problem.n :]))
        return 0.1 * (norm_inf(violation_gradient) or 1.0) / point.typical_norm

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        """Updates the matrix and its shift after the line search has accepted `new`, at the step length `length`."""
        self.multipliers = step.multipliers
        if self._secant is not None:
            start = self._pending_point or old
            change, constraint_change = self._gradient_change(start, new, self.weight, step.y, step.multiplier_norm)
            # A change that noise could explain is accumulated over the next steps.
            noise = 0.25 * new.gradient_error * (1 + step.multiplier_norm)
            is_below_noise = self.problem.accuracy.relative_noise and norm_inf(change) <= noise
            self._pending_point = start if is_below_noise else None
            if not is_below_noise:
                self._secant.update(new.x - start.x, change, constraint_change)
        if length < SHORT_STEP_LENGTH:
            self.short_steps, self._recent_short_steps = self.short_steps + 1, self._recent_short_steps + 1
            if self._recent_short_steps > 1:  # the update alone usually corrects the model after one short step
                curvature = abs(inner(step.d, self._lagrangian_gradient(old, step))) / (inner(step.d, step.d) or 1.0)
                self.damping.tighten(curvature, max(length, 1e-2))
        elif length == 1 and self._recent_short_steps:
            if not self.damping.level:
                self._recent_short_steps = 0
            self.damping.loosen()

    def _lagrangian_gradient(self, point: Point, step: Step) -> Array:
        """The gradient of the Lagrangian with the step's multipliers. By the QP's stationarity it equals -H d."""
        return self.weight * point.g + step.multipliers[: self.problem.n] + transposed_product(point.J, step.y)

    def save(self) -> dict[str, Any]:
        saved = {} if self._secant is None else self._secant.save()
        return {"multipliers": self.multipliers, "damping": self.damping.level, **saved}

    def save_with_curvature(self, directions: Array, curvatures: Array) -> dict[str, Any]:
        """The saved form, with measured curvatures along conjugate directions put in by a block BFGS update."""
        saved = self.save()
        if self.is_exact or "matrix" not in saved or not curvatures.size:
            return saved
        B = saved["matrix"]
        BD = B.dot(directions.T)
        dual = np.linalg.lstsq(directions.dot(BD), BD.T, rcond=1e-15)[0]  # dual @ directions.T is the identity
        B = B - BD.dot(dual) + (dual.T * curvatures).dot(dual)
        B = 0.5 * (B + B.T)
        for shift in 10.0 ** np.arange(-15, 0):  # rounding may have left it just short of positive definite
            if not dpotrf(matrix := shifted(B, shift * np.abs(B.diagonal())))[1]:
                return saved | {"matrix": matrix, "damping": 0.0}
        return saved

    def load(self, saved: dict[str, Any]) -> None:
        self.multipliers, self.damping.level = saved["multipliers"], saved["damping"]
        self._recent_short_steps = 2 if self.damping.level else 0
        if self._secant is None and not self.is_exact and self.saved_key in saved:
            self._secant = self._new_matrix(1.0)
        if self._secant is not None:
            self._secant.load(saved)
