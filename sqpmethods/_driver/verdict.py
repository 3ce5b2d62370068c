"""The one test for success.

Its measures are ratios of quantities in the same unit, all taken at or near the point. A violation is held
against the row's own change over the size of x. The KKT error is held against the objective's slope or, where
that vanishes too, against how much the slope varies nearby.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from .._arrays import EPS, Array, inner, norm_inf, transposed_product
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.protocol import Iterate
from .._steps.residuals import optimality_error
from .options import Options

OPTIMAL = 1e-6
FEASIBLE = 1e-8
ACCEPTABLE = 1e-4  # in place of OPTIMAL, once the run gets no further
NOISIEST = 1e-2  # in its place at most, however noisy the functions
POLISHED = 1e-6  # the absolute violation and KKT error that a run works on for, if the user names none
NEARBY = 0.1  # relative to the size of x


@dataclass(slots=True, eq=False, repr=False)
class Grade:
    """The KKT error of a feasible point, and the change of the objective that it is held against."""

    point: Point
    multipliers: Array
    error: float
    reference: float
    is_interior: bool  # the objective's slope is too small to be the reference
    is_polished: bool = False

    @property
    def ratio(self) -> float:
        return self.error / self.reference if self.reference else inf if self.error else 0.0


class Judge:
    """Grades the iterates of one scaled problem."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.trail: deque[Point] = deque(maxlen=4 if problem.model.sparse else 40)
        self.steepest = 0.0
        # A loose ftol or gtol relaxes the test, though never so far that the units decide.
        asked = [given for given in (options.ftol, options.gtol) if given is not None]
        self.tolerance = min(NOISIEST, max(OPTIMAL, min(asked))) if asked else OPTIMAL
        self._violation_goal = options.feastol or min([POLISHED, *asked])
        self._screened_violation = inf if options.feastol else 1e-6 * problem.m

    def forget(self) -> None:
        """Drops the gradients seen so far, which noise has spoilt."""
        self.trail.clear()
        self.steepest = 0.0

    def observe(self, point: Point) -> None:
        if not self.trail or point is not self.trail[-1]:
            self.trail.append(point)
            if point.slope > self.steepest:
                self.steepest = point.slope

    def screen(self, iterate: Iterate, tolerance: float) -> Grade | None:
        """The grade of an iterate that is within `tolerance`; None, and usually at little cost, for any other."""
        point, step, n = iterate.point, iterate.step, self.problem.n
        if point.v > self._screened_violation * point.size or not iterate.may_stop:
            return None
        is_still = step.length <= 1e-9 * point.size
        # An ordinary run need not hear of a point that passes but is not yet polished.
        slope = self.steepest if tolerance > self.tolerance else min(self.steepest, point.slope + self.problem.scales.f)
        if not is_still and (bound := tolerance * slope * point.size):
            if abs(inner(point.g, step.d)) > n * bound * step.length + bound:
                return None
            residual = point.g + step.multipliers[:n] if self.problem.model.has_bounds else point.g
            if norm_inf(residual + transposed_product(point.J, step.y) if step.largest else residual) > bound:
                return None
        if not isfinite(point.f):
            return None
        is_still = is_still and step.length <= 1e-9 * max(norm_inf(point.x) for point in self.trail)
        grade = self.grade(point, step.multipliers, tolerance, probe=is_still)
        return grade if grade.error <= tolerance * grade.reference and self.is_feasible(point) else None

    def is_feasible(self, point: Point) -> bool:
        problem, feastol = self.problem, self.options.feastol
        if point.v <= (1e-2 * FEASIBLE if feastol is None else 0.0) and not problem.is_widened:
            return True
        excess = np.abs(problem.true_excess(point))
        if feastol is not None and norm_inf(excess) <= feastol:
            return True
        if problem.scales.c is not None:
            excess = excess * problem.scales.c
        return not np.count_nonzero(excess > self._allowance(point, FEASIBLE if feastol is None else 0.0))

    def is_far_out(self, point: Point) -> bool:
        """Whether a violation that is large in the user's units passes only because x or the slopes are huge.

        Rows in large units can be met to rounding. Those of a run that has drifted far away cannot.
        """
        problem = self.problem
        excess = np.abs(problem.true_excess(point))
        scaled = excess if problem.scales.c is None else excess * problem.scales.c
        is_large = excess > max(POLISHED, self.options.feastol or 0.0)
        return bool(np.count_nonzero(is_large & (scaled > self._allowance(point, 1e-13))))

    def _allowance(self, point: Point, share: float) -> Array:
        """`share` of each row's change over the size of x, and what its rounding or noise hides."""
        problem = self.problem
        change = np.maximum(abs(point.J).dot(point.sizes), 1e-2)
        precision = max([EPS, *(function.precision for function in problem.model.functions)])
        return (share + 8 * precision) * change + (8 * precision * np.abs(point.c) + 2 * problem.noise)

    def grade(self, point: Point, multipliers: Array, tolerance: float, probe: bool) -> Grade:
        """With `probe`, one gradient is taken nearby if the run has left none there."""
        problem, y = self.problem, multipliers[self.problem.n :]
        error, slope = optimality_error(problem, point, y, bool(self.options.feastol))
        largest = norm_inf(y)
        if problem.differences.real:  # large multipliers could cancel the slope with the rows' errors
            error = max(error, 0.1 * problem.differences.error() * largest - 1e-3 * slope)
        # The slope cannot vary nearby by much more than it was at its steepest.
        if error <= tolerance * slope or (error > 20 * tolerance * self.steepest * point.size and not probe):
            return Grade(point, multipliers, error, slope, False)
        if largest and (bare := optimality_error(problem, point, 0 * y)[0]) < error:
            error, multipliers = bare, np.append(np.where(multipliers[: problem.n], -point.g, 0.0), 0 * y)
        variation = _variation(point, reversed(self.trail), error / OPTIMAL)
        if probe and error > tolerance * variation:
            variation = max(variation, _variation(point, self._neighbour(point, y), inf))
        # The steep sides of a valley say little of its floor, so they count only up to the objective's own size.
        if not problem.noise:
            variation = min(variation, max(1.0, problem.scales.f, 10 * abs(point.f), 1e-4 * variation * probe))
        reference = max(slope, 1e-6 * point.slope, variation)
        return Grade(point, multipliers, error, reference, reference > slope)

    def _neighbour(self, point: Point, y: Array) -> list[Point]:
        """A point a little way along the residual, on either side."""
        problem, sizes = self.problem, point.sizes
        residual = (point.g + transposed_product(point.J, y)) * sizes
        residual *= np.where(residual > 0, point.lower[: problem.n], point.upper[: problem.n]) != 0
        for sign in (-0.5, 0.5) if norm_inf(residual) else ():
            near = problem.locate(point.x + sign * NEARBY * sizes * residual / norm_inf(residual))
            if problem.admits(near) and problem.complete(near).f < inf and problem.differentiate(near):
                return [near]
        return []

    def is_polished(self, iterate: Iterate, grade: Grade) -> bool:
        """Whether a point that passes also meets the absolute targets, the user's or else our own.

        These decide only when to stop. If the arithmetic does not allow them, the point succeeds without.
        """
        problem, options, point = self.problem, self.options, iterate.point
        if not self.is_within_goal(point):
            return False
        if grade.error > self.tolerance * max(0.0 if grade.is_interior else grade.reference, problem.scales.f):
            return False
        if options.ftol is not None:
            gain = abs(inner(point.g, iterate.step.d)) + inner(np.abs(iterate.step.multipliers), np.abs(point.excess))
            if gain > options.ftol * problem.scales.f:
                return False
        return options.gtol is None or norm_inf(problem.user_residual(point, grade.multipliers)) <= options.gtol

    def is_within_goal(self, point: Point) -> bool:
        """Whether the violation, in the user's units, is as small as was asked."""
        if not point.v or (self.problem.scales.c is None and point.v <= self._violation_goal):
            return True
        return norm_inf(self.problem.true_excess(point)) <= self._violation_goal

    def last_resort(self, grade: Grade) -> float:
        """The tolerance for a run that can get no further: ACCEPTABLE, or what noise leaves of the gradient."""
        problem = self.problem
        blur = 3 * problem.differences.error() + (problem.noise * grade.reference) ** 0.5
        return max(self.tolerance, min(NOISIEST, max(ACCEPTABLE, blur / (grade.reference or inf))))


def is_outdone(problem: Problem, grade: Grade, other: Point) -> bool:
    """Whether `other` is too much lower for the graded point to be an answer, with its violation counted against it."""
    point = grade.point
    allowed = min(
        10 * grade.error, (OPTIMAL if grade.is_interior else 3 * ACCEPTABLE) * max(abs(point.f), problem.scales.f)
    )
    return other.f + 10 * norm_inf(grade.multipliers) * other.v < point.f - allowed - 100 * problem.value_error(point)


def _variation(point: Point, others: Iterable[Point], enough: float) -> float:
    """A tenth of the most that the objective's gradient changes from `point` to the nearby ones of `others`."""
    sizes, reach, most = point.sizes, NEARBY * min(1.0, norm_inf(point.x)), 0.0
    for other in others:
        if other is not point and 0 < (distance := norm_inf((other.x - point.x) / sizes)) <= NEARBY:
            # From a closer point the change is scaled up, but only so far that a kink cannot pass for curvature.
            most = max(most, 0.1 * norm_inf((other.g - point.g) * sizes) * min(100.0, max(1.0, reach / distance)))
            if most >= enough:
                break
    return most
