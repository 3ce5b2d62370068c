"""One model of the Lagrangian in the null space of the active constraints: exact, Gauss-Newton, measured or Krylov.

An ill-conditioned Hessian cannot be read from differences along the axes: the errors of its large eigenvalues swamp the
small ones. So the differences are taken again along the eigenvectors found, until they show no strong coupling.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from math import inf, isfinite, sqrt

import numpy as np

from ..._core.linalg.arrays import EPS, TINY, Array, Hessian, inner, is_finite, norm_1, norm_inf
from ..._core.point import Point
from ..._core.qp.problem import QP
from ..._core.qp.solver import QPSolver
from ..._methods.common.hessian.quasi_newton import QuasiNewtonModel
from ..feasible_moves import move_within_bounds
from .neighbourhood import Neighbourhood

MAX_MEASURED_DIRECTIONS = 30  # In a larger null space, only a Krylov subspace of at most this dimension is measured.
SHORTEST_DIFFERENCE = 1e-5  # The step of a second difference, relative to the lengths. It is about eps ** (1 / 3).
LONGEST_DIFFERENCE = 0.3  # The longest that it may become, relative to the typical x, to stand out from the errors.
SAMPLE_STEP = 1e-2  # The step of the one-sided differences of a sample, relative to the lengths.
MAX_STEP_GROWTH = 30.0  # Of a step whose second difference is lost in the errors, at a time.
ROUNDING_MARGIN = 1e3  # The factor by which a second difference should exceed the estimated rounding error.
NOISE_MARGIN = 50.0  # The factor by which it should exceed the measured noise.
MAX_ROTATIONS = 4  # The most times that the differences are taken, each along the last eigenvectors.
MIN_DECOUPLING = 0.03  # The least eigenvalue of the Hessian, scaled to a unit diagonal, for which once is enough.
MODEL_AGREEMENT = 0.25  # The share by which a value may miss the quadratic model's rise, if the function is smooth.
MAX_RISE_RATIO = 1.7  # Over the parabola's rise. A sixth power reaches 1.67, and a kink 2.
CHECK_FACTOR = 2.5  # The multiple of a step at which that is checked.
LONGEST_FIRST_STEP = 0.1  # Of a second difference, relative to the lengths.
PRODUCT_STEP_FACTOR = 10.0  # A difference of differenced gradients needs a step this many times as long.
KRYLOV_TOLERANCE = 1e-4  # The share of the preconditioned squared residual at which the Krylov subspace is complete.


class NotMeasurable(Exception):
    """A function is undefined at a point that the differences need, or is not smooth there."""


@dataclass(eq=False, repr=False)
class ReducedModel:
    """The Lagrangian near a point: sum(slopes * u + curvatures * u**2 / 2), for the move u @ directions.

    The curvatures ascend. One below its entry in `resolutions` may be only error, and `slope_errors` are the same for
    the slopes. The model `is_complete` if it covers all of the gradient, so that it bounds what is left to gain.
    """

    directions: Array
    slopes: Array
    curvatures: Array
    resolutions: Array
    rounding: float  # of the Lagrangian's values
    is_complete: bool = True
    slope_errors: Array | float = 0.0


class Measurement:
    """Builds the model at the point of `near`. Each way raises `NotMeasurable` if it cannot."""

    def __init__(self, near: Neighbourhood) -> None:
        self.others: list[Point] = []  # the points whose derivatives it has taken
        self.near, self.problem, self.point, self.centre = near, near.problem, near.point, near.point
        self.uses_values = bool(near.point.difference_step)
        self.greatest_curvature = 0.0

    def gauss_newton(self, R: Array, gradient_errors: Array) -> ReducedModel:
        """The singular values of the factor are accurate even where their squares are lost beside the largest."""
        if (basis := self.near.null_space) is None:
            raise NotMeasurable
        _, singular_values, vectors = np.linalg.svd(R.dot(basis.T), full_matrices=False)
        directions, curvatures = vectors[::-1].dot(basis), singular_values[::-1] ** 2
        self.greatest_curvature = norm_inf(curvatures)
        resolutions = np.full(len(basis), EPS**2 * self.greatest_curvature + TINY)
        errors, slopes = np.linalg.norm(directions * gradient_errors, axis=1), directions.dot(self.near.gradient)
        # The factor shows the residuals' terms themselves, which may be far smaller than their change over the lengths.
        terms = float(np.linalg.norm(R * self.point.user_x / self.problem.x_factors))
        return ReducedModel(directions, slopes, curvatures, resolutions, self._rounding(terms**2), True, errors)

    def whole(self, hessian: QuasiNewtonModel) -> ReducedModel:
        """Accurate enough for the Newton tests."""
        near = self.near
        H = hessian.exact(self.point, near.y) if hessian.is_complete else None
        basis = near.null_space
        if basis is None or (len(basis) > MAX_MEASURED_DIRECTIONS and H is None):
            return self._krylov(hessian, H)
        if H is not None or not len(basis):
            products = basis if H is None else np.reshape([H.dot(direction) for direction in basis], basis.shape)
            return self._diagonalised(basis, basis.dot(near.gradient), basis.dot(products.T))
        step = self._first_step()
        if (shift := self._inward_shift(basis, step)) is None:
            return self.whole(hessian)
        if shift.any():
            self.centre = self._evaluate(shift)
        if isinstance(B := hessian.for_subproblem(self.point), np.ndarray):  # its eigenvectors are often nearly right
            basis = np.linalg.eigh(basis.dot(B).dot(basis.T))[1].T[::-1].dot(basis)
        for rotation in range(MAX_ROTATIONS):
            differences = self._from_values if self.uses_values else self._from_gradients
            slopes, matrix, steps = differences(basis, np.full(len(basis), step), rotation > 1)
            model = self._diagonalised(basis, slopes, matrix, self._resolutions(steps))
            if _is_decoupled(matrix, self._resolutions(steps)):
                break
            basis = model.directions[::-1]
        return model

    def sample(self, seeds: Iterable[Array]) -> ReducedModel:
        """A rough model along one direction for each seed. With given derivatives, it is Lanczos's method."""
        near, point = self.near, self.point
        basis, products = np.zeros((0, self.problem.n)), np.zeros((0, self.problem.n))
        for seed in seeds:
            choices = [*(products[-1:] * near.lengths**2), seed]
            if (
                direction := next(filter(np.any, (self._new_direction(each, basis) for each in choices)), None)
            ) is not None:
                basis = np.vstack([basis, direction])
                if not self.uses_values:
                    products = np.vstack([products, self._product(SAMPLE_STEP * direction) / SAMPLE_STEP])
        slopes, steps = basis.dot(near.gradient), np.full(len(basis), SAMPLE_STEP)
        if self.uses_values:
            ahead = np.array([self._rise(SAMPLE_STEP * row) for row in basis])
            matrix = self._second_differences(basis, steps, ahead, ahead - 2 * SAMPLE_STEP * slopes, False)
        else:
            matrix = basis.dot(products.T)
        errors = (
            self._resolutions(steps) + 2 * point.gradient_error / SAMPLE_STEP + SAMPLE_STEP * norm_inf(matrix.ravel())
        )
        return replace(self._diagonalised(basis, slopes, matrix, errors), is_complete=False)

    def _new_direction(self, seed: Array, basis: Array) -> Array:
        """The seed's part in the null space that `basis` lacks, turned to have room within the bounds. Or zeros."""
        near = self.near
        d = _orthogonalised(near.project(seed), basis, near.lengths)
        if not (length := _length(d, near.lengths)) > SHORTEST_DIFFERENCE * _length(seed, near.lengths):
            return np.zeros(d.size)
        return move_within_bounds(self.problem, self.point, d * (SAMPLE_STEP / length))[0] / SAMPLE_STEP

    # Steps

    def _rounding(self, squared_terms: float | None = None) -> float:
        """Residuals of size r, which are known to eps of their terms, leave an error of eps r in a sum of squares."""
        precision = self.problem.user.objective.precision
        squared_terms = self.greatest_curvature if squared_terms is None else squared_terms
        return self.near.rounding + (0.0 if self.near.norm else precision * sqrt(abs(self.point.f) * squared_terms))

    def _resolutions(self, steps: Array) -> Array:
        """The errors of second differences of values."""
        return 4 * (self._rounding() + self.near.noise) / steps**2 if self.uses_values else np.zeros(steps.size)

    def _least_difference(self) -> float:
        return ROUNDING_MARGIN * self._rounding() + NOISE_MARGIN * self.near.noise

    def _first_step(self) -> float:
        """Long enough for the second difference to stand out, if the curvature is about one, as after scaling."""
        least = self._least_difference() if self.uses_values else self.problem.user.objective.precision ** (2 / 3)
        change = max(1.0, norm_inf(self.point.g * self.near.lengths))
        blur = EPS * norm_inf(self.point.x / self.near.lengths)  # the rounding error of a step
        return min(max(sqrt(least / change + blur), SHORTEST_DIFFERENCE), LONGEST_FIRST_STEP)

    def _inward_shift(self, basis: Array, step: float) -> Array | None:
        """The shortest move in the subspace that leaves room for differences inside the bounds and `keep_feasible`.

        If there is none, the constraints in the way become active, and the result is None.
        """
        problem, point, active, n = self.problem, self.point, self.near.active, self.problem.n
        rows = np.vstack([basis.T, point.J.dot(basis.T)])
        is_hard = np.append(
            np.ones(n, bool), np.zeros(problem.m, bool) if problem.keep_feasible is None else problem.keep_feasible
        )
        margins = np.where(is_hard & ~active, CHECK_FACTOR * step * np.linalg.norm(rows, axis=1), 0.0)
        if not (is_close := (margins > 0) & (np.minimum(-point.lower, point.upper) < margins)).any():
            return np.zeros(n)
        k, lower, upper = len(basis), (point.lower + margins)[is_close] / step, (point.upper - margins)[is_close] / step
        reach = np.full(k, LONGEST_DIFFERENCE / step)
        qp = QP(np.eye(k), np.zeros(k), rows[is_close], np.append(-reach, lower), np.append(reach, upper))
        if np.all(lower <= upper) and (found := QPSolver().solve(qp)) is not None:
            return step * found.d.dot(basis)
        self.near.hold(active | is_close)
        return None

    # Evaluations

    def _evaluate(self, move: Array) -> Point:
        """The point so far from the centre."""
        point = self.near.locate(self.centre.x - self.point.x + move)
        if not isfinite(self.near.rise(point, self.point)):
            raise NotMeasurable
        return point

    def _rise(self, move: Array) -> float:
        return self.near.rise(self._evaluate(move), self.centre)

    def _has_room(self, move: Array) -> bool:
        """Whether it is short enough, and stays within the bounds in both directions."""
        n, centre = self.problem.n, self.centre
        room = np.minimum(np.minimum(-centre.lower[:n], centre.upper[:n]), LONGEST_DIFFERENCE * centre.typical_x)
        return bool(np.all(np.abs(move) <= room))

    def _product(self, move: Array, must_be_smooth: bool = False) -> Array:
        """The change of the Lagrangian's gradient over the move."""
        near, other = self.near, self._evaluate(move)
        if not self.problem.differentiate(other, objective=not near.norm):
            raise NotMeasurable
        self.others.append(other)
        before, move = near.gradient_at(self.centre), other.x - self.centre.x
        change = near.gradient_at(other) - before
        if must_be_smooth:
            rise, predicted = near.rise(other, self.centre) - inner(before, move), 0.5 * inner(change, move)
            curvature = norm_inf(change * near.lengths) / (norm_inf(move / near.lengths) or inf)
            error = self._value_error(curvature) + other.gradient_error * norm_1(move)
            if not abs(rise) <= MAX_RISE_RATIO * abs(predicted) + error:
                raise NotMeasurable
        return change

    def _require_parabola(self, move: Array, second_difference: float, step: float) -> None:
        """Across a kink, or under noise, a longer second difference does not grow with the square of its step."""
        ahead, behind = self._rise(CHECK_FACTOR * move), self._rise(-CHECK_FACTOR * move)
        error = self._value_error(max(abs(second_difference), abs(ahead) * step) / step**2)
        if abs(ahead + behind) / CHECK_FACTOR**2 + 2 * error < (1 - MODEL_AGREEMENT) * abs(second_difference):
            raise NotMeasurable

    def _value_error(self, curvature: float) -> float:
        """A function with so much curvature may have terms of that size, which cancel."""
        self.greatest_curvature = max(self.greatest_curvature, curvature)
        terms = self.problem.user.objective.precision * self.greatest_curvature
        return (self._least_difference() + ROUNDING_MARGIN * terms) / NOISE_MARGIN

    # Differences

    def _from_values(self, basis: Array, steps: Array, is_central: bool) -> tuple[Array, Array, Array]:
        """The reduced gradient and Hessian, and the steps that gave them."""
        ahead, behind = (np.array([self._rise(move) for move in sign * steps[:, None] * basis]) for sign in (1, -1))
        i = int(np.abs(ahead + behind).argmax())
        self._require_parabola(steps[i] * basis[i], ahead[i] + behind[i], steps[i])
        least = self._least_difference()
        for i, row in enumerate(basis):
            with suppress(NotMeasurable):  # a longer step may leave the functions' domain
                while (second := abs(ahead[i] + behind[i])) < least:
                    longer = steps[i] * min(2 * sqrt(least / (second or TINY)), MAX_STEP_GROWTH)
                    while longer >= 2 * steps[i] and not self._has_room(longer * row):
                        longer /= 2
                    if longer < 2 * steps[i]:
                        break
                    ahead[i], behind[i], steps[i] = self._rise(longer * row), self._rise(-longer * row), longer
        matrix = self._second_differences(basis, steps, ahead, behind, is_central)
        shift = basis.dot((self.centre.x - self.point.x) / self.near.lengths**2)
        return (ahead - behind) / (2 * steps) - matrix.dot(shift), matrix, steps

    def _second_differences(self, basis: Array, steps: Array, ahead: Array, behind: Array, is_central: bool) -> Array:
        """A mixed one comes from the middle between two points, which lies inside any convex region that they do."""
        moves, odd, even = basis * steps[:, None], ahead - behind, ahead + behind
        matrix, signs = np.diag(even), (1, -1) if is_central else (1,)
        for i, j in combinations(range(len(basis)), 2):
            middles = [4 * self._rise(0.5 * sign * (moves[i] + moves[j])) - sign * (odd[i] + odd[j]) for sign in signs]
            matrix[i, j] = matrix[j, i] = sum(middles) / len(signs) - 0.5 * (even[i] + even[j])
        return matrix / steps / steps[:, None]

    def _from_gradients(self, basis: Array, steps: Array, is_central: bool) -> tuple[Array, Array, Array]:
        """The same from given derivatives."""
        if self.centre.J is None and not self.problem.differentiate(self.centre):
            raise NotMeasurable
        signs = (1, -1) if is_central else (1,)
        products = sum(np.array([sign * self._product(sign * steps[0] * row, True) for row in basis]) for sign in signs)
        return basis.dot(self.near.gradient), basis.dot(np.transpose(products)) / (len(signs) * steps[0]), steps

    def _krylov(self, hessian: QuasiNewtonModel, H: Hessian | None) -> ReducedModel:
        """The subspace of preconditioned conjugate gradients (Nocedal and Wright, 16.3)."""
        near, problem, lengths = self.near, self.problem, self.near.lengths
        if self.uses_values and not problem.accuracy.central:
            raise NotMeasurable  # forward differences vanish at a point that is not quite stationary
        near.hold(problem.equal | (near.multipliers != 0))
        B, step = hessian.for_subproblem(self.point), PRODUCT_STEP_FACTOR * self._first_step()
        basis, products = np.zeros((0, problem.n)), np.zeros((0, problem.n))
        residual, first_square, is_complete = near.gradient, 0.0, False
        while len(basis) < MAX_MEASURED_DIRECTIONS:
            solved = near.solve_on_active_set(B, residual) or near.solve_on_active_set(problem.identity(1.0), residual)
            if solved is None:
                raise NotMeasurable
            square, direction = abs(inner(residual, solved.d)), _orthogonalised(solved.d, basis, lengths)
            if is_complete := square <= KRYLOV_TOLERANCE * first_square or not direction.any():
                break
            first_square, direction = first_square or square, direction / _length(direction, lengths)
            product = self._product(step * direction, True) / step if H is None else H.dot(direction)
            basis, products = np.vstack([basis, direction]), np.vstack([products, product])
            coefficients = np.linalg.lstsq(basis.dot(products.T), basis.dot(near.gradient), rcond=None)[0]
            residual = near.gradient - coefficients.dot(products)
        return replace(
            self._diagonalised(basis, basis.dot(near.gradient), basis.dot(products.T)), is_complete=is_complete
        )

    def _diagonalised(self, basis: Array, slopes: Array, matrix: Array, errors: Array | float = 0.0) -> ReducedModel:
        """`errors` are those of the curvatures along `basis`."""
        if not is_finite(matrix):
            raise NotMeasurable
        curvatures, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T))
        self.greatest_curvature = norm_inf(curvatures)
        resolutions = (errors * vectors.T**2).sum(axis=1) + EPS * self.greatest_curvature + TINY
        return ReducedModel(vectors.T.dot(basis), slopes.dot(vectors), curvatures, resolutions, self._rounding())


def _length(d: Array, lengths: Array) -> float:
    return float(np.linalg.norm(d / lengths))


def _orthogonalised(d: Array, moves: Array, lengths: Array) -> Array:
    """The part of d that is orthogonal to the rows of `moves`, in units of `lengths`."""
    return d - np.linalg.lstsq((moves / lengths).T, d / lengths, rcond=SHORTEST_DIFFERENCE)[0].dot(moves)


def _is_decoupled(matrix: Array, resolutions: Array) -> bool:
    """Whether small relative errors in the entries make only small relative errors in the eigenvalues."""
    diagonal = np.abs(matrix.diagonal())
    floors = np.maximum(NOISE_MARGIN * resolutions, EPS * norm_inf(diagonal) + TINY)
    weights = np.maximum(diagonal, floors) ** -0.5
    unit = 0.5 * (matrix + matrix.T) * weights * weights[:, None]
    np.fill_diagonal(unit, np.copysign(1.0, matrix.diagonal()))
    return bool(np.abs(np.linalg.eigvalsh(unit)).min() >= MIN_DECOUPLING and norm_inf(unit.ravel()) <= 1)
