"""The sparse model of the Lagrangian's Hessian, and the choice of a model."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.curvature import is_nearly_convex
from ..._core.hessian import terms_of_lagrangian
from ..._core.linalg.arrays import Array, Hessian, compressed, magnitude, norm_1, norm_inf, shifted
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from ..._core.user.functions import Function
from ..._methods.common.hessian.exact import DenseModel, ExactModel
from ..._methods.common.hessian.quasi_newton import QuasiNewtonModel
from ..linalg.pattern import Pattern
from ..linalg.sparse_plus_low_rank import SparsePlusLowRank, identity
from ..problem import LargeProblem
from ..qp.solver import LargeQPSolver
from .lbfgs import LBFGS, LimitedMemoryModel
from .terms import detect_hessian_sparsity, has_hessian, sparse_hessian_terms

NEGLIGIBLE_CURVATURE = 1e-6  # Negative curvature is ignored below this fraction of f's first-order change over x.
MULTIPLIER_BIAS_TOLERANCE = 1e-2  # A regularisation term below this fraction of the gradient leaves multipliers valid.


class SparseModel(ExactModel):
    """The sparse QP solver takes H as it is, within a trust region that follows the line search."""

    problem: LargeProblem
    solver: LargeQPSolver

    def __init__(self, problem: LargeProblem, solver: LargeQPSolver, weight: float, given: list[Function]) -> None:
        super().__init__(problem, solver, weight, given)
        self._pattern = Pattern(problem.n)
        if weight:
            solver.region.reset()

    def _new_remainder(self) -> LBFGS:
        return LBFGS(self.problem.n, 1e-8)

    def _is_convex_on(self, point: Point, H: Hessian, working_set: Array) -> bool:
        """Directions of zero curvature are common here, and too many to probe."""
        negligible = NEGLIGIBLE_CURVATURE * self.weight * norm_inf(point.g * point.typical_x) / point.typical_x**2
        return bool(magnitude(H)) and is_nearly_convex(shifted(H, negligible), point.J, working_set, self.solver.kkt(H))

    def _terms(self, point: Point, y: Array) -> list[Any]:
        terms = list(sparse_hessian_terms(self.problem, point, self.weight, y, self.given))
        if any(function.curvature is False for function in self.given):  # a Hessian has proved to be dense
            self._set_exact_terms([function for function in self.given if function.curvature is not False])
            self.is_exact = bool(self.given)
        return terms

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


def hessian_model(
    problem: LargeProblem, solver: LargeQPSolver, weight: float = 1.0, may_be_exact: bool = True
) -> QuasiNewtonModel:
    """The model for the Lagrangian, or with weight zero, for the violation."""
    user = problem.user
    functions, given = terms_of_lagrangian(user, weight), []
    if may_be_exact:
        detect_hessian_sparsity(problem, functions)
        given = [function for function in functions if has_hessian(problem, function)]
    if user.sparse:
        return (
            SparseModel(problem, solver, weight, given)
            if given or not functions
            else LimitedMemoryModel(problem, weight)
        )
    return DenseModel(problem, solver, weight, given) if given else QuasiNewtonModel(problem, weight)
