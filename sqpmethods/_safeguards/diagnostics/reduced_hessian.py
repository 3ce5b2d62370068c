"""Measures the gradient and the Hessian of the Lagrangian in the null space of the active constraints.

An ill-conditioned Hessian cannot be read from differences along the axes: the errors of its large eigenvalues swamp the
small ones. So the differences are taken again along the eigenvectors found, until they show no strong coupling.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from math import inf, isfinite, nan, sqrt

import numpy as np

from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.linalg.arrays import EPS, Array, dense, inner, norm_1, norm_inf, row_maxima, scaled, transposed_product
from ..._core.point import Point
from ..._core.qp.problem import QP
from ..._large.linalg.sparse_plus_low_rank import identity
from ..._large.qp.solver import LargeQPSolver
from ..._methods.common.hessian.quasi_newton import QuasiNewtonModel
from ..problem import GuardedProblem
from .first_order import FirstOrderError

MAX_MEASURED_DIRECTIONS = 30  # In a larger null space, only a Krylov subspace of at most this dimension is measured.
MAX_NULL_SPACE_VARIABLES = 300  # The most variables for which a basis of the null space is computed.
SHORTEST_DIFFERENCE = 1e-5  # The step of a second difference, relative to the typical x. It is about eps ** (1 / 3).
LONGEST_DIFFERENCE = 0.3  # The longest that it may become, so that the difference stands out from the errors.
ROUNDING_MARGIN = 1e3  # The factor by which a second difference should exceed the estimated rounding error.
NOISE_MARGIN = 50.0  # The factor by which it should exceed the measured noise.
MAX_ROTATIONS = 4  # The most times that the differences are taken, each along the last eigenvectors.
NEGLIGIBLE_SLOPE = 1e-7  # Relative to |f|. Along a direction with less, the curvature need not be accurate.
MIN_DECOUPLING = 0.03  # The least eigenvalue of the Hessian, scaled to a unit diagonal, for which once is enough.
ACTIVE_MULTIPLIER_MARGIN = 100.0  # The factor by which an active inequality's multiplier exceeds the KKT error.
MAX_ACTIVE_GAP = 1e-4  # The greatest distance of an active inequality from its bound, relative to its change.
RANK_TOLERANCE = 1e-6  # The singular value below which unit normals count as dependent.
MODEL_AGREEMENT = 0.25  # The share by which a value may exceed the quadratic model's rise, if the function is smooth.
SMALL_NORM = 1e-2  # An objective below this share of its change may be the norm of a small residual.
KRYLOV_TOLERANCE = 1e-4  # The share of the preconditioned squared residual at which the Krylov subspace is complete.


class NotMeasurable(Exception):
    """A function is undefined at a point that the differences need, or is not smooth there."""


@dataclass(eq=False, repr=False)
class ReducedModel:
    """The Lagrangian near a point: sum(slopes * u + curvatures * u**2 / 2), for the move u @ directions.

    The directions are orthonormal in x / typical_x. A curvature below its entry in `resolutions` may be only error.
    """

    directions: Array
    slopes: Array
    curvatures: Array
    resolutions: Array
    active: Array  # a mask of the bounds and constraints that the directions leave unchanged
    y: Array  # the multipliers of the constraints, with zeros for the others
    rounding: float  # of the Lagrangian's values
    noise: float  # the measured error of the same
    is_squared: bool  # whether it models the square of the objective
    slope_errors: Array | None = None  # only for the Gauss-Newton model, which cannot show negative curvature


def measure_reduced_model(
    problem: GuardedProblem, solver: LargeQPSolver, hessian: QuasiNewtonModel, kkt: FirstOrderError
) -> ReducedModel | None:
    """None if the functions are not smooth at the point, or finer differences must come first.

    The norm of a residual has a kink where it vanishes. Its square has none, and the same minimisers.
    """
    point = kkt.point
    may_be_norm = 0 <= point.f < SMALL_NORM * max(norm_inf(point.g * point.typical_x), kkt.curvature)
    for is_squared in (False, True) if may_be_norm and problem.n <= MAX_MEASURED_DIRECTIONS else (False,):
        with suppress(NotMeasurable, np.linalg.LinAlgError):
            return _Measurement(problem, solver, hessian, kkt, is_squared).model()
    return None


def gauss_newton_model(
    problem: GuardedProblem, solver: LargeQPSolver, hessian: QuasiNewtonModel, kkt: FirstOrderError
) -> ReducedModel | None:
    """The model that a sum of squares has without any further call. None for any other objective."""
    if problem.user.objective.gradient_shift is None:
        return None
    with suppress(np.linalg.LinAlgError):
        return _Measurement(problem, solver, hessian, kkt, False).from_factor()
    return None


class _Measurement:
    def __init__(
        self,
        problem: GuardedProblem,
        solver: LargeQPSolver,
        hessian: QuasiNewtonModel,
        kkt: FirstOrderError,
        is_squared: bool,
    ) -> None:
        self.is_squared = is_squared
        self.problem, self.solver, self.hessian, self.kkt = problem, solver, hessian, kkt
        self.point = self.centre = point = kkt.point
        self.magnitude = point.f**2 if is_squared else abs(point.f)
        changes = np.append(point.typical_x, row_maxima(scaled(point.J, None, point.typical_x)))
        threshold = ACTIVE_MULTIPLIER_MARGIN * (kkt.error + kkt.uncertainty)
        if problem.noise or problem.violation_noise:  # the error is then mostly noise, which moves no multiplier far
            threshold = kkt.error
        gaps = np.where(kkt.multipliers < 0, -point.lower, point.upper)
        is_near = gaps <= (LONGEST_DIFFERENCE if problem.violation_noise else MAX_ACTIVE_GAP) * changes
        self._hold(problem.equal | (is_near & (np.abs(kkt.multipliers) * changes > threshold)))
        self.greatest_curvature = 0.0 if is_squared else kkt.curvature
        self.uses_values = bool(point.difference_step) or is_squared
        self.is_exact = hessian.is_complete and not self.uses_values

    def _hold(self, active: Array) -> None:
        problem, point = self.problem, self.point
        self.active, self.y = active, (self.kkt.multipliers * active)[problem.n :]
        if self.is_squared:
            self.y = 2 * point.f * self.y
        self.gradient = self._gradient(point)
        precision = max(function.precision for function in (problem.user.objective, *problem.user.functions))
        terms = abs(point.f) + norm_1(point.g * point.x)
        self.noise = problem.noise
        if norm_inf(self.y):
            terms += inner(np.abs(self.y), np.abs(point.c) + abs(point.J).dot(np.abs(point.x)))
            if problem.constraint_noise is not None:
                self.noise += inner(np.abs(self.y), problem.constraint_noise)
        self.precision, self.rounding = precision, precision * terms
        if self.is_squared:
            self.rounding *= 2 * (point.f + SHORTEST_DIFFERENCE * point.gradient_norm)
            self.noise *= 2 * point.f + self.noise

    def model(self) -> ReducedModel:
        problem = self.problem
        basis = self._null_space() if problem.n <= MAX_NULL_SPACE_VARIABLES else None
        if basis is None or (len(basis) > MAX_MEASURED_DIRECTIONS and not self.is_exact):
            return self._krylov_model()
        if self.is_exact:
            H = self.hessian.exact(self.point, self.y)
            products = np.array([H.dot(direction) for direction in basis]).reshape(basis.shape)
            return self._diagonalised(basis, basis.dot(self.gradient), basis.dot(products.T))
        step = self._first_step()
        while (shift := self._inward_shift(basis, step)) is None:
            basis = self._null_space()
        if not len(basis):
            return self._diagonalised(basis, np.zeros(0), np.zeros((0, 0)))
        if shift.any():
            self.centre = self._evaluate(shift)
        return self._rotated_model(self._first_basis(basis), step)

    def from_factor(self) -> ReducedModel | None:
        """The singular values of the factor are accurate even where their squares are lost beside the largest."""
        if self.noise or (known := self.hessian.gauss_newton_factor(self.point, self.y)) is None:
            return None
        basis = self._null_space()
        _, singular_values, vectors = np.linalg.svd(known[0].dot(basis.T), full_matrices=False)
        directions, curvatures = vectors[::-1].dot(basis), singular_values[::-1] ** 2
        resolutions = np.full(len(basis), EPS**2 * norm_inf(curvatures) + 1e-300)
        return ReducedModel(
            directions, directions.dot(self.gradient), curvatures, resolutions, self.active, self.y,
            self._error(norm_inf(curvatures)), 0.0, False, np.linalg.norm(directions * known[1], axis=1),
        )  # fmt: skip

    # The subspace

    def _null_space(self) -> Array:
        """A direction in each row."""
        n, typical_x = self.problem.n, self.point.typical_x
        free = (~self.active[:n]).nonzero()[0]
        vectors = np.eye(free.size)
        if free.size and self.active[n:].any():
            normals = dense(self.point.J[self.active[n:].nonzero()[0]]) * typical_x
            normals /= np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
            _, singular_values, vectors = np.linalg.svd(normals[:, free], full_matrices=len(normals) < free.size)
            vectors = vectors[np.count_nonzero(singular_values > RANK_TOLERANCE) :]
        basis = np.zeros((len(vectors), n))
        basis[:, free] = vectors
        return basis * typical_x

    def _first_basis(self, basis: Array) -> Array:
        """The eigenvectors of the method's own Hessian approximation, which are often nearly right. Stiffest first."""
        B = self.hessian.for_subproblem(self.point)
        if len(basis) == 1 or not isinstance(B, np.ndarray):
            return basis
        return np.linalg.eigh(basis.dot(B).dot(basis.T))[1].T[::-1].dot(basis)

    def _first_step(self) -> float:
        """Long enough for the second difference to stand out, if the curvature is as large as it has seemed."""
        problem, curvature = self.problem, self.greatest_curvature
        if self.noise and problem.accuracy.changes is not None:
            curvature = problem.accuracy.changes.item(0) * problem.scales.f
        step = sqrt(self._least_difference(0.0) / curvature) if curvature else self.precision ** (1 / 3)
        return min(max(step, SHORTEST_DIFFERENCE), LONGEST_DIFFERENCE / 3)

    def _least_difference(self, curvature: float) -> float:
        """Residuals of size r, which are known to eps of their terms, leave an error of eps r in a sum of squares."""
        rounding = self.rounding + self.precision * sqrt(self.magnitude * curvature)
        return ROUNDING_MARGIN * rounding + NOISE_MARGIN * self.noise

    def _inward_shift(self, basis: Array, step: float) -> Array | None:
        """The shortest move in the subspace that leaves room for differences inside the bounds and `keep_feasible`.

        If there is none, the constraints in the way become active, and the result is None.
        """
        problem, point, n = self.problem, self.point, self.problem.n
        if not len(basis) or not (problem.user.has_bounds or problem.keep_feasible is not None):
            return np.zeros(n)
        rows = np.vstack([basis.T, point.J.dot(basis.T)])
        is_hard = np.append(np.ones(n, dtype=bool), np.zeros(problem.m, dtype=bool))
        if problem.keep_feasible is not None:
            is_hard[n:] = problem.keep_feasible
        margins = 2.5 * step * np.linalg.norm(rows, axis=1) * (is_hard & ~self.active)
        near = (margins > 0) & (np.minimum(-point.lower, point.upper) < margins)
        if not near.any():
            return np.zeros(n)
        k, lower, upper = len(basis), (point.lower + margins)[near] / step, (point.upper - margins)[near] / step
        if np.all(lower <= upper):
            reach = np.full(k, LONGEST_DIFFERENCE / step)
            qp = QP(np.eye(k), np.zeros(k), rows[near], np.append(-reach, lower), np.append(reach, upper))
            if (found := LargeQPSolver().solve(qp)) is not None:
                return step * found.d.dot(basis)
        self._hold(self.active | near)
        return None

    # Evaluations

    def _gradient(self, point: Point) -> Array:
        return point.g + transposed_product(point.J, self.y)

    def _locate(self, move: Array) -> Point:
        """The point so far from the centre, with its objective wherever that may be called."""
        return self.problem.complete(locate_keeping_feasible(self.problem, self.solver, self._anchor(), move))

    def _anchor(self) -> Point:
        centre, point = self.centre, self.point
        if centre.J is None and self.problem.keep_feasible is not None:  # a projection needs a Jacobian
            centre = self.problem.locate(centre.x)
            centre.set_derivatives(point.g, point.J)
        return centre

    def _evaluate(self, move: Array) -> Point:
        if not isfinite((point := self._locate(move)).f):
            raise NotMeasurable
        return point

    def _change(self, point: Point) -> float:
        """Of the Lagrangian, from the centre."""
        if self.is_squared:
            if point.f < 0:
                raise NotMeasurable
            return point.f**2 - self.centre.f**2 + float(self.y.dot(point.c - self.centre.c))
        return point.f - self.centre.f + float(self.y.dot(point.c - self.centre.c))

    def _change_along(self, move: Array) -> float:
        """NaN if the move leaves the bounds, an inactive `keep_feasible` constraint or a function's domain."""
        n, centre, keep_feasible = self.problem.n, self.centre, self.problem.keep_feasible
        if self.problem.user.has_bounds and np.any((move < centre.lower[:n]) | (move > centre.upper[:n])):
            return nan
        if keep_feasible is not None:
            changes = self.point.J.dot(move)
            if np.any(((changes < centre.lower[n:]) | (changes > centre.upper[n:])) & keep_feasible & ~self.active[n:]):
                return nan
        return self._change(self._locate(move))

    def _require_smooth(self, rise: float, predicted: float, curvature: float, error: float = 0.0) -> None:
        """Across a kink, or under noise, a short move rises by more than the parabola through longer ones says."""
        slack = error + MODEL_AGREEMENT * abs(predicted) + self._least_difference(0.0) / NOISE_MARGIN
        self.greatest_curvature = max(self.greatest_curvature, curvature)
        slack += ROUNDING_MARGIN * self.precision * self.greatest_curvature
        if not min(predicted, 0.0) - slack <= rise <= max(predicted, 0.0) + slack:
            raise NotMeasurable

    # Differences in a whole null space

    def _rotated_model(self, basis: Array, first_step: float) -> ReducedModel:
        differences = self._from_values if self.uses_values else self._from_gradients
        steps = np.full(len(basis), first_step)
        for rotation in range(MAX_ROTATIONS):
            slopes, matrix, steps = differences(basis, steps, rotation > 1)
            if self.uses_values:  # they are the centre's
                slopes -= matrix.dot(basis.dot((self.centre.x - self.point.x) / self.point.typical_x**2))
            model = self._diagonalised(basis, slopes, matrix, steps)
            magnitudes = np.abs(model.curvatures)
            is_inaccurate = magnitudes <= 100 * steps.max() * magnitudes.max()  # the error of one-sided differences
            if norm_1(model.slopes[is_inaccurate]) <= NEGLIGIBLE_SLOPE * min(self.magnitude, magnitudes.max()):
                return model
            if _is_decoupled(matrix, self._error(norm_inf(matrix.ravel())) * 4 / steps**2):
                return model
            basis, steps = model.directions[::-1], np.full(len(basis), first_step)
        # A singular Hessian never settles, which does no harm. One that is far from quadratic shows in other ways too.
        if model.curvatures[0] < -SHORTEST_DIFFERENCE * magnitudes.max():
            raise NotMeasurable
        return model

    def _from_values(self, basis: Array, steps: Array, is_central: bool) -> tuple[Array, Array, Array]:
        """The reduced gradient and Hessian, and the steps that gave them."""
        ahead, behind = (
            np.array([self._change_along(sign * step * row) for step, row in zip(steps, basis, strict=True)])
            for sign in (1, -1)
        )
        if not isfinite(greatest := norm_1((ahead + behind) / steps**2)):
            raise NotMeasurable
        steps, i = steps.copy(), int(np.abs(ahead + behind).argmax())
        rise = self._change_along(short := 0.1 * steps[i] * basis[i])
        if self.magnitude < ahead[i] + behind[i]:  # f vanishes within the step, so third-order terms may dominate
            rise = 0.5 * (rise + self._change_along(-short))
        else:
            rise -= 0.05 * (ahead[i] - behind[i])
        self._require_smooth(rise, 0.005 * (ahead[i] + behind[i]), greatest)
        least = self._least_difference(greatest)
        for i, row in enumerate(basis):
            while (second := abs(ahead[i] + behind[i])) < least and steps[i] < LONGEST_DIFFERENCE:
                longer = min(steps[i] * (min(2 * sqrt(least / second), 30) if second else 30), LONGEST_DIFFERENCE)
                pair = self._change_along(longer * row), self._change_along(-longer * row)
                if not isfinite(sum(pair)):
                    break
                steps[i], (ahead[i], behind[i]) = longer, pair
        moves, matrix = basis * steps[:, None], np.diag(ahead + behind)
        for i, j in combinations(range(len(basis)), 2):
            matrix[i, j] = matrix[j, i] = self._mixed_difference(moves, ahead, behind, i, j, is_central)
        return (ahead - behind) / (2 * steps), matrix / steps / steps[:, None], steps

    def _mixed_difference(self, moves: Array, ahead: Array, behind: Array, i: int, j: int, is_central: bool) -> float:
        """From the middle between two of the points, which lies inside any convex region that they do."""
        estimates = []
        for sign in (1, -1) if is_central else (1,):
            middle = self._change(self._evaluate(0.5 * sign * (moves[i] + moves[j])))
            linear = 0.25 * sign * (ahead[i] - behind[i] + ahead[j] - behind[j])
            estimates.append(4 * (middle - linear) - 0.5 * (ahead[i] + behind[i] + ahead[j] + behind[j]))
        return sum(estimates) / len(estimates)

    def _from_gradients(self, basis: Array, steps: Array, is_central: bool) -> tuple[Array, Array, Array]:
        """The same from given derivatives."""
        if self.centre.J is None and not self.problem.differentiate(self.centre):
            raise NotMeasurable
        products = np.array([self._product(step * row)[1] / step for step, row in zip(steps, basis, strict=True)])
        if is_central:
            products -= [self._product(-step * row)[1] / step for step, row in zip(steps, basis, strict=True)]
            products /= 2
        return basis.dot(self.gradient), basis.dot(products.T), steps

    def _product(self, move: Array) -> tuple[Array, Array]:
        """The move that the bounds allow, and the change of the Lagrangian's gradient over it."""
        near, before = self._evaluate(move), self._gradient(self.centre)
        if not self.problem.differentiate(near):
            raise NotMeasurable
        move, change = near.x - self.centre.x, self._gradient(near) - before
        curvature = norm_inf(change * near.typical_x) / (norm_inf(move / near.typical_x) or inf)
        self._require_smooth(
            self._change(near) - inner(before, move),
            0.5 * inner(change, move),
            curvature,
            near.gradient_error * norm_1(move),
        )
        return move, change

    # A Krylov subspace of a large null space

    def _krylov_model(self) -> ReducedModel:
        """The subspace of preconditioned conjugate gradients (Nocedal and Wright, 16.3)."""
        point = self.point
        if point.difference_step and not self.problem.accuracy.central:
            raise NotMeasurable  # forward differences vanish at a point that is not quite stationary
        self._hold(self.problem.equal | (self.kkt.multipliers != 0))
        precondition, weights, step = self._preconditioner(), point.typical_x**-2, self._first_step()
        basis, products = np.zeros((0, self.problem.n)), np.zeros((0, self.problem.n))
        residual, first_square = self.gradient, 0.0
        while len(basis) < MAX_MEASURED_DIRECTIONS:
            direction = precondition(residual)
            square = abs(inner(residual, direction))
            if square <= KRYLOV_TOLERANCE * first_square:
                break
            first_square = first_square or square
            direction -= basis.dot(direction * weights).dot(basis)
            if not (length := sqrt(inner(direction, direction * weights))):
                break
            if self.is_exact:
                move, product = direction, self.hessian.exact(point, self.y).dot(direction)
            else:
                move, product = self._product(direction * (10 * step / length))
            overlaps = basis.dot(move * weights)
            move, product = move - overlaps.dot(basis), product - overlaps.dot(products)
            if not (length := sqrt(inner(move, move * weights))):
                break
            basis, products = np.vstack([basis, move / length]), np.vstack([products, product / length])
            coefficients = np.linalg.lstsq(basis.dot(products.T), basis.dot(self.gradient), rcond=None)[0]
            residual = self.gradient - coefficients.dot(products)
        return self._diagonalised(basis, basis.dot(self.gradient), basis.dot(products.T))

    def _preconditioner(self) -> Callable[[Array], Array]:
        """Solves with the method's own Hessian, or failing that the identity, in the null space."""
        problem, point = self.problem, self.point
        matrices = [self.hessian.for_subproblem(point), identity(problem.n, 1.0, problem.user.sparse)]
        room, no_multipliers = np.where(self.active, 0.0, inf), np.zeros(self.active.size)

        def solve(residual: Array) -> Array:
            for H in matrices:
                if (step := self.solver.solve_on(QP(H, residual, point.J, -room, room), no_multipliers)) is not None:
                    return step.d
            raise NotMeasurable

        return solve

    # The result

    def _error(self, curvature: float) -> float:
        """Of the Lagrangian's values."""
        return self.rounding + self.precision * sqrt(self.magnitude * curvature) + self.noise

    def _diagonalised(self, basis: Array, slopes: Array, matrix: Array, steps: Array | None = None) -> ReducedModel:
        curvatures, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T))
        greatest = norm_inf(curvatures)
        resolutions = np.full(len(basis), EPS * greatest + 1e-300)
        if steps is not None and self.uses_values:
            resolutions += 4 * self._error(greatest) * (steps**-2.0).dot(vectors**2)
        return ReducedModel(
            vectors.T.dot(basis), slopes.dot(vectors), curvatures, resolutions, self.active, self.y,
            self._error(greatest) - self.noise, self.noise, self.is_squared,
        )  # fmt: skip


def _is_decoupled(matrix: Array, resolutions: Array) -> bool:
    """Whether small relative errors in the entries make only small relative errors in the eigenvalues."""
    diagonal = np.abs(matrix.diagonal())
    floors = np.maximum(NOISE_MARGIN * resolutions, EPS * norm_inf(diagonal) + 1e-300)
    weights = np.maximum(diagonal, floors) ** -0.5
    unit = 0.5 * (matrix + matrix.T) * weights * weights[:, None]
    np.fill_diagonal(unit, np.copysign(1.0, matrix.diagonal()))
    return bool(np.abs(np.linalg.eigvalsh(unit)).min() >= MIN_DECOUPLING and norm_inf(unit.ravel()) <= 1)
