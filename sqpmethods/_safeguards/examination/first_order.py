"""The KKT error of a point, and the change of the objective against which the first-order test holds it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from math import inf, sqrt

import numpy as np

from ..._core.kkt import bounds_admitting_zero, complementarity_gaps
from ..._core.linalg.arrays import EPS, Array, inner, norm_1, norm_inf, pseudorandom_vector, scaled, transposed_product
from ..._core.point import Point
from ..._core.qp.problem import QP
from ..._core.qp.solver import QPSolver
from ..._methods.common.kkt_error import max_descent_moves
from ..feasible_moves import move_within
from ..problem import GuardedProblem

CURVATURE_PAIRS = 6  # The number of recent iterates whose gradients show the objective's curvature.
CURVATURE_PROBE_LENGTH = 0.05  # The length of the move that shows it if none does, relative to the typical x.
QUADRATIC_AGREEMENT = 1e-3  # The relative error with which a quadratic must explain a change of the objective.
TYPICAL_ERROR_SHARE = 0.1  # The error that a finite difference usually has, relative to its bound.
MAX_RECENT_ITERATES = 40  # Those that are kept on the dense path.
MAX_RECENT_SPARSE_ITERATES = 4  # Those that are kept on the sparse path, where each is large.


@dataclass(slots=True, eq=False, repr=False)
class FirstOrderError:
    """Each figure is a change of the scaled objective."""

    point: Point
    multipliers: Array
    lengths: Array  # of the variables, over which `reference` is taken
    error: float  # the KKT error
    worst_error: float  # the same, with the errors of finite differences counted against the point
    slackness: float  # the part that putting one constraint on its bound would gain
    reference: float  # what the error must be small beside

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

    def __init__(self, problem: GuardedProblem, first_x: Array, points: Iterable[Point] = ()) -> None:
        """`first_x` is where the run began, in the user's units."""
        self.problem, self.first_x = problem, problem.scaled_x(first_x)
        self.points = deque(points, MAX_RECENT_SPARSE_ITERATES if problem.user.sparse else MAX_RECENT_ITERATES)

    def add(self, point: Point) -> None:
        if not self.points or point is not self.points[-1]:
            self.points.append(point)

    def lengths(self, point: Point) -> Array:
        """The typical x, for use wherever a longer length would loosen a test.

        Beyond the user's own unit a length counts only if the variable is that large and has also moved that far. So
        neither a far origin nor a far start excuses anything.
        """
        if self.problem.scales.x is None and point.typical_norm == 1:
            return point.typical_x
        shown = np.minimum(np.abs(point.x), np.abs(point.x - self.first_x))
        return np.minimum(point.typical_x, np.maximum(shown, 1 / self.problem.x_factors))

    def first_order_error(self, point: Point, multipliers: Array, tolerance: float) -> FirstOrderError:
        """Curvature is looked at only where it could bring the error within `tolerance`, or make it uncertain."""
        problem, magnitude, lengths = self.problem, abs(point.f), self.lengths(point)
        y, gradient, slackness = multipliers[problem.n :], point.g, 0.0
        if norm_1(y):
            gradient = gradient + transposed_product(point.J, y)
            slackness = norm_inf(np.maximum(y * complementarity_gaps(point, y), 0.0))
        moves = max_descent_moves(problem, point, gradient)
        error, reference = max(norm_inf(gradient * moves), slackness), norm_inf(point.g * np.minimum(moves, lengths))
        kkt = FirstOrderError(point, multipliers, lengths, error, error, slackness, reference)
        is_short = error > tolerance * reference
        if error > tolerance * max(reference, magnitude) or not (is_short or point.difference_step):
            return kkt
        least, greatest = self._curvatures(point, lengths, is_needed=is_short or not point.gradient_norm)
        kkt.reference = max(reference, min(magnitude, sqrt(least * max(least, greatest))))
        if point.difference_step and (point.gradient_norm or greatest or problem.noise):
            uncertainty = self._uncertainty(point, y, greatest) / point.typical_x
            for extreme in (gradient + uncertainty, gradient - uncertainty):
                kkt.worst_error = max(kkt.worst_error, norm_inf(extreme * max_descent_moves(problem, point, extreme)))
        return kkt

    def best_first_order_error(
        self, point: Point, known: Array | None, solver: QPSolver, tolerance: float
    ) -> FirstOrderError:
        """With the `known` multipliers or least-squares ones, whichever leave the smaller error."""
        problem, typical_x = self.problem, point.typical_x
        units = np.append(typical_x, np.ones(problem.m))
        lower, upper = bounds_admitting_zero(point)
        H, J = problem.identity(norm_inf(point.g * typical_x) or 1.0), scaled(point.J, None, typical_x)
        fit = solver.solve(QP(H, point.g * typical_x, J, lower / units, upper / units), known)
        candidates = [
            np.zeros(units.size) if fit is None else fit.multipliers / units,
            *([] if known is None else [known]),
        ]
        return min((self.first_order_error(point, each, tolerance) for each in candidates), key=lambda kkt: kkt.error)

    def _curvatures(self, point: Point, lengths: Array, is_needed: bool) -> tuple[float, float]:
        """The least and the greatest curvature of the objective on the way from recent iterates to `point`."""
        least, greatest = inf, 0.0
        for other in islice(reversed(self.points), CURVATURE_PAIRS + 1):
            move = (other.x - point.x) / lengths
            distance = sqrt(inner(move, move))
            if distance > point.difference_step and (distance <= 1 or is_quadratic_between(point, other).any()):
                change = (other.g - point.g) * lengths
                least = min(least, abs(inner(change, move)) / distance**2)
                greatest = max(greatest, norm_inf(change) / distance)
        if least < inf:
            return least, greatest
        curvature = self._probed_curvature(point, lengths) if is_needed else 0.0
        return curvature, curvature

    def _probed_curvature(self, point: Point, lengths: Array) -> float:
        """That of the objective along one pseudorandom direction, for one call."""
        problem = self.problem
        d = move_within(problem, point, CURVATURE_PROBE_LENGTH * lengths * pseudorandom_vector(problem.n, 1))
        second_order = abs(problem.evaluate(point.x + d).f - point.f - inner(point.g, d))
        return 2 * second_order / inner(d / lengths, d / lengths) if 0 < second_order < inf else 0.0

    def _uncertainty(self, point: Point, y: Array, curvature: float) -> float:
        """Rounding and noise divided by the step, plus the truncation error, for the gradient of the Lagrangian."""
        problem, step, error, truncation = self.problem, point.difference_step, 0.0, 0.0
        if problem.user.objective.jac is None:
            error = problem.user.objective.precision * abs(point.f) + problem.noise
            truncation = 0.5 * curvature * (step * step if problem.accuracy.central else step)
        if norm_1(y) and any(function.jac is None for function in problem.user.functions):
            error += sum(constraint_terms_error(problem, point, y))
        return TYPICAL_ERROR_SHARE * (2 * error / step + truncation)


def constraint_terms_error(problem: GuardedProblem, point: Point, y: Array) -> tuple[float, float]:
    """The rounding error of y @ c, and its noise."""
    precision = max((function.precision for function in problem.user.functions), default=EPS)
    rounding = precision * np.abs(y).dot(np.abs(point.c) + abs(point.J).dot(np.abs(point.x)))
    return float(rounding), 0.0 if problem.constraint_noise is None else float(np.abs(y).dot(problem.constraint_noise))
