"""The Hessian models of a fit: the Gauss-Newton matrix JᵀJ, plus the curvature of the constraints.

The dense model is that of NL2SOL (Dennis, Gay and Welsch, ACM Transactions on Mathematical Software 7, 1981). A secant
approximation of the residuals' own curvature is added while it predicts the cost better. A multiple of a diagonal
matrix is added so that the step stays within a trust region, as in the Levenberg-Marquardt method.
"""

from __future__ import annotations

from functools import cache, lru_cache, partial
from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from ..._core.linalg.arrays import (
    Array,
    inner,
    is_finite,
    magnitude,
    norm_inf,
    pseudorandom_vector,
    row_maxima,
    scaled,
    transposed_product,
)
from ..._core.linalg.kkt import Factorisation
from ..._core.point import Point
from ..._core.qp.problem import Step
from ..._core.user.functions import Function
from ..._large.hessian.models import SparseModel
from ..._large.hessian.terms import has_hessian
from ..._large.linalg.sparse_plus_low_rank import SparsePlusLowRank
from ..._methods.common.hessian.convexify import convexify_dense
from ..._methods.common.hessian.exact import DenseModel
from ..._methods.common.hessian.quasi_newton import QuasiNewtonModel
from ..._safeguards.diagnostics.noise import CONFIRMING_DISTANCE
from ..._safeguards.feasible_moves import move_within
from ..._safeguards.hessian import new_hessian
from ..._safeguards.problem import GuardedProblem
from .factored_qp import FactoredQPSolver
from .jacobian import ScaledJacobian
from .residuals import with_rows
from .trust_region import Inverse, TrustRegion

MIN_RESUMED_RADIUS = 0.1  # A resumed run gets at least this, since rounding may have shrunk the radius at its end.
MIN_GAUSS_NEWTON_ERROR = 0.05  # The secant term is left out after a step whose decrease was predicted this well.
SMALL_RESIDUAL_DECREASE = 0.2  # The secant term is left out after a step that removes this fraction of the cost.
ORTHOGONAL_COSINE = 1e-4  # Up to this, the residuals count as orthogonal to a column of their Jacobian.
MAX_JACOBIAN_MISMATCH = 0.1  # The relative error with which a differenced Jacobian must predict nearby residuals.
MAX_CONFIRMING_MOVE = 1e-2  # To those residuals, relative to the typical x.
HELD_WEIGHT = 1e6  # Of a constraint that a step is to keep, relative to the largest entry of the factor.


def fit_model(problem: GuardedProblem, solver: FactoredQPSolver) -> QuasiNewtonModel:
    """The model of the Lagrangian's Hessian for a problem whose objective is a `Cost`.

    Where the driver would try a quasi-Newton matrix instead, this one only starts afresh. It has a secant term of its
    own, and a quasi-Newton matrix crawls along the narrow valleys of fits.
    """
    general = new_hessian(problem, solver)
    if isinstance(general, SparseModel):
        return SparseGaussNewtonModel(problem, solver, general.given)
    return general if problem.user.sparse else GaussNewtonModel(problem, solver)


def _working_set(problem: GuardedProblem, point: Point, multipliers: Array | None) -> Array:
    """The last step's, or at first the equalities and the bounds that the gradient presses on."""
    if multipliers is not None:
        return problem.equal | (multipliers != 0)
    working_set, n = problem.equal.copy(), problem.n
    working_set[:n] |= np.where(point.g > 0, point.lower[:n], point.upper[:n]) == 0
    return working_set


class SparseGaussNewtonModel(SparseModel):
    """It has no secant term. The rank-one terms of dense rows, which the cost's sparse Hessian lacks, are added."""

    problem: GuardedProblem
    _complete: tuple[Any, Any] = (None, None)

    def __init__(self, problem: GuardedProblem, solver: FactoredQPSolver, given: list[Function]) -> None:
        super().__init__(problem, solver, 1.0, given)
        self.region = TrustRegion(problem)

    def for_subproblem(self, point: Point, y: Array | None = None) -> SparsePlusLowRank:
        problem, H = self.problem, self.exact(point, y)
        jacobian = ScaledJacobian(problem, point)
        self.region.move_to(point, jacobian.coverage)
        floor = jacobian.flat_curvatures()
        working_set, kkt = _working_set(problem, point, self.multipliers), self.solver.kkt(H)

        @cache
        def damped(shift: float) -> SparsePlusLowRank:
            return H.plus_diagonal(floor + shift * self.region.metric, definite=not problem.user.functions)

        def inverse_for(shift: float) -> Inverse:
            kkt.factor(damped(shift), point.J, working_set, 0.0)
            return partial(_solve_for_step, kkt, problem.m)

        self.damping.level = self.region.shift(point.g, inverse_for)
        return damped(self.damping.level)

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        jacobian = ScaledJacobian(self.problem, old)
        Jd = jacobian.linearisation().jacobian @ (length * step.d * jacobian.units)
        self.region.update(old, new, step, length, 0.5 * inner(Jd, Jd))
        super().update(old, new, step, length)

    def exact(self, point: Point, y: Array | None = None) -> SparsePlusLowRank:
        H, scales = super().exact(point, y), self.problem.scales
        linearisation = ScaledJacobian(self.problem, point).linearisation()
        if type(linearisation.unweighted_jacobian) is np.ndarray or not len(rows := linearisation.sparse_terms[1]):
            return H
        if self._complete[0] is not H:
            vectors = np.vstack([H.vectors, scaled(rows, None, scales.x)])
            weights = np.append(H.weights, np.full(len(rows), scales.f))
            self._complete = H, SparsePlusLowRank(H.matrix, vectors, weights, definite=False)
        return self._complete[1]


def _solve_for_step(kkt: Factorisation, m: int, vector: Array) -> Array:
    """Zero if the matrix is singular. The QP solver then regularises it."""
    solution = kkt.solve(np.append(vector, np.zeros(m)))
    return np.zeros(vector.size) if solution is None else solution[: vector.size]


class GaussNewtonModel(QuasiNewtonModel):
    """Works on a triangular factor throughout, so that an ill-conditioned Jacobian is never squared.

    It does not count as exact, since a method would then also solve with the squared matrix, and without the damping.
    """

    problem: GuardedProblem

    def __init__(self, problem: GuardedProblem, solver: FactoredQPSolver) -> None:
        super().__init__(problem)
        self.solver, n = solver, problem.n
        given = [function for function in problem.user.functions if has_hessian(problem, function)]
        self.constraints = DenseModel(problem, solver, 0.0, given)
        self.y = np.zeros(problem.m)
        self.secant_term, self.uses_secant_term = np.zeros((n, n)), False
        self.region, self.jacobian_at = TrustRegion(problem), lru_cache(2)(partial(ScaledJacobian, problem))
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def gauss_newton_factor(self, point: Point, y: Array) -> tuple[Array, Array] | None:
        if y[self.problem.user.is_nonlinear()].any():  # these constraints' curvature counts, and R lacks it
            return None
        jacobian, is_held = self.jacobian_at(point), _working_set(self.problem, point, self.multipliers)
        greatest_slopes = jacobian.residual_norm * jacobian.norms
        # Residuals that are not yet orthogonal to the columns can pass only as negligible beside them. Noise feigns
        # that, since it makes a differenced Jacobian huge.
        slopes = np.where(is_held[: point.x.size], 0.0, point.g + transposed_product(point.J, y))
        is_orthogonal = np.all(np.abs(slopes) <= ORTHOGONAL_COSINE * greatest_slopes)
        if jacobian.step and not (is_orthogonal or self.problem.noise) and not _is_confirmed(jacobian):
            return None
        return jacobian.factor, jacobian.truncation * greatest_slopes

    def for_subproblem(self, point: Point, y: Array | None = None) -> Array:
        if point is not self._last[0] or y is not self._last[1]:
            self._last = point, y, self.solver.matrix_of(self._damped_factor(point, self.y if y is None else y))
        return self._last[2]

    def _damped_factor(self, point: Point, y: Array) -> Array:
        jacobian, working_set = self.jacobian_at(point), _working_set(self.problem, point, self.multipliers)
        R = jacobian.factor
        if np.count_nonzero(is_dependent := np.abs(R.diagonal()) <= jacobian.errors):  # on the columns before it
            R = with_rows(R, np.diag(np.sqrt(jacobian.flat_curvatures()))[is_dependent])
        if self.problem.user.functions or self.uses_secant_term:
            terms = self.constraints.exact(point, y)
            R = convexified_factor(
                R, terms + self.secant_term if self.uses_secant_term else terms, point.J, working_set
            )
        self.region.move_to(point, jacobian.coverage)
        self.damping.level = shift = levenberg_marquardt_shift(R, point, working_set, self.region)
        return _shifted_factor(R, self.region.metric, shift)

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        """The models are judged by what they predicted for the step, whatever correction was then added to it."""
        self.multipliers, self.y = step.multipliers, self.y + length * (step.y - self.y)
        d, decrease = length * step.d, old.f - new.f
        Rd = self.jacobian_at(old).factor.dot(d)
        curvature, secant_curvature = 0.5 * inner(Rd, Rd), 0.5 * inner(d, self.secant_term.dot(d))
        self.region.update(old, new, step, length, curvature + secant_curvature if self.uses_secant_term else curvature)
        error = decrease + inner(old.g, d) + curvature
        is_slow = (
            MIN_GAUSS_NEWTON_ERROR * abs(decrease) < abs(error) and abs(decrease) < SMALL_RESIDUAL_DECREASE * old.f
        )
        self.uses_secant_term = bool(is_slow and abs(error + secant_curvature) < abs(error))
        self.learn(old, new, step.y)

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """Updates the secant approximations, of the constraints' curvature and of the residuals'."""
        self._last, problem = (None, None, None), self.problem
        if problem.user.functions:
            self.constraints.learn(old, new, y)
        before, after, s = self.jacobian_at(old), self.jacobian_at(new), new.x - old.x
        old_gradient = transposed_product(
            before.linearisation().unweighted_jacobian, after.linearisation().cost_derivatives
        )
        change, R = new.g - old_gradient * (sqrt(problem.scales.f) * before.units), after.factor
        self.secant_term = sized_secant_update(self.secant_term, s, change, R.dot(s).dot(R) + change)

    def adopt(self, multipliers: Array) -> None:
        self.multipliers, self.y = multipliers, multipliers[self.problem.n :]

    def save(self) -> dict[str, Any]:
        own = {
            "radius": self.region.radius,
            "secant_term": self.secant_term,
            "uses_secant_term": self.uses_secant_term,
        }
        return {**self.constraints.save(), **super().save(), **own}

    def load(self, saved: dict[str, Any]) -> None:
        self.constraints.load(saved)
        self.region.radius = max(saved.get("radius", self.region.radius), MIN_RESUMED_RADIUS)
        self.secant_term = saved.get("secant_term", self.secant_term)
        self.uses_secant_term = saved.get("uses_secant_term", False)
        if saved["multipliers"] is not None:
            self.adopt(saved["multipliers"])


def _is_confirmed(jacobian: ScaledJacobian) -> bool:
    """Whether it predicts the residuals well beyond a difference's step. The columns count about equally there."""
    problem, point, changes = jacobian.problem, jacobian.point, jacobian.norms * jacobian.point.typical_x
    distance = CONFIRMING_DISTANCE * point.difference_step
    distances = np.fmin(
        distance * norm_inf(changes) / changes, min(CONFIRMING_DISTANCE * distance, MAX_CONFIRMING_MOVE)
    )
    d = move_within(problem, point, np.copysign(distances * point.typical_x, pseudorandom_vector(problem.n, 0)))
    other = problem.evaluate(point.x + d)
    if not other.f < inf:  # an undefined value refutes nothing
        return True
    error = jacobian.linearisation().error(other.user_x - point.user_x, jacobian.cost.residuals_at(other.user_x))
    return bool(sqrt(problem.scales.f) * dnrm2(error) <= MAX_JACOBIAN_MISMATCH * norm_inf(jacobian.norms * d))


def sized_secant_update(S: Array, s: Array, change: Array, gradient_change: Array) -> Array:
    """The update of Dennis, Gay and Welsch, after which S s = change (Nocedal and Wright, (10.43)).

    S is first scaled down if it is too large along s, so that it vanishes where the residuals do.
    """
    if curvature := abs(inner(s, S.dot(s))):
        S = S * min(1.0, abs(inner(s, change)) / curvature)
    if not (denominator := inner(gradient_change, s)) > 0:
        return S
    residual, direction = change - S.dot(s), gradient_change / denominator
    outer = (residual - 0.5 * inner(residual, s) * direction)[:, None] * direction
    updated = S + outer + outer.T
    return updated if is_finite(updated) else S


def convexified_factor(R: Array, C: Array, J: Array, working_set: Array) -> Array:
    """A triangular factor of RᵀR + C, made positive definite with little change on the working set's null space."""
    if not C.any():
        return R
    n, norms = len(R), np.sqrt(np.einsum("ij,ij->j", R, R) + np.abs(C.diagonal()))
    values, vectors = np.linalg.eigh(C / norms / norms[:, None])
    roots = np.sqrt(np.abs(values))[:, None] * vectors.T * norms
    L = with_rows(R, roots)  # of RᵀR + |C|
    if values[0] >= 0:
        return L
    # In the variables L d the matrix is I - 2 NᵀN, whose eigenvalues lie between -1 and 1.
    T = dtrtri(L)[0]
    N = roots[values < 0] @ T
    normals = np.vstack([T, J @ T])
    in_working_set = np.concatenate([np.zeros(n, dtype=bool), working_set])
    M = convexify_dense(np.eye(n) - 2 * N.T @ N, normals, in_working_set, 1e-6, 1e-3)
    factor, has_failed = dpotrf(M)
    return L if has_failed else factor @ L


def levenberg_marquardt_shift(R: Array, point: Point, working_set: Array, region: TrustRegion) -> float:
    """For the step along the working set, whose constraints are held by heavy weights (Lawson and Hanson, Ch. 22)."""
    if np.count_nonzero(working_set):
        normals = np.vstack([np.eye(len(R)), point.J])[working_set]
        lengths = row_maxima(normals * point.typical_x)
        weight = HELD_WEIGHT * max(
            magnitude(R * point.typical_x), sqrt(norm_inf(point.g * point.typical_x) / region.radius)
        )
        R = with_rows(R, scaled(normals, weight / np.where(lengths > 0, lengths, 1.0), None))

    def inverse_for(shift: float) -> Inverse:
        factor = _shifted_factor(R, region.metric, shift)
        return lambda vector: dpotrs(factor, vector)[0]

    return region.shift(point.g, inverse_for)


def _shifted_factor(R: Array, metric: Array, shift: float) -> Array:
    return with_rows(R, np.diag(np.sqrt(shift * metric))) if shift else R
