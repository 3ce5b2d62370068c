"""The Hessian models of a fit: the Gauss-Newton matrix JᵀJ, plus the curvature of the constraints.

The dense model is that of NL2SOL (Dennis, Gay and Welsch, ACM Transactions on Mathematical Software 7, 1981). A secant
approximation of the residuals' own curvature is added while it predicts the cost better. A multiple of a diagonal
matrix is added so that the step stays within a trust region, as in the Levenberg-Marquardt method.
"""

from __future__ import annotations

from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.linalg import cholesky, null_space, solve_triangular, svd

from ..._core.linalg.arrays import (
    EPS,
    Array,
    inner,
    is_finite,
    norm_inf,
    pseudorandom_vector,
    scaled,
    transposed_product,
)
from ..._core.point import Point
from ..._core.qp.problem import Step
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
from .residuals import Cost, Linearisation, triangular_factor

ERROR_MARGIN = 10.0  # The bound on the error of the Jacobian, relative to its estimate.
FIRST_TRUST_RADIUS = 1.0  # The root mean square of the first step at most, relative to the typical x.
MIN_RESUMED_RADIUS = 0.1  # A resumed run gets at least this, since rounding may have shrunk the radius at its end.
POOR_AGREEMENT = 0.25  # The trust region shrinks after a step that achieved less than this of the predicted decrease.
GOOD_AGREEMENT = 0.75  # The trust region grows after a step that achieved more than this of the predicted decrease.
MIN_RADIUS_FACTOR = 0.1  # After a step that the line search shortened, the least radius relative to the full step.
SMALL_RESIDUAL_DECREASE = 0.2  # The secant term is left out after a step that removes this fraction of the cost.
ORTHOGONAL_COSINE = 1e-4  # Up to this, the residuals count as orthogonal to a column of their Jacobian.
MAX_JACOBIAN_MISMATCH = 0.1  # The relative error with which a differenced Jacobian must predict nearby residuals.
MAX_COLUMN_REGULARIZATION = 1e-7  # The most that is added to a column of the Jacobian for its error, relative to it.


def fit_model(problem: GuardedProblem, solver: FactoredQPSolver) -> QuasiNewtonModel:
    """The model of the Lagrangian's Hessian for a problem whose objective is a `Cost`.

    Where the driver would try a quasi-Newton matrix instead, this one only starts afresh. It has a secant term of its
    own, and a quasi-Newton matrix crawls along the narrow valleys of fits.
    """
    general = new_hessian(problem, solver)
    if isinstance(general, SparseModel):
        return SparseGaussNewtonModel(problem, solver, 1.0, general.given)
    return general if problem.user.sparse else GaussNewtonModel(problem, solver)


def jacobian_error(problem: GuardedProblem, point: Point) -> float:
    """The relative error of the residuals' Jacobian, if it is differenced, and otherwise zero."""
    if problem.user.objective.jac is not None:
        return 0.0
    return point.difference_step**2 if problem.accuracy.central else point.difference_step


def column_errors(problem: GuardedProblem, point: Point) -> Array:
    """A bound on the norm of the error in each column of the residuals' Jacobian, in the user's units."""
    cost, linearisation, typical_x = _cost(problem), _linearisation(problem, point), problem.user_typical_x(point)
    norms, residual_norm = linearisation.column_norms, sqrt(2 * abs(point.f) / problem.scales.f)
    error = cost.precision * (residual_norm + inner(norms, np.minimum(np.abs(point.user_x), typical_x)))
    if problem.noise and residual_norm:  # that of the cost, to which each residual adds its own times itself
        error += problem.noise / problem.scales.f / residual_norm
    truncation = jacobian_error(problem, point)
    steps = point.difference_step * typical_x if truncation else typical_x
    errors = ERROR_MARGIN * ((truncation or problem.n * EPS) * norms + error / steps)
    return np.where(errors > 0, errors, 1.0)  # any positive error suits a column of zeros


def _cost(problem: GuardedProblem) -> Cost:
    assert isinstance(problem.user.objective, Cost)
    return problem.user.objective


def _linearisation(problem: GuardedProblem, point: Point) -> Linearisation:
    return _cost(problem).linearisation_at(point.user_x)


class SparseGaussNewtonModel(SparseModel):
    """Adds the rank-one terms of the Jacobian's dense rows, which the cost leaves out of its sparse Hessian."""

    problem: GuardedProblem
    _complete: tuple[Any, Any] = (None, None)

    def exact(self, point: Point, y: Array | None = None) -> SparsePlusLowRank:
        H, scales = super().exact(point, y), self.problem.scales
        linearisation = _linearisation(self.problem, point)
        if type(linearisation.unweighted_jacobian) is np.ndarray or not len(rows := linearisation.sparse_terms[1]):
            return H
        if self._complete[0] is not H:
            vectors = np.vstack([H.vectors, scaled(rows, None, scales.x)])
            weights = np.append(H.weights, np.full(len(rows), scales.f))
            self._complete = H, SparsePlusLowRank(H.matrix, vectors, weights, definite=False)
        return self._complete[1]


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
        self.radius = FIRST_TRUST_RADIUS * sqrt(n)
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def factor(self, point: Point) -> Array:
        """R with RᵀR = JᵀJ, in scaled units."""
        scales = self.problem.scales
        return sqrt(scales.f) * scaled(_linearisation(self.problem, point).factor, None, scales.x)

    def gauss_newton_factor(self, point: Point, y: Array) -> tuple[Array, Array] | None:
        if y[self.problem.user.is_nonlinear()].any():  # these constraints' curvature counts, and R lacks it
            return None
        R = self.factor(point)
        residual_norm, column_norms = sqrt(2 * abs(point.f)), np.linalg.norm(R, axis=0)
        error = jacobian_error(self.problem, point)
        # Residuals that are not yet orthogonal to the columns can pass only as negligible beside them. Noise feigns
        # that, since it makes a differenced Jacobian huge.
        slopes = np.where(self._working_set(point)[: R.shape[1]], 0.0, point.g + transposed_product(point.J, y))
        is_orthogonal = np.all(np.abs(slopes) <= ORTHOGONAL_COSINE * residual_norm * column_norms)
        if error and not is_orthogonal and not self._is_jacobian_confirmed(point, column_norms):
            return None
        return R, error * residual_norm * column_norms

    def _is_jacobian_confirmed(self, point: Point, column_norms: Array) -> bool:
        """Whether it predicts the residuals well beyond a difference's step. The columns count about equally there."""
        problem, changes = self.problem, column_norms * point.typical_x
        distance = min(CONFIRMING_DISTANCE * point.difference_step, 1e-2)
        distances = np.minimum(distance * norm_inf(changes) / changes, min(CONFIRMING_DISTANCE * distance, 1e-2))
        signs = np.sign(pseudorandom_vector(problem.n, 0))
        other = problem.evaluate(point.x + move_within(problem, point, signs * distances * point.typical_x))
        if not other.f < inf:  # an undefined value refutes nothing
            return True
        error = _linearisation(problem, point).error(
            other.user_x - point.user_x, _cost(problem).residuals_at(other.user_x)
        )
        largest_term = norm_inf(column_norms * (other.x - point.x))
        return sqrt(problem.scales.f) * float(np.linalg.norm(error)) <= MAX_JACOBIAN_MISMATCH * largest_term

    def for_subproblem(self, point: Point, y: Array | None = None) -> Array:
        if point is not self._last[0] or y is not self._last[1]:
            working_set = self._working_set(point)
            R = convexified_factor(
                self._regular_factor(point), self._second_order_terms(point, y), point.J, working_set
            )
            shift = levenberg_marquardt_shift(R, point, working_set, self.radius)
            self.damping.level = shift
            if shift:
                R = triangular_factor(R, np.diag(sqrt(shift) / point.typical_x))
            self._last = point, y, self.solver.matrix_of(R)
        return self._last[2]

    def update(self, old: Point, new: Point, step: Step, length: float) -> None:
        """The models are judged by what they predicted for the step, whatever correction was then added to it."""
        self.multipliers = step.multipliers
        self.y = self.y + length * (step.y - self.y)
        d = length * step.d
        Rd = self.factor(old) @ d
        gauss_newton_change = float(old.g @ d + 0.5 * Rd @ Rd)
        with_secant_term = gauss_newton_change + 0.5 * float(d @ self.secant_term @ d)
        predicted, actual = with_secant_term if self.uses_secant_term else gauss_newton_change, new.f - old.f

        # A step towards the constraints may be meant to change the cost little, so its curvature term counts too.
        scale = max(abs(predicted), 0.5 * float(Rd @ Rd))
        shortfall = actual - predicted - 10 * EPS * abs(old.f) - 2 * self.problem.noise
        self._update_radius(float(np.linalg.norm(d / old.typical_x)), length, shortfall, scale)
        predicts_better = abs(actual - with_secant_term) < abs(actual - gauss_newton_change)
        self.uses_secant_term = predicts_better and abs(actual) < SMALL_RESIDUAL_DECREASE * old.f
        self.learn(old, new, step.y)

    def learn(self, old: Point, new: Point, y: Array) -> None:
        """Updates the secant approximations, of the constraints' curvature and of the residuals'."""
        self._last = (None, None, None)
        self.constraints.learn(old, new, y)
        before, after = _linearisation(self.problem, old), _linearisation(self.problem, new)
        scales, s, R = self.problem.scales, new.x - old.x, self.factor(new)
        change = scales.f * (after.gradient - transposed_product(before.unweighted_jacobian, after.cost_derivatives))
        if scales.x is not None:
            change *= scales.x
        self.secant_term = sized_secant_update(self.secant_term, s, change, R.T @ (R @ s) + change)

    def adopt(self, multipliers: Array) -> None:
        self.multipliers, self.y = multipliers, multipliers[self.problem.n :]

    def save(self) -> dict[str, Any]:
        own = {"radius": self.radius, "secant_term": self.secant_term, "uses_secant_term": bool(self.uses_secant_term)}
        return {**self.constraints.save(), **super().save(), **own}

    def load(self, saved: dict[str, Any]) -> None:
        self.constraints.load(saved)
        self.radius = max(saved.get("radius", self.radius), MIN_RESUMED_RADIUS)
        self.secant_term = saved.get("secant_term", self.secant_term)
        self.uses_secant_term = saved.get("uses_secant_term", False)
        if saved["multipliers"] is not None:
            self.adopt(saved["multipliers"])

    def _second_order_terms(self, point: Point, y: Array | None) -> Array:
        terms = self.constraints.exact(point, self.y if y is None else y)
        return terms + self.secant_term if self.uses_secant_term else terms

    def _regular_factor(self, point: Point) -> Array:
        """The factor of JᵀJ with each column of J given an independent part, a little below its error."""
        R = self.factor(point)
        error = jacobian_error(self.problem, point)
        norms = np.linalg.norm(R, axis=0)
        norms = np.where(norms > 0, norms, (norm_inf(norms * point.typical_x) or 1.0) / point.typical_x)
        return triangular_factor(R, np.diag(max(min(0.1 * error, MAX_COLUMN_REGULARIZATION), 10 * EPS) * norms))

    def _working_set(self, point: Point) -> Array:
        """The last step's, or at first the equalities and the bounds that the gradient presses on."""
        problem, n = self.problem, self.problem.n
        if self.multipliers is not None:
            return problem.equal | (self.multipliers != 0)
        working_set = problem.equal.copy()
        working_set[:n] |= np.where(point.g > 0, point.lower[:n], point.upper[:n]) == 0
        return working_set

    def _update_radius(self, distance: float, length: float, shortfall: float, scale: float) -> None:
        """After a move of this `distance`, whose decrease fell short of a prediction of about the size `scale`."""
        if not distance:
            return
        if length < 1:
            self.radius = max(distance, MIN_RADIUS_FACTOR * distance / length)
        elif shortfall > (1 - POOR_AGREEMENT) * scale:
            self.radius = 0.5 * distance
        elif shortfall < (1 - GOOD_AGREEMENT) * scale:
            self.radius = max(self.radius, 2 * distance)


def sized_secant_update(S: Array, s: Array, change: Array, gradient_change: Array) -> Array:
    """The update of Dennis, Gay and Welsch, after which S s = change (Nocedal and Wright, (10.43)).

    S is first scaled down if it is too large along s, so that it vanishes where the residuals do.
    """
    if curvature := abs(s @ S @ s):
        S = S * min(1.0, abs(s @ change) / curvature)
    if not (denominator := gradient_change @ s) > 0:
        return S
    residual, direction = change - S @ s, gradient_change / denominator
    outer = np.outer(residual, direction)
    updated = S + outer + outer.T - (residual @ s) * np.outer(direction, direction)
    return updated if is_finite(updated) else S


def convexified_factor(R: Array, C: Array, J: Array, working_set: Array) -> Array:
    """A triangular factor of RᵀR + C, made positive definite with little change on the working set's null space."""
    if not C.any():
        return R
    n, norms = len(R), np.sqrt(np.einsum("ij,ij->j", R, R) + np.abs(C.diagonal()))
    values, vectors = np.linalg.eigh(C / norms / norms[:, None])
    roots = np.sqrt(np.abs(values))[:, None] * vectors.T * norms
    L = triangular_factor(R, roots)  # of RᵀR + |C|
    if values[0] >= 0:
        return L
    # In the variables L d the matrix is I - 2 NᵀN, whose eigenvalues lie between -1 and 1.
    T = solve_triangular(L, np.eye(n), check_finite=False)
    N = roots[values < 0] @ T
    normals = np.vstack([T, J @ T])
    in_working_set = np.concatenate([np.zeros(n, dtype=bool), working_set])
    M = convexify_dense(np.eye(n) - 2 * N.T @ N, normals, in_working_set, 1e-6, 1e-3, 1e4)
    try:
        return cholesky(M, check_finite=False) @ L
    except np.linalg.LinAlgError:
        return L


def levenberg_marquardt_shift(R: Array, point: Point, working_set: Array, radius: float) -> float:
    """The least λ for which RᵀR + λ diag(typical_x)⁻² gives a step within the radius, along the working set.

    The step's length is ‖d / typical_x‖. The part of it that is needed to reach the working set does not count.
    """
    n, typical_x = point.x.size, point.typical_x
    R, g = R * typical_x, point.g * typical_x
    if working_set.any():
        normals = np.vstack([np.eye(n), point.J])[working_set] * typical_x
        lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        gaps = np.where(np.abs(point.lower) < np.abs(point.upper), point.lower, point.upper)[working_set]
        normals = normals / lengths[:, None]
        normal_step = np.linalg.lstsq(normals, np.nan_to_num(gaps, posinf=0, neginf=0) / lengths, rcond=1e-8)[0]
        Z = null_space(normals, rcond=1e-8)
        if not Z.size:
            return 0.0
        R, g = R @ Z, (g + R.T @ (R @ normal_step)) @ Z
    if not (is_finite(R) and is_finite(g)):
        return 0.0
    _, singular_values, Vt = svd(R, full_matrices=False, check_finite=False, lapack_driver="gesvd")
    squares, g = singular_values**2, Vt @ g
    # Newton's method on 1 / ‖d(λ)‖ = 1 / radius converges from below (Nocedal and Wright, Algorithm 4.3).
    shift = max(0.0, float(np.max(np.abs(g) / radius - squares)))
    for _ in range(20):
        denominators = np.maximum(squares + shift, 1e-300)
        d = g / denominators
        if not (norm := float(np.linalg.norm(d))) > 1.05 * radius:
            break
        shift += (norm / radius - 1) * norm**2 / float(d @ (d / denominators))
    return shift
