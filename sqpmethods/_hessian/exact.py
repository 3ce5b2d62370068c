"""The models that use second derivatives, and the choice between them and the quasi-Newton one."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.arrays import Array, compressed, dense, is_finite, norm_1, norm_inf
from .._linalg.pattern import Pattern
from .._linalg.sparse_plus_low_rank import Hessian, SparsePlusLowRank, identity, magnitude, shifted
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._user.functions import Function
from .convexify import convexify_dense, is_nearly_convex, least_curvature
from .quasi_newton import CUT, HessianModel
from .terms import has_hessian, hessian_terms
from .updates import LBFGS, SR1

FLAT = 1e-11  # curvature below this share of the largest is none
ALIKE = 2.0  # the size up to which variables count as equally large
WEAK = 1e-6  # a multiplier below this share of the slope may be only rounding, and does not hold its limit
FIRST_FLOOR = 0.1  # relative to the curvature that makes a step as long as x
LEAST_FLOOR = 1e-10  # relative to the largest curvature, so that the matrix can be factored
SAME = 1e-3  # a change of the multipliers, relative to them, that is not worth a new Hessian
SLIGHT_PULL = 1e-2  # of the trust region and the shift, relative to the slope, that leaves the multipliers sound


class ExactModel(HessianModel):
    """The Hessians of the functions in `given`, plus a quasi-Newton remainder for any others.

    Where curvature is lacking, `floor` stands in for it. It falls at every full step.
    """

    is_exact = True

    def __init__(self, problem: ScaledProblem, solver: QPSolver, weight: float, given: list[Function]) -> None:
        super().__init__(problem, weight)
        user, self.solver = problem.user, solver
        self._divide(given)
        self.y = np.zeros(problem.m)
        self.held = user.equal if weight else user.equal & (np.arange(user.equal.size) < problem.n)
        self.floor = 0.0
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def _divide(self, given: list[Function]) -> None:
        user, self.given = self.problem.user, given
        self._objective_left = self.weight if user.objective not in given else 0.0
        self._rows_left = np.zeros(user.m)
        for function in user.functions:
            self._rows_left[function.rows] = function not in given
        if len(given) < len(user.functions) + bool(self.weight):
            self._secant = LBFGS(user.n, 1e-8) if user.sparse else SR1(user.n)

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        y = self.y if y is None else y
        if point is not self._last[0] or y is not self._last[1]:
            terms = [term for term in hessian_terms(self.problem, point, self.weight, y, self.given) if is_finite(term)]
            if any(function.curvature is False for function in self.given):  # an operator has proved to be dense
                self._divide([function for function in self.given if function.curvature is not False])
            self._last = point, y, self._sum(terms)
        return self._last[2]

    def _sum(self, terms: list[Any]) -> Hessian:
        raise NotImplementedError

    def is_convex_at(self, point: Point, multipliers: Array) -> bool:
        if self._secant is not None:
            return False
        H, held = self._along_limits(point, multipliers)
        size, kkt = magnitude(H), self.solver.kkt(H)
        if self.problem.user.sparse:  # flat directions are common there, and too many to probe
            return bool(size) and is_nearly_convex(H, point.J, held, kkt)
        return kkt.factor(shifted(H, -FLAT * size), point.J, held, 0.0)

    def negative_curvature_direction(self, point: Point, multipliers: Array) -> Array | None:
        """However faint, since values will decide."""
        if self._secant is not None:
            return None
        H, held = self._along_limits(point, multipliers)
        return least_curvature(H, point.J, held, 0.0, self.solver.kkt(H), faint=0.0)[1]

    def _along_limits(self, point: Point, multipliers: Array) -> tuple[Hessian, Array]:
        """The Hessian for these multipliers, and the limits that they hold."""
        n = self.problem.n
        is_current = point is self._last[0] and norm_inf(multipliers[n:] - self._last[1]) <= SAME * norm_inf(self.y)
        H = self._last[2] if is_current else self.exact(point, multipliers[n:])
        if self.weight:
            return H, self.problem.user.equal | (np.abs(multipliers) > WEAK * point.gradient_norm)
        held = np.abs(multipliers) > WEAK
        held[n:] &= np.abs(multipliers[n:]) < 1 - WEAK  # a row whose multiplier is at its weight can be left at no cost
        return H, held

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """Updates the remainder, if there is one."""
        if self._secant is not None:
            s, largest = new.x - old.x, norm_inf(y)
            change, _ = self._gradient_change(old, new, self._objective_left, self._rows_left * y, largest)
            is_seen = norm_inf(change) > 100 * new.gradient_error * (self._objective_left + largest)
            if is_seen or norm_inf(s) > 1e-3:
                self._secant.update(s, change * is_seen)

    def adopt(self, multipliers: Array) -> None:
        self.multipliers, self.y = multipliers, multipliers[self.problem.n :]
        self.held = self.problem.user.equal | (multipliers != 0)

    def _follow(self, old: Point, new: Point, step: Step, length: float, y: Array) -> None:
        """Takes over the step's active set, and moves towards `y`: its multipliers, freed of what was added to H."""
        self.multipliers, self.held = step.multipliers, self._held_by(step)
        self.y = y if length == 1 or not self.weight else self.y + length * (y - self.y)
        self.cuts += length < CUT
        self.floor *= 0.1 if length == 1 else 1.0
        self.learn(old, new, y)

    def _held_by(self, step: Step) -> Array:
        held = (step.held() != 0) | self.problem.user.equal
        if step.violated is not None:
            held[self.problem.n :] &= ~step.violated
        return held

    def save(self) -> dict[str, Any]:
        return {**super().save(), "floor": self.floor}

    def load(self, saved: dict[str, Any]) -> None:
        super().load(saved)
        self.floor = saved.get("floor", 0.0)
        if self.multipliers is not None:
            self.adopt(self.multipliers)


def _relative_sizes(point: Point) -> Array:
    """Variables of about one unit count as alike, so that a problem's symmetries survive."""
    return np.maximum(point.typical_x, ALIKE) / max(point.typical_norm, ALIKE)


class DenseModel(ExactModel):
    """Dense QP solvers need a positive definite H. Steps that are cut short raise its floor."""

    _settled = 0  # full steps in a row that kept the active set

    def _sum(self, terms: list[Any]) -> Array:
        n = self.problem.n
        H = sum(map(dense, terms), np.zeros((n, n)) if self._secant is None else self._secant.matrix)
        return 0.5 * (H + H.T)

    def for_subproblem(self, point: Point, y: Array | None = None) -> Array:
        """Works in units of each variable's present size, where eigenvalues can be compared."""
        units, free = _relative_sizes(point), ~self.held[: self.problem.n]
        H = self.exact(point, y) * units * units[:, None]
        size = magnitude(H[free][:, free])
        self.floor = max(self.floor or FIRST_FLOOR * self.first_curvature(point), LEAST_FLOOR * size, 1e-100)
        least, stiffest = max(self.damping.level, FLAT * size), 10.0 ** min(self._settled, 8)
        return convexify_dense(H, point.J * units, self.held, least, self.floor, stiffest) / units / units[:, None]

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        self._settled = self._settled + 1 if length == 1 and np.array_equal(self.held, self._held_by(step)) else 0
        self._follow(old, new, step, length, step.y)
        if length < CUT:
            units = _relative_sizes(old)
            curvature = norm_inf(units * self._pull(old, step)) / (norm_inf(step.d / units) or 1.0)
            self.damping.tighten(min(curvature, 1e3 * self.floor), max(length, 1e-3))
            self.floor = self.damping.level
        elif length == 1:
            self.damping.loosen()

    def load(self, saved: dict[str, Any]) -> None:
        super().load(saved)
        self._settled = 2


class SparseModel(ExactModel):
    """The sparse QP solver takes H as it is, within a trust region that follows the line search."""

    def __init__(self, problem: ScaledProblem, solver: QPSolver, weight: float, given: list[Function]) -> None:
        super().__init__(problem, solver, weight, given)
        self._pattern = Pattern(problem.n)
        if weight:
            solver.region.open()

    def _sum(self, terms: list[Any]) -> SparsePlusLowRank:
        terms = [compressed(term) if type(term) is np.ndarray else term for term in terms]
        if self._secant is None:
            return SparsePlusLowRank(
                self._pattern.sum(terms or [identity(self.problem.n, 0.0, True).matrix]), definite=False
            )
        rest = self._secant.matrix
        return SparsePlusLowRank(self._pattern.sum([*terms, rest.matrix]), rest.vectors, rest.weights, definite=False)

    def for_subproblem(self, point: Point, y: Array | None = None) -> SparsePlusLowRank:
        """H as it is. A floor goes only to the violation, which is flat in most directions, and to an H of zero."""
        H = self.exact(point, y)
        size = magnitude(H)
        if self.weight and (size or not self.problem.user.functions):
            return H
        self.floor = max(self.floor or FIRST_FLOOR * self.first_curvature(point), LEAST_FLOOR * size, 1e-100)
        return shifted(H, self.floor)

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        self.solver.region.follow(step.norm, length)
        self._follow(old, new, step, length, self._unbiased(old, step))

    def _unbiased(self, point: Point, step: Step) -> Array:
        """The multipliers, less their share of the pull of the trust region and of any shift.

        That share would raise the Hessian, which would need a larger shift, which would raise the multipliers.
        """
        n, y = self.problem.n, step.y
        if not self.weight or point is not self._last[0] or step.violated is not None:
            return y
        pull = self._pull(point, step) + self._last[2].dot(step.d)
        if norm_inf(pull) <= SLIGHT_PULL * point.gradient_norm:
            return y
        reach = np.where(self._held_by(step), 0.0, np.inf)
        fit = self.solver.solve_on(QP(identity(n, 1.0, True), pull, point.J, -reach, reach), np.zeros(reach.size))
        if fit is None:
            return y
        fitted = np.where(self.problem.user.equal[n:] | ((y + fit.y) * y > 0), y + fit.y, 0.0)
        return fitted if norm_1(fitted) < norm_1(y) else y


def hessian_model(problem: ScaledProblem, solver: QPSolver, weight: float = 1.0) -> HessianModel:
    """The model for the Lagrangian, or with weight zero, for the violation."""
    user = problem.user
    functions = [user.objective, *user.functions] if weight else user.functions
    given = [function for function in functions if problem.uses_exact_hessians and has_hessian(problem, function)]
    if user.sparse and (given or not functions):
        return SparseModel(problem, solver, weight, given)
    return DenseModel(problem, solver, weight, given) if given else HessianModel(problem, weight)
