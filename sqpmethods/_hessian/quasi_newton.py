"""The model of the Hessian of weight * f + y @ c that needs first derivatives alone, and its damping."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from .._linalg.arrays import Array, inner, norm_inf, transposed_product
from .._linalg.sparse_plus_low_rank import Hessian, shifted
from .._qp.problem import Step
from .._scaled.function_scaling import ORDINARY_GRADIENTS
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .initial_diagonal import first_diagonal, is_worth_measuring
from .updates import LBFGS, HybridSR1BFGS

SHORT_STEP_LENGTH = 0.25  # a step that the line search cut to less than this share shows that the model lacks curvature


class Damping:
    """The least curvature that a model is given. Like a trust region, it follows what the line search accepts."""

    def __init__(self) -> None:
        self.level = 0.0
        self.streak = 0  # of full steps

    def tighten(self, curvature: float, length: float) -> None:
        """To where a step that had this curvature would have been as short as the accepted one."""
        self.level, self.streak = max(self.level, curvature) / length, 0

    def loosen(self) -> None:
        """Ever faster, and soon to nothing, so that convergence is superlinear again."""
        self.streak += 1
        self.level *= 0.3**self.streak if self.streak < 5 else 0.0


class HessianModel:
    """The quasi-Newton model. It also keeps the multipliers of the last step, which guess the next active set."""

    is_exact = False

    def __init__(self, problem: ScaledProblem, weight: float = 1.0) -> None:
        self.problem, self.weight = problem, weight
        self.multipliers: Array | None = None
        self.damping = Damping()
        self._secant: Any = None
        self._pending_point: Point | None = None
        self.short_steps = 0  # steps that the line search has cut short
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

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        """The best model at `point`, convex or not."""
        return self.for_subproblem(point, y)

    def gauss_newton_factor(self, point: Point, y: Array) -> tuple[Array, Array] | None:
        """For a sum of squares, R with RᵀR the Lagrangian's Hessian but for the residuals' curvature. Else None.

        Also the error that finite differences have left in each entry of the gradient.
        """
        return None

    def is_convex_at(self, point: Point, multipliers: Array) -> bool:
        """Whether the Lagrangian is known to be convex along the limits that these multipliers hold."""
        return False

    def negative_curvature_direction(self, point: Point, multipliers: Array) -> Array | None:
        """A direction along those limits in which it is known to have negative curvature."""
        return None

    def adopt(self, multipliers: Array) -> None:
        """Goes on from multipliers that were found elsewhere."""
        self.multipliers = multipliers

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """From a move that no QP's step made."""
        if self._secant is not None:
            self._secant.update(new.x - old.x, self._gradient_change(old, new, self.weight, y, norm_inf(y))[0])

    def _first_matrix(self, point: Point) -> HybridSR1BFGS | LBFGS:
        problem, guess = self.problem, float(self.first_curvature(point))
        if problem.user.sparse:
            return LBFGS(problem.n, guess)
        is_measured = self.weight and is_worth_measuring(problem, point)
        return HybridSR1BFGS(problem.n, first_diagonal(problem, point, guess) if is_measured else guess)

    def _start(self, curvature: float) -> None:
        self._secant = (LBFGS if self.problem.user.sparse else HybridSR1BFGS)(self.problem.n, float(curvature))

    def first_curvature(self, point: Point) -> float:
        """The curvature that makes the first step about as long as x, or for the violation, ten times that."""
        if self.weight:
            changes = self.problem.accuracy.changes
            measured = 0.0 if changes is None else changes.item(0) * self.problem.scales.f / point.typical_norm
            return max(point.gradient_norm or 1.0, ORDINARY_GRADIENTS[0], measured) / point.typical_norm
        pull = transposed_product(point.J, np.sign(point.signed_violation[self.problem.n :]))
        return 0.1 * (norm_inf(pull) or 1.0) / point.typical_norm

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        """Learns from a move to `new`, which the line search cut to `length` times the step."""
        self.multipliers = step.multipliers
        if self._secant is not None:
            base = self._pending_point or old
            change, rows = self._gradient_change(base, new, self.weight, step.y, step.multiplier_norm)
            # A change that noise could explain is left to grow over the next steps.
            is_lost = self.problem.accuracy.relative_noise and norm_inf(change) <= 0.25 * new.gradient_error * (
                1 + step.multiplier_norm
            )
            self._pending_point = base if is_lost else None
            if not is_lost:
                self._secant.update(new.x - base.x, change, rows)
        if length < SHORT_STEP_LENGTH:
            self.short_steps, self._recent_short_steps = self.short_steps + 1, self._recent_short_steps + 1
            if self._recent_short_steps > 1:  # the update alone usually mends the model after one cut
                curvature = abs(inner(step.d, self._lagrangian_gradient(old, step))) / (inner(step.d, step.d) or 1.0)
                self.damping.tighten(curvature, max(length, 1e-2))
        elif length == 1 and self._recent_short_steps:
            self._recent_short_steps *= bool(self.damping.level)
            self.damping.loosen()

    def _lagrangian_gradient(self, point: Point, step: Step) -> Array:
        """-H d, as the step's own QP had it."""
        return self.weight * point.g + step.multipliers[: self.problem.n] + transposed_product(point.J, step.y)

    def _gradient_change(self, old: Point, new: Point, weight: float, y: Array, priced: float) -> tuple[Array, Any]:
        """Also the rows' part of it, if they have one."""
        change = new.g - old.g if weight else np.zeros(self.problem.n)
        if not (priced and self.problem.user.functions):
            return change, None
        if type(new.J) is np.ndarray:
            rows = y.dot(new.J - old.J)
        else:
            rows = transposed_product(new.J, y) - transposed_product(old.J, y)
        change += rows
        return change, rows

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
        if self._secant is None and not self.is_exact and ("pairs" if self.problem.user.sparse else "matrix") in saved:
            self._start(1.0)
        if self._secant is not None:
            self._secant.load(saved)
