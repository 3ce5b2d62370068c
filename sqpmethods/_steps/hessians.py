"""Models of the Hessian of weight * f + y @ c: quasi-Newton, exact, or exact where the user gives it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._arrays import Array, compressed, dense, is_finite, norm_inf, transposed_product
from .._problem.problem import Point, Problem
from .._subproblems.qp import Hessian, Step
from .._subproblems.solver import QPSolver
from .._subproblems.sparse_hessian import SparseHessian, identity, magnitude, shifted, sparse_sum
from .convexify import convexify_dense, convexify_sparse
from .quasi_newton import BFGS, SR1, LimitedBFGS, T


class HessianModel:
    """The quasi-Newton model. It also keeps the multipliers of the last step, which guess the next active set."""

    is_exact = False
    is_convex = False  # known to be so, on the null space of the active limits at the last point

    def __init__(self, problem: Problem, weight: float = 1.0) -> None:
        self.problem, self.weight = problem, weight
        self.multipliers: Array | None = None
        self._secant: Any = None
        self._damping, self._streak, self._cuts = 0.0, 0, 0
        self._curved = bool(problem.model.functions)

    def convex(self, point: Point, y: Array | None = None) -> Hessian:
        """A positive definite model at `point`, for the multipliers `y` or else the last ones."""
        if self._secant is None:
            self._start(self.first_curvature(point))
        return shifted(self._secant.matrix, self._damping) if self._damping else self._secant.matrix

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        """The best model at `point`, convex or not."""
        return self.convex(point, y)

    def _start(self, curvature: float) -> None:
        self._secant = (LimitedBFGS if self.problem.model.sparse else BFGS)(self.problem.n, curvature)

    def first_curvature(self, point: Point) -> float:
        """The curvature that makes the first step about as long as x."""
        reach = T.get("reach", 1.0) * max(1.0, norm_inf(point.x))
        if self.weight:
            return (norm_inf(point.g) or 1.0) / reach
        return T.get("feas0", 0.1) * (norm_inf(transposed_product(point.J, np.sign(point.excess[self.problem.n :]))) or 1.0) / reach

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        """Learns from a move to `new`, which the line search cut to `length` times the step."""
        self.multipliers = step.multipliers
        if self._secant is not None:
            self._secant.update(new.x - old.x, self._gradient_change(old, new, self.weight, step.y), length)
        if length < T.get("qcut", 0.2):
            self._cuts += 1
            if self._cuts >= T.get("ncut", 2):
                pull = norm_inf(self.weight * old.g + step.multipliers[: old.x.size] + transposed_product(old.J, step.y))
                seen = abs(step.d.dot(self.weight * old.g + step.multipliers[: old.x.size] + transposed_product(old.J, step.y))) / (step.d.dot(step.d) or 1.0)
                self._damping, self._streak = max(self._damping, seen) / max(length, 1e-2), 0
        elif length == 1:
            self._streak += 1
            if not self._damping: self._cuts = 0
            self._damping *= T.get("ddec", 0.3) ** self._streak if self._streak < T.get("streak", 5) else 0.0

    def _gradient_change(self, old: Point, new: Point, weight: float, y: Array) -> Array:
        change = new.g - old.g if weight else np.zeros(self.problem.n)
        if self._curved:
            change += transposed_product(new.J, y) - transposed_product(old.J, y)
        return change

    def save(self) -> dict[str, Any]:
        return {"multipliers": self.multipliers, **({} if self._secant is None else self._secant.save())}

    def load(self, saved: dict[str, Any]) -> None:
        self.multipliers = saved["multipliers"]
        if self._secant is None and ("pairs" if self.problem.model.sparse else "matrix") in saved:
            self._start(1.0)
        if self._secant is not None:
            self._secant.load(saved)


class ExactModel(HessianModel):
    """The user's Hessians, plus a quasi-Newton remainder for the functions that have none.

    Where curvature is lacking, `floor` stands in for it. Like a trust region, it tightens when the line search
    cuts a step and loosens when it does not.
    """

    is_exact = True

    def __init__(self, problem: Problem, solver: QPSolver, weight: float) -> None:
        super().__init__(problem, weight)
        model, self.solver = problem.model, solver
        functions = [model.objective, *model.functions] if weight else model.functions
        self.given = [function for function in functions if _has_hessian(problem, function)]
        self._objective_left = weight if model.objective not in self.given else 0.0
        self._rows_left = np.zeros(problem.m)
        for function in model.functions:
            self._rows_left[function.rows] = function not in self.given
        if len(self.given) < len(functions):
            self._secant = LimitedBFGS(problem.n, 1e-8) if model.sparse else SR1(problem.n)
        self.y = np.zeros(problem.m)
        self.equal = problem.lower == problem.upper
        self.held = self.equal if weight else self.equal & (np.arange(self.equal.size) < problem.n)
        self.floor, self._damping, self._shift, self._streak = 0.0, 0.0, 0.0, 0
        self._settled = 0
        self._push: Array | None = None
        self._operators: HessianModel | None = None
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        y = self.y if y is None else y
        if point is not self._last[0] or y is not self._last[1]:
            self._last = point, y, self._assemble(point, y)
        return self._last[2]

    def _assemble(self, point: Point, y: Array) -> Hessian:
        problem = self.problem
        terms = list(problem.hessians(point, self.weight, y, self.given))
        if any(isinstance(term, LinearOperator) for term in terms):
            # On the sparse path an operator cannot be factored: the limited-memory model takes over.
            self._operators = self._operators or HessianModel(problem, self.weight)
            return self._operators.convex(point)
        terms = [term for term in terms if is_finite(term)]
        if not problem.model.sparse:
            H = sum(map(dense, terms), np.zeros((problem.n, problem.n)) if self._secant is None else self._secant.matrix)
            return 0.5 * (H + H.T)
        matrix = sparse_sum([compressed(t) if type(t) is np.ndarray else t for t in terms] or [identity(problem.n, 0, True).matrix])
        if self._secant is None:
            return SparseHessian(matrix, definite=False)
        remainder = self._secant.matrix
        return SparseHessian(sparse_sum([matrix, remainder.matrix]), remainder.vectors, remainder.weights, False)

    def convex(self, point: Point, y: Array | None = None) -> Hessian:
        H = self.exact(point, y)
        size = magnitude(H)
        floor = self.floor or T.get("floor0", 0.1) * self.first_curvature(point)
        self.floor = max(floor, 1e-10 * size, 1e-100)
        if isinstance(H, SparseHessian):
            if self._damping or not size:
                H = shifted(H, self._damping or self.floor)
            equal = self.equal if self.weight else self.equal & self.held
            H, self._shift = convexify_sparse(H, point.J, self.held, equal, self.solver.kkt(H), self._shift / 8)
            self.is_convex = bool(size) and not self._shift and not self._damping and self._secant is None
            self.is_convex &= self._operators is None
            return H
        stiffest = T.get("K0", 1.0) * T.get("Kg", 10.0) ** min(self._settled, 8)
        if T.get("sz", 1):
            sizes = self.problem.sizes(point)
            sizes = sizes / norm_inf(sizes)
            H = H * sizes * sizes[:, None]
            free = ~self.held[: self.problem.n]
            size = magnitude(H[free][:, free])
            self.floor = max(floor, 1e-10 * size, 1e-100)
            least = max(self._damping, 1e-11 * size)
            H, self._push, untouched = convexify_dense(H, point.J * sizes, self.held, least, self.floor, stiffest)
            H = H / sizes / sizes[:, None]
            if self._push is not None: self._push = self._push / sizes
        else:
            least = max(self._damping, 1e-11 * size)
            H, self._push, untouched = convexify_dense(H, point.J, self.held, least, self.floor, stiffest)
        self.is_convex = untouched and self._secant is None
        return H

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        n, s = self.problem.n, new.x - old.x
        y, held = step.y, step.held() != 0
        if self._push is not None and np.array_equal(held[n:] | (self.held & self.equal)[n:], self.held[n:]):
            y = y.copy()
            y[self.held[n:]] += self._push.dot(step.d)
        self.multipliers, self._push = step.multipliers, None
        self.y = y if length == 1 or not (self.weight or T.get("yavg")) else self.y + max(length, T.get("ymin", 0.0)) * (y - self.y)
        before, self.held = self.held, held | self.equal
        if step.missed is not None:
            self.held[n:] &= ~step.missed
        self._settled = self._settled + 1 if length == 1 and np.array_equal(before, self.held) else 0
        if length < T.get("cut", 0.3):
            sizes = self.problem.sizes(old) / norm_inf(self.problem.sizes(old)) if T.get("sz", 1) and not self.problem.model.sparse else 1.0
            pull = norm_inf(sizes * (self.weight * old.g + step.multipliers[:n] + transposed_product(old.J, step.y)))
            seen = pull / (norm_inf(step.d / sizes) or 1.0)
            if T.get("old"):
                self.floor = max(self.floor, min(seen, 1e3 * self.floor)) / max(length, 1e-3)
            else:
                self.floor = max(self._damping, min(seen, 1e3 * self.floor), T.get("ff",0)*self.floor) / max(length, 1e-3)
            self._damping, self._streak = self.floor, 0
        elif length == 1:
            self._streak += 1
            self.floor *= T.get("fdec", 0.1)
            self._damping *= T.get("ddec", 0.3) ** self._streak if self._streak < T.get("streak", 5) else 0.0
        if self._operators is not None:
            self._operators.update(old, new, step, length)
        elif self._secant is not None:
            change = self._gradient_change(old, new, self._objective_left, self._rows_left * y)
            error = 100 * self.problem.differences.error() * (self._objective_left + norm_inf(y))
            if norm_inf(change) > error or norm_inf(s) > 1e-3:
                self._secant.update(s, change if norm_inf(change) > error else 0 * change)

    def load(self, saved: dict[str, Any]) -> None:
        if self._secant is not None:
            self._secant.load(saved)
        self.multipliers, self.floor = saved["multipliers"], saved.get("floor", 0.0)
        if self.multipliers is not None:
            self.y, self.held = self.multipliers[self.problem.n :], self.equal | (self.multipliers != 0)

    def save(self) -> dict[str, Any]:
        return {**super().save(), "floor": self.floor}


def _has_hessian(problem: Problem, function: Any) -> bool:
    """A differenced Hessian is dense, so the sparse path does without it."""
    return callable(function.hess) or (function.hess is not None and not problem.model.sparse)


def hessian_model(problem: Problem, solver: QPSolver, weight: float = 1.0) -> HessianModel:
    """The model for the Lagrangian, or with weight zero, for the violation."""
    model = problem.model
    if problem.trusts_hessians and any(_has_hessian(problem, f) for f in ([model.objective, *model.functions] if weight else model.functions)):
        return ExactModel(problem, solver, weight)
    return HessianModel(problem, weight)
