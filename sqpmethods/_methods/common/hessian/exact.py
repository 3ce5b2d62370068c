"""Models of the Lagrangian's Hessian that use second derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._core.curvature import least_curvature
from ...._core.hessian import terms_of_lagrangian
from ...._core.linalg.arrays import (
    Array,
    Hessian,
    dense,
    is_finite,
    magnitude,
    norm_inf,
    shifted,
)
from ...._core.point import Point
from ...._core.problem import Problem
from ...._core.qp.problem import Step
from ...._core.qp.solver import QPSolver
from ...._core.user.functions import Function
from .convexify import convexify_dense
from .quasi_newton import SHORT_STEP_LENGTH, QuasiNewtonModel
from .updates import SR1

ZERO_CURVATURE = 1e-11  # An eigenvalue below this fraction of the largest entry counts as zero.
MIN_DISTINCT_MAGNITUDE = 2.0  # In convexification, variables up to this magnitude count as equally large.
WEAK_MULTIPLIER = 1e-6  # A constraint whose multiplier is below this fraction of the gradient is only weakly active.
FIRST_MIN_EIGENVALUE = 0.1  # The first `min_eigenvalue`, relative to the curvature that makes a step as long as x.
LEAST_MIN_EIGENVALUE = 1e-10  # The least `min_eigenvalue`, relative to the largest entry, so that H can be factored.
MULTIPLIER_CHANGE_TOLERANCE = 1e-3  # A smaller relative change of the multipliers is not worth a new Hessian.


class ExactModel(QuasiNewtonModel):
    """The Hessians of the functions in `given`, plus a quasi-Newton remainder for any others.

    `min_eigenvalue` is the curvature given to directions that lack it. It falls at every full step.
    """

    is_exact = True

    def __init__(self, problem: Problem, solver: QPSolver, weight: float, given: list[Function]) -> None:
        super().__init__(problem, weight)
        user, self.solver = problem.user, solver
        self._set_exact_terms(given)
        self.y = np.zeros(problem.m)
        self.working_set = user.equal.copy()
        if not weight:  # the constraints are elastic
            self.working_set[problem.n :] = False
        self.min_eigenvalue = 0.0
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def _set_exact_terms(self, given: list[Function]) -> None:
        """Sets which functions have exact Hessians, and the weights of the others in the remainder."""
        user, self.given = self.problem.user, given
        self._remainder_objective_weight = self.weight if user.objective not in given else 0.0
        self._remainder_constraint_weights = np.zeros(user.m)
        for function in set(user.functions).difference(given):
            self._remainder_constraint_weights[function.rows] = 1.0
        if len(given) < len(terms_of_lagrangian(user, self.weight)):
            self._secant = self._new_remainder()

    def _new_remainder(self) -> Any:
        return SR1(self.problem.n)

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        y = self.y if y is None else y
        if point is not self._last[0] or y is not self._last[1]:
            terms = [term for term in self._terms(point, y) if is_finite(term)]
            self._last = point, y, self._sum(terms)
        return self._last[2]

    def _terms(self, point: Point, y: Array) -> list[Any]:
        return self.problem.hessian_terms(point, self.weight, y, self.given)

    def _sum(self, terms: list[Any]) -> Hessian:
        raise NotImplementedError

    def is_convex_at(self, point: Point, multipliers: Array) -> bool:
        if self._secant is not None:
            return False
        H, working_set = self._with_active_set(point, multipliers)
        return self._is_convex_on(point, H, working_set)

    def _is_convex_on(self, point: Point, H: Hessian, working_set: Array) -> bool:
        return self.solver.kkt(H).factor(shifted(H, -ZERO_CURVATURE * magnitude(H)), point.J, working_set, 0.0)

    def negative_curvature_direction(self, point: Point, multipliers: Array) -> Array | None:
        """However slight its curvature, since the caller tests it on the functions' values."""
        if self._secant is not None:
            return None
        H, working_set = self._with_active_set(point, multipliers)
        return least_curvature(H, point.J, working_set, 0.0, self.solver.kkt(H), tolerance=0.0)[1]

    def _with_active_set(self, point: Point, multipliers: Array) -> tuple[Hessian, Array]:
        """The Hessian for these multipliers, and the working set of the strongly active constraints."""
        n = self.problem.n
        is_current = point is self._last[0] and norm_inf(
            multipliers[n:] - self._last[1]
        ) <= MULTIPLIER_CHANGE_TOLERANCE * norm_inf(self.y)
        H = self._last[2] if is_current else self.exact(point, multipliers[n:])
        if self.weight:
            return H, self.problem.user.equal | (np.abs(multipliers) > WEAK_MULTIPLIER * point.gradient_norm)
        working_set = np.abs(multipliers) > WEAK_MULTIPLIER
        # An elastic constraint whose multiplier equals its weight can be violated at no first-order cost.
        working_set[n:] &= np.abs(multipliers[n:]) < 1 - WEAK_MULTIPLIER
        return H, working_set

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """Updates the remainder, if there is one."""
        if self._secant is not None:
            s, largest = new.x - old.x, norm_inf(y)
            change, _ = self._gradient_change(
                old, new, self._remainder_objective_weight, self._remainder_constraint_weights * y, largest
            )
            is_significant = norm_inf(change) > 100 * new.gradient_error * (self._remainder_objective_weight + largest)
            if is_significant or norm_inf(s) > 1e-3:
                self._secant.update(s, change if is_significant else np.zeros(s.size))

    def adopt(self, multipliers: Array) -> None:
        self.multipliers, self.y = multipliers, multipliers[self.problem.n :]
        self.working_set = self.problem.user.equal | (multipliers != 0)

    def _accept_step(self, old: Point, new: Point, step: Step, length: float, y: Array) -> None:
        """Takes over the step's working set, and moves the multiplier estimates towards `y`."""
        self.multipliers, self.working_set = step.multipliers, self._working_set_of(step)
        self.y = y if length == 1 or not self.weight else self.y + length * (y - self.y)
        if length < SHORT_STEP_LENGTH:
            self.short_steps += 1
        elif length == 1:
            self.min_eigenvalue *= 0.1
        self.learn(old, new, y)

    def _bound_min_eigenvalue(self, point: Point, size: float) -> None:
        current = self.min_eigenvalue or FIRST_MIN_EIGENVALUE * self.first_curvature(point)
        self.min_eigenvalue = max(current, LEAST_MIN_EIGENVALUE * size, 1e-100)

    def _working_set_of(self, step: Step) -> Array:
        working_set = (step.multipliers != 0) | self.problem.user.equal
        if step.violated is not None:
            working_set[self.problem.n :] &= ~step.violated
        return working_set

    def save(self) -> dict[str, Any]:
        return {**super().save(), "floor": self.min_eigenvalue}

    def load(self, saved: dict[str, Any]) -> None:
        super().load(saved)
        self.min_eigenvalue = saved.get("floor", 0.0)
        if self.multipliers is not None:
            self.adopt(self.multipliers)


def _relative_magnitudes(point: Point) -> Array:
    """Each variable's magnitude over the largest. Small ones count as equal, which keeps a problem's symmetries."""
    return np.maximum(point.typical_x, MIN_DISTINCT_MAGNITUDE) / max(point.typical_norm, MIN_DISTINCT_MAGNITUDE)


class DenseModel(ExactModel):
    """Dense QP solvers need a positive definite H. A step that the line search shortens raises its least eigenvalue."""

    def _sum(self, terms: list[Any]) -> Array:
        n = self.problem.n
        H = sum(map(dense, terms), np.zeros((n, n)) if self._secant is None else self._secant.matrix)
        return 0.5 * (H + H.T)

    def for_subproblem(self, point: Point, y: Array | None = None) -> Array:
        """Convexifies H with each variable scaled by its magnitude, so that the eigenvalues can be compared."""
        scales, free = _relative_magnitudes(point), ~self.working_set[: self.problem.n]
        H = self.exact(point, y) * scales * scales[:, None]
        size = magnitude(H[free][:, free])
        self._bound_min_eigenvalue(point, size)
        threshold = max(self.damping.level, ZERO_CURVATURE * size)
        return (
            convexify_dense(H, point.J * scales, self.working_set, threshold, self.min_eigenvalue)
            / scales
            / scales[:, None]
        )

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        self._accept_step(old, new, step, length, step.y)
        if length < SHORT_STEP_LENGTH:
            scales = _relative_magnitudes(old)
            curvature = norm_inf(scales * self._lagrangian_gradient(old, step)) / (norm_inf(step.d / scales) or 1.0)
            self.damping.tighten(min(curvature, 1e3 * self.min_eigenvalue), max(length, 1e-3))
            self.min_eigenvalue = self.damping.level
        elif length == 1:
            self.damping.loosen()
