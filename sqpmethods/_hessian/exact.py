"""Models of the Lagrangian's Hessian that use second derivatives, and the choice of a model."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.arrays import Array, compressed, dense, is_finite, is_same, norm_1, norm_inf
from .._linalg.pattern import Pattern
from .._linalg.sparse_plus_low_rank import Hessian, SparsePlusLowRank, identity, magnitude, shifted
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._user.functions import Function
from .._user.problem import UserProblem
from .convexify import convexify_dense, is_nearly_convex, least_curvature
from .quasi_newton import SHORT_STEP_LENGTH, HessianModel
from .terms import detect_hessian_sparsity, has_hessian, hessian_terms
from .updates import LBFGS, SR1

ZERO_CURVATURE = 1e-11  # An eigenvalue below this fraction of the largest entry counts as zero.
MIN_DISTINCT_MAGNITUDE = 2.0  # In convexification, variables up to this magnitude count as equally large.
NEGLIGIBLE_CURVATURE = 1e-6  # Negative curvature is ignored below this fraction of f's first-order change over x.
WEAK_MULTIPLIER = 1e-6  # A constraint whose multiplier is below this fraction of the gradient is only weakly active.
FIRST_MIN_EIGENVALUE = 0.1  # The first `min_eigenvalue`, relative to the curvature that makes a step as long as x.
LEAST_MIN_EIGENVALUE = 1e-10  # The least `min_eigenvalue`, relative to the largest entry, so that H can be factored.
MULTIPLIER_CHANGE_TOLERANCE = 1e-3  # A smaller relative change of the multipliers is not worth a new Hessian.
MULTIPLIER_BIAS_TOLERANCE = 1e-2  # A regularisation term below this fraction of the gradient leaves multipliers valid.


class ExactModel(HessianModel):
    """The Hessians of the functions in `given`, plus a quasi-Newton remainder for any others.

    `min_eigenvalue` is the curvature given to directions that lack it. It falls at every full step.
    """

    is_exact = True

    def __init__(self, problem: ScaledProblem, solver: QPSolver, weight: float, given: list[Function]) -> None:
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
        if len(given) < len(_terms_of_lagrangian(user, self.weight)):
            self._secant = LBFGS(user.n, 1e-8) if user.sparse else SR1(user.n)

    def exact(self, point: Point, y: Array | None = None) -> Hessian:
        y = self.y if y is None else y
        if point is not self._last[0] or y is not self._last[1]:
            terms = [term for term in self._terms(point, y) if is_finite(term)]
            if any(function.curvature is False for function in self.given):  # a Hessian has proved to be dense
                self._set_exact_terms([function for function in self.given if function.curvature is not False])
                self.is_exact = bool(self.given)
            self._last = point, y, self._sum(terms)
        return self._last[2]

    def _terms(self, point: Point, y: Array) -> list[Any]:
        return list(hessian_terms(self.problem, point, self.weight, y, self.given))

    def _sum(self, terms: list[Any]) -> Hessian:
        raise NotImplementedError

    def is_convex_at(self, point: Point, multipliers: Array) -> bool:
        if self._secant is not None:
            return False
        H, working_set = self._with_active_set(point, multipliers)
        size, kkt = magnitude(H), self.solver.kkt(H)
        if self.problem.user.sparse:  # directions of zero curvature are common there, and too many to probe
            negligible = NEGLIGIBLE_CURVATURE * self.weight * norm_inf(point.g * point.typical_x) / point.typical_x**2
            return bool(size) and is_nearly_convex(shifted(H, negligible), point.J, working_set, kkt)
        return kkt.factor(shifted(H, -ZERO_CURVATURE * size), point.J, working_set, 0.0)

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

    _unchanged_steps = 0  # consecutive full steps that did not change the working set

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
        threshold, max_growth = max(self.damping.level, ZERO_CURVATURE * size), 10.0 ** min(self._unchanged_steps, 8)
        return (
            convexify_dense(H, point.J * scales, self.working_set, threshold, self.min_eigenvalue, max_growth)
            / scales
            / scales[:, None]
        )

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        self._unchanged_steps = (
            self._unchanged_steps + 1
            if length == 1 and np.array_equal(self.working_set, self._working_set_of(step))
            else 0
        )
        self._accept_step(old, new, step, length, step.y)
        if length < SHORT_STEP_LENGTH:
            scales = _relative_magnitudes(old)
            curvature = norm_inf(scales * self._lagrangian_gradient(old, step)) / (norm_inf(step.d / scales) or 1.0)
            self.damping.tighten(min(curvature, 1e3 * self.min_eigenvalue), max(length, 1e-3))
            self.min_eigenvalue = self.damping.level
        elif length == 1:
            self.damping.loosen()

    def load(self, saved: dict[str, Any]) -> None:
        super().load(saved)
        self._unchanged_steps = 2


class SparseModel(ExactModel):
    """The sparse QP solver takes H as it is, within a trust region that follows the line search."""

    def __init__(self, problem: ScaledProblem, solver: QPSolver, weight: float, given: list[Function]) -> None:
        super().__init__(problem, solver, weight, given)
        self._pattern = Pattern(problem.n)
        if weight:
            solver.region.reset()
        self._linear_gradient: Array | None = None  # the gradient at the last point where its Hessian was zero

    def _terms(self, point: Point, y: Array) -> list[Any]:
        """Many large models have a linear objective. Its zero Hessian stands for as long as its gradient does."""
        problem, objective = self.problem, self.problem.user.objective
        if not self.given or self.given[0] is not objective:
            return super()._terms(point, y)
        terms = []
        if self._linear_gradient is None or not is_same(self._linear_gradient, point.g):
            terms = list(hessian_terms(problem, point, self.weight, y, [objective]))
            is_linear = point.gradient_norm > 0 and not any(map(_has_nonzeros, terms))
            self._linear_gradient = point.g if is_linear else None
        return terms + list(hessian_terms(problem, point, self.weight, y, self.given[1:]))

    def _sum(self, terms: list[Any]) -> SparsePlusLowRank:
        terms = [compressed(term) if type(term) is np.ndarray else term for term in terms]
        if self._secant is None:
            return SparsePlusLowRank(
                self._pattern.sum(terms or [identity(self.problem.n, 0.0, True).matrix]), definite=False
            )
        rest = self._secant.matrix
        return SparsePlusLowRank(self._pattern.sum([*terms, rest.matrix]), rest.vectors, rest.weights, definite=False)

    def for_subproblem(self, point: Point, y: Array | None = None) -> SparsePlusLowRank:
        """H itself, which may be indefinite. Only a zero H and that of the violation, mostly zero, are shifted."""
        H = self.exact(point, y)
        size = magnitude(H)
        if self.weight and (size or not self.problem.user.functions):
            return H
        self._bound_min_eigenvalue(point, size)
        return shifted(H, self.min_eigenvalue)

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        self.solver.region.update(step.norm, length, new.typical_norm)
        self._accept_step(old, new, step, length, self._unbiased_multipliers(old, step))

    def _unbiased_multipliers(self, point: Point, step: Step) -> Array:
        """The step's multipliers, less the part that only balances the trust region or a shift of H.

        That part would enlarge the Hessian, which would need a larger shift, which would enlarge the multipliers.
        """
        n, y = self.problem.n, step.y
        if not self.weight or point is not self._last[0] or step.violated is not None:
            return y
        bias = self._lagrangian_gradient(point, step) + self._last[2].dot(step.d)
        if norm_inf(bias) <= MULTIPLIER_BIAS_TOLERANCE * point.gradient_norm:
            return y
        widths = np.where(self._working_set_of(step), 0.0, np.inf)
        fit = self.solver.solve_on(QP(identity(n, 1.0, True), bias, point.J, -widths, widths), np.zeros(widths.size))
        if fit is None:
            return y
        fitted = np.where(self.problem.user.equal[n:] | ((y + fit.y) * y > 0), y + fit.y, 0.0)
        return fitted if norm_1(fitted) < norm_1(y) else y


def _has_nonzeros(term: Any) -> bool:
    return bool(np.count_nonzero(term if type(term) is np.ndarray else term.data))


def _terms_of_lagrangian(user: UserProblem, weight: float) -> list[Function]:
    return [user.objective, *user.functions] if weight else user.functions


def hessian_model(problem: ScaledProblem, solver: QPSolver, weight: float = 1.0) -> HessianModel:
    """The model for the Lagrangian, or with weight zero, for the violation."""
    user = problem.user
    functions = _terms_of_lagrangian(user, weight)
    given = []
    if problem.uses_exact_hessians:
        detect_hessian_sparsity(problem, functions)
        given = [function for function in functions if has_hessian(problem, function)]
    if user.sparse and (given or not functions):
        return SparseModel(problem, solver, weight, given)
    return DenseModel(problem, solver, weight, given) if given else HessianModel(problem, weight)
