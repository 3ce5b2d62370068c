"""The model that uses the user's Hessians, and the choice between it and the quasi-Newton one."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._arrays import Array, compressed, dense, is_finite, norm_inf
from .._problem.functions import Function
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.second_order import hessian_terms
from .._subproblems.qp import Hessian, Step
from .._subproblems.solver import QPSolver
from .._subproblems.sparse_hessian import SparseHessian, identity, magnitude, shifted, sparse_sum
from .convexify import convexify_dense, convexify_sparse
from .hessians import CUT, HessianModel
from .quasi_newton import SR1, LimitedBFGS


class ExactModel(HessianModel):
    """The user's Hessians, plus a quasi-Newton remainder for the functions that have none.

    Where curvature is lacking, `floor` stands in for it. It rises with the damping, and falls at every full step.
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
        self.held = model.equal if weight else model.equal & (np.arange(model.equal.size) < problem.n)
        self.floor = self._shift = 0.0
        self._settled = 0  # full steps in a row that kept the active set
        self._push: Array | None = None
        self._operators: HessianModel | None = None
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        y = self.y if y is None else y
        if point is not self._last[0] or y is not self._last[1]:
            self._last = point, y, self._assemble(point, y)
        return self._last[2]

    def _assemble(self, point: Point, y: Array) -> Hessian:
        problem, n = self.problem, self.problem.n
        terms = list(hessian_terms(problem, point, self.weight, y, self.given))
        if any(isinstance(term, LinearOperator) for term in terms):
            # On the sparse path an operator cannot be factored: the limited-memory model takes over.
            self._operators = self._operators or HessianModel(problem, self.weight)
            return self._operators.convex(point)
        terms = [term for term in terms if is_finite(term)]
        if not problem.model.sparse:
            H = sum(map(dense, terms), np.zeros((n, n)) if self._secant is None else self._secant.matrix)
            return 0.5 * (H + H.T)
        terms = [compressed(term) if type(term) is np.ndarray else term for term in terms]
        if self._secant is None:
            return SparseHessian(sparse_sum(terms or [identity(n, 0.0, True).matrix]), definite=False)
        rest = self._secant.matrix
        return SparseHessian(sparse_sum([*terms, rest.matrix]), rest.vectors, rest.weights, definite=False)

    def convex(self, point: Point, y: Array | None = None) -> Hessian:
        H = self.exact(point, y)
        self.floor = self.floor or 0.1 * self.first_curvature(point)
        H, untouched = self._convex_sparse(point, H) if self.problem.model.sparse else self._convex_dense(point, H)
        self.is_convex = untouched and self._secant is None and self._operators is None
        return H

    def _convex_dense(self, point: Point, H: Array) -> tuple[Array, bool]:
        """Works in units of each variable's present size, where eigenvalues can be compared."""
        units, free = self._units(point), ~self.held[: self.problem.n]
        H = H * units * units[:, None]
        size = magnitude(H[free][:, free])
        self.floor = max(self.floor, 1e-10 * size, 1e-100)
        least, stiffest = max(self.damping.level, 1e-11 * size), 10.0 ** min(self._settled, 8)
        H, push, untouched = convexify_dense(H, point.J * units, self.held, least, self.floor, stiffest)
        self._push = None if push is None else push / units
        return H / units / units[:, None], untouched

    def _convex_sparse(self, point: Point, H: SparseHessian) -> tuple[SparseHessian, bool]:
        size, equal = magnitude(H), self.problem.model.equal
        self.floor = max(self.floor, 1e-10 * size, 1e-100)
        if added := self.damping.level or (0.0 if size else self.floor):
            H = shifted(H, added)
        equal = equal if self.weight else equal & self.held
        H, self._shift = convexify_sparse(H, point.J, self.held, equal, self.solver.kkt(H), self._shift / 8)
        return H, not added and not self._shift

    def _units(self, point: Point) -> Array:
        return np.ones(self.problem.n) if self.problem.model.sparse else point.sizes / point.size

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        y = self._follow_multipliers(step, length)
        if length < CUT:
            self.cuts, units = self.cuts + 1, self._units(old)
            curvature = norm_inf(units * self._pull(old, step)) / (norm_inf(step.d / units) or 1.0)
            self.damping.tighten(min(curvature, 1e3 * self.floor), max(length, 1e-3))
            self.floor = self.damping.level
        elif length == 1:
            self.floor *= 0.1
            self.damping.loosen()
        if self._operators is not None:
            self._operators.update(old, new, step, length)
        elif self._secant is not None:
            s = new.x - old.x
            change = self._gradient_change(old, new, self._objective_left, self._rows_left * y, step.largest)
            is_seen = norm_inf(change) > 100 * new.blur * (self._objective_left + norm_inf(y))
            if is_seen or norm_inf(s) > 1e-3:
                self._secant.update(s, change * is_seen)

    def _follow_multipliers(self, step: Step, length: float) -> Array:
        """Takes over the step's active set. Returns its multipliers, less what the convexification added to them."""
        n, equal, before = self.problem.n, self.problem.model.equal, self.held
        y, self.held = step.y, (step.held() != 0) | equal
        if step.missed is not None:
            self.held[n:] &= ~step.missed
        if self._push is not None and np.array_equal(self.held[n:], before[n:]):
            y = y.copy()
            y[before[n:]] += self._push.dot(step.d)
        self._settled = self._settled + 1 if length == 1 and np.array_equal(before, self.held) else 0
        self.multipliers, self._push = step.multipliers, None
        self.y = y if length == 1 or not self.weight else self.y + length * (y - self.y)
        return y

    def save(self) -> dict[str, Any]:
        return {**super().save(), "floor": self.floor}

    def load(self, saved: dict[str, Any]) -> None:
        super().load(saved)
        self.floor, self._settled = saved.get("floor", 0.0), 2
        if self.multipliers is not None:
            self.y, self.held = self.multipliers[self.problem.n :], self.problem.model.equal | (self.multipliers != 0)


def _has_hessian(problem: Problem, function: Function) -> bool:
    """A differenced Hessian is dense, so the sparse path does without it."""
    return function.hess is not None and (callable(function.hess) or not problem.model.sparse)


def hessian_model(problem: Problem, solver: QPSolver, weight: float = 1.0) -> HessianModel:
    """The model for the Lagrangian, or with weight zero, for the violation."""
    model = problem.model
    for function in [model.objective, *model.functions] if weight else model.functions:
        if problem.trusts_hessians and _has_hessian(problem, function):
            return ExactModel(problem, solver, weight)
    return HessianModel(problem, weight)
