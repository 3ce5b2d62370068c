"""Models of the Hessian of the Lagrangian, weight * f + y @ c."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from .linalg.arrays import Array, Hessian, transposed_change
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
    """It also keeps the multipliers of the last step, which predict the next working set."""

    is_exact = False

    def __init__(self, problem: Problem, weight: float = 1.0) -> None:
        self.problem, self.weight = problem, weight
        self.multipliers: Array | None = None

    def for_subproblem(self, point: Point, y: Array | None = None) -> Hessian:
        raise NotImplementedError

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        raise NotImplementedError

    def learn(self, old: Point, new: Point, y: Array) -> None:
        raise NotImplementedError

    def save(self) -> dict[str, Any]:
        raise NotImplementedError

    def load(self, saved: dict[str, Any]) -> None:
        raise NotImplementedError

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


class NewHessian(Protocol):
    def __call__(self, weight: float = 1.0, may_be_exact: bool = True) -> HessianModel:
        """A new model for the Lagrangian or, with a weight of zero, for the violation."""


def terms_of_lagrangian(user: UserProblem, weight: float) -> list[Function]:
    return [user.objective, *user.functions] if weight else user.functions
