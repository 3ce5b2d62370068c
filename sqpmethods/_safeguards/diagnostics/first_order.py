"""The KKT error of a point, and the change of the objective against which the first-order test holds it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from math import inf, sqrt

import numpy as np

from ..._core.kkt import bounds_admitting_zero
from ..._core.linalg.arrays import Array, inner, norm_inf, pseudorandom_vector, scaled
from ..._core.point import Point
from ..._core.qp.problem import QP
from ..._large.linalg.sparse_plus_low_rank import identity
from ..._large.qp.solver import LargeQPSolver
from ..._methods.common.kkt_error import max_descent_moves, optimality_error
from ..feasible_moves import move_within
from ..problem import GuardedProblem

CURVATURE_PAIRS = 6  # The number of recent iterates whose gradients show the objective's curvature.
CURVATURE_PROBE_LENGTH = 0.05  # The length of the move that shows it if none does, relative to the typical x.
# Gradient terms above this many |f| suggest too large a typical x. They then count less, by up to this factor.
MAX_CANCELLATION = 30.0
QUADRATIC_AGREEMENT = 1e-3  # The relative error with which a quadratic must explain a change of the objective.
BOUND_ROUNDING = 1e-10  # A variable this close to a bound, relative to its typical magnitude, is on it.
TYPICAL_ERROR_SHARE = 0.1  # The error that a finite difference usually has, relative to its bound.


@dataclass(slots=True, eq=False, repr=False)
class FirstOrderError:
    """Each figure is a change of the scaled objective, as x moves by its typical magnitude."""

    point: Point
    multipliers: Array
    error: float  # the KKT error
    reference: float  # what it must be small beside
    uncertainty: float  # the error that finite differences and noise may have left in it
    curvature: float  # the greatest that was seen nearby, or zero if it was not needed

    @property
    def ratio(self) -> float:
        if not self.error:
            return 0.0
        return self.error / self.reference if self.reference else inf


def is_quadratic_between(point: Point, other: Point) -> Array:
    """For each variable, whether the objective is quadratic in it all the way to the other point.

    The mean of a quadratic's two gradients gives its change exactly. What is left over must be small beside the
    variable's own term.
    """
    terms = 0.5 * (point.g + other.g) * (other.x - point.x)
    return abs(other.f - point.f - terms.sum()) < QUADRATIC_AGREEMENT * np.abs(terms)


class RecentIterates:
    """The latest iterates in one scaling of the problem. Their gradients show curvature at no cost."""

    def __init__(self, problem: GuardedProblem, points: Iterable[Point] = ()) -> None:
        self.problem = problem
        self.points = deque(points, maxlen=4 if problem.user.sparse else 40)

    def add(self, point: Point) -> None:
        if not self.points or point is not self.points[-1]:
            self.points.append(point)

    def first_order_error(
        self, point: Point, multipliers: Array, tolerance: float, is_one_sided: bool = False
    ) -> FirstOrderError:
        """Curvature is looked at only where it could bring the error within `tolerance`, or make it uncertain."""
        problem, magnitude = self.problem, abs(point.f)
        y = multipliers[problem.n :]
        error, gradient_terms = optimality_error(problem, point, y, is_one_sided)
        reference = min(gradient_terms, max(MAX_CANCELLATION * magnitude, gradient_terms / MAX_CANCELLATION))
        if error > tolerance * reference and norm_inf(y):  # near an unconstrained minimum, multipliers are only error
            unconstrained_error = optimality_error(problem, point, 0 * y)[0]
            if unconstrained_error < tolerance * magnitude and self._presses_on_bounds(point):
                unconstrained_error = 0.0
            if unconstrained_error < error:
                error, y = unconstrained_error, 0 * y
                multipliers = np.append(np.where(multipliers[: problem.n], -point.g, 0.0), y)
        kkt = FirstOrderError(point, multipliers, error, reference, 0.0, 0.0)
        if error > tolerance * max(reference, magnitude) or not (
            point.difference_step or error > tolerance * reference
        ):
            return kkt
        is_differenced = bool(point.difference_step) and problem.user.objective.jac is None
        least, kkt.curvature = self._curvatures(
            point, is_needed=error > tolerance * reference or not point.gradient_norm
        )
        kkt.reference = max(reference, min(magnitude, sqrt(least * max(least, kkt.curvature))))
        if point.difference_step:
            kkt.uncertainty = self._uncertainty(point, multipliers, kkt.curvature if is_differenced else 0.0)
        if not error and not norm_inf(y) and self._is_blocked_by_bounds(point, kkt.uncertainty, kkt.curvature):
            kkt.uncertainty = 0.0
        return kkt

    def best_first_order_error(
        self, point: Point, known: Array | None, solver: LargeQPSolver, tolerance: float, is_one_sided: bool
    ) -> FirstOrderError:
        """With the `known` multipliers or least-squares ones, whichever leave the smaller error."""
        problem, typical_x = self.problem, point.typical_x
        units = np.append(typical_x, np.ones(problem.m))
        lower, upper = bounds_admitting_zero(point)
        H = identity(problem.n, norm_inf(point.g * typical_x) or 1.0, problem.user.sparse)
        fit = solver.solve(
            QP(H, point.g * typical_x, scaled(point.J, None, typical_x), lower / units, upper / units), known
        )
        candidates = [] if known is None else [known]
        candidates.append(np.zeros(units.size) if fit is None else fit.multipliers / units)
        best = min(candidates, key=lambda each: optimality_error(problem, point, each[problem.n :], is_one_sided)[0])
        return self.first_order_error(point, best, tolerance, is_one_sided)

    def _curvatures(self, point: Point, is_needed: bool) -> tuple[float, float]:
        """The least and the greatest curvature of the objective on the way from recent iterates to `point`."""
        typical_x, least, greatest = point.typical_x, inf, 0.0
        for other in islice(reversed(self.points), CURVATURE_PAIRS + 1):
            move = (other.x - point.x) / typical_x
            distance = sqrt(inner(move, move))
            if distance > point.difference_step and (distance <= 1 or is_quadratic_between(point, other).any()):
                change = (other.g - point.g) * typical_x
                least = min(least, abs(inner(change, move)) / distance**2)
                greatest = max(greatest, norm_inf(change) / distance)
        if least < inf:
            return least, greatest
        curvature = self.probed_curvature(point) if is_needed else 0.0
        return curvature, curvature

    def probed_curvature(self, point: Point) -> float:
        """That of the objective along one pseudorandom direction, for one call."""
        problem = self.problem
        d = move_within(problem, point, CURVATURE_PROBE_LENGTH * point.typical_x * pseudorandom_vector(problem.n, 1))
        second_order = abs(problem.evaluate(point.x + d).f - point.f - inner(point.g, d))
        move = d / point.typical_x
        return 2 * second_order / inner(move, move) if 0 < second_order < inf else 0.0

    def _uncertainty(self, point: Point, multipliers: Array, curvature: float) -> float:
        """Rounding and noise divided by the step, plus the truncation error, for the gradient of the Lagrangian."""
        problem, step = self.problem, point.difference_step
        bound, y = 0.0, np.abs(multipliers[problem.n :])
        if norm_inf(y) and (differenced := [each for each in problem.user.functions if each.jac is None]):
            terms = np.abs(point.c) + abs(point.J).dot(np.abs(point.x))
            rounding = max(each.precision for each in differenced) * norm_inf(y * terms)
            bound += (
                2
                * (rounding + (0.0 if problem.constraint_noise is None else inner(y, problem.constraint_noise)))
                / step
            )
        if problem.user.objective.jac is None:
            rounding = problem.user.objective.precision * abs(point.f)
            truncation = step * step if problem.accuracy.central else step
            bound += 2 * (rounding + problem.noise) / step + 0.5 * curvature * truncation
        return TYPICAL_ERROR_SHARE * bound

    def _presses_on_bounds(self, point: Point) -> bool:
        """Whether each variable that the objective depends on is at its best bound, but for rounding."""
        moves = max_descent_moves(self.problem, point, point.g)
        return not np.any((point.g != 0) & (moves > BOUND_ROUNDING * point.typical_x))

    def _is_blocked_by_bounds(self, point: Point, uncertainty: float, curvature: float) -> bool:
        """Whether no error of differences could matter: each slope presses hard on a bound, or f is constant."""
        if not point.gradient_norm:
            return not (curvature or self.problem.noise)
        slopes = np.abs(point.g * point.typical_x)[self.problem.xl < self.problem.xu]
        return bool(TYPICAL_ERROR_SHARE * slopes.min(initial=inf) > uncertainty)
