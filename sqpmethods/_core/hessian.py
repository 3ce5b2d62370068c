"""Models of the Hessian of the Lagrangian, weight * f + y @ c."""

from __future__ import annotations

from math import inf, isfinite
from typing import Any, Protocol

import numpy as np

from .linalg.arrays import EPS, Array, Hessian, dense, inner, is_finite, norm_inf, shifted, transposed_change
from .point import Point
from .problem import Problem
from .qp.problem import Step
from .user.functions import Function
from .user.problem import UserProblem

POWELL_DAMPING = 0.2  # One BFGS update lowers the curvature along s to no less than this fraction.


def damped(w: Array, Bs: Array, sw: float, sBs: float) -> tuple[Array, float]:
    """Powell's replacement for w, and its product with s (Nocedal and Wright, Procedure 18.2)."""
    theta = (1 - POWELL_DAMPING) * sBs / (sBs - sw)
    return theta * w + (1 - theta) * Bs, POWELL_DAMPING * sBs


class HessianModel:
    """Damped BFGS from the identity, and the base class of the other models.

    It also keeps the multipliers of the last step, which predict the next working set.
    """

    is_exact = False
    _matrix: Any = None

    def __init__(self, problem: Problem, weight: float = 1.0) -> None:
        self.problem, self.weight = problem, weight
        self.multipliers: Array | None = None

    def for_subproblem(self, point: Point, y: Array | None = None) -> Hessian:
        """A positive definite model at `point`, for the multipliers `y` or else the last ones."""
        if self._matrix is None:
            self._matrix = np.eye(self.problem.n)
        return self._matrix

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        """After the line search has accepted `new`, at the step length `length`."""
        self.adopt(step.multipliers)
        self.learn(old, new, step.y)

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """The secant update, for the multipliers `y`."""
        B, s = self.for_subproblem(old), new.x - old.x
        w, Bs = self._gradient_change(old, new, self.weight, y, norm_inf(y))[0], B.dot(s)
        sBs, sw = inner(s, Bs), inner(s, w)
        if 0 < sBs < inf and isfinite(sw):
            if sw < POWELL_DAMPING * sBs:
                w, sw = damped(w, Bs, sw, sBs)
            self._matrix = B - np.outer(Bs, Bs) / sBs + np.outer(w, w) / sw

    def save(self) -> dict[str, Any]:
        """As plain data, from which a default run can resume."""
        saved = {"multipliers": self.multipliers, "damping": 0.0}
        return saved if self._matrix is None else saved | {"matrix": self._matrix}

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        """The best model at `point`, convex or not."""
        return self.for_subproblem(point, y)

    def is_convex_at(self, point: Point, multipliers: Array) -> bool:
        """Whether the Lagrangian is known to be convex on the null space of the constraints with multipliers."""
        return False

    def adopt(self, multipliers: Array) -> None:
        """Takes over multipliers that another solver found."""
        self.multipliers = multipliers

    def _gradient_change(
        self, old: Point, new: Point, weight: float, y: Array, multiplier_norm: float
    ) -> tuple[Array, Any]:
        """The change in the gradient of the Lagrangian, and the constraints' part of it, or None if they have none."""
        change = new.g - old.g if weight else np.zeros(self.problem.n)
        if not (multiplier_norm and self.problem.user.functions):
            return change, None
        constraint_change = transposed_change(new.J, old.J, y)
        change += constraint_change
        return change, constraint_change


class ExactHessian(HessianModel):
    """The functions' own Hessians. The last multipliers are zero at first."""

    is_exact = True
    _last: tuple[Any, Any, Any] = (None, None, None)

    def __init__(self, problem: Problem, weight: float = 1.0) -> None:
        super().__init__(problem, weight)
        self.y = np.zeros(problem.m)

    def exact(self, point: Point, y: Array | None = None) -> Array:
        problem, y = self.problem, self.y if y is None else y
        if point is not self._last[0] or y is not self._last[1]:
            terms = problem.hessian_terms(point, self.weight, y, terms_of_lagrangian(problem.user, self.weight))
            H = sum(map(dense, filter(is_finite, terms)), problem.identity(0.0))
            self._last = point, y, 0.5 * (H + H.T)
        return self._last[2]

    def for_subproblem(self, point: Point, y: Array | None = None) -> Array:
        """Where H is not positive definite, a multiple of the identity makes its least eigenvalue one."""
        eigenvalues = np.linalg.eigvalsh(H := self.exact(point, y))
        is_positive_definite = eigenvalues[0] > len(H) * EPS * eigenvalues[-1]
        return H if is_positive_definite else shifted(H, 1 - eigenvalues[0])

    def adopt(self, multipliers: Array) -> None:
        self.multipliers, self.y = multipliers, multipliers[self.problem.n :]

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """There is nothing to approximate."""


def plain_hessian(problem: Problem, weight: float = 1.0, may_be_exact: bool = True) -> HessianModel:
    """The exact Hessian if every function has one, and otherwise damped BFGS."""
    is_given = all(function.hess is not None for function in terms_of_lagrangian(problem.user, weight))
    return ExactHessian(problem, weight) if is_given and may_be_exact else HessianModel(problem, weight)


class NewHessian(Protocol):
    def __call__(self, weight: float = 1.0, may_be_exact: bool = True) -> HessianModel:
        """A new model for the Lagrangian or, with a weight of zero, for the violation."""


def terms_of_lagrangian(user: UserProblem, weight: float) -> list[Function]:
    return [user.objective, *user.functions] if weight else user.functions
