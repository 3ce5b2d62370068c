"""The one test for success.

Its measures are ratios of quantities in the same unit, all taken at or near the point. A violation is held
against the row's own change over the size of x. The KKT error is held against the objective's slope or, where
that vanishes too, against how much the slope varies nearby.
"""

from __future__ import annotations

from collections import deque
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, norm_inf, transposed_product
from .._problem.problem import Point, Problem
from .._steps.protocol import Iterate
from .._steps.quasi_newton import T
from .._steps.residuals import optimality_error
from .options import Options

OPTIMAL = T.get("opt", 1e-6)
FEASIBLE = T.get("feas", 1e-8)
ACCEPTABLE = 1e-4  # in place of OPTIMAL, once no remedy brings the run any further
NOISIEST = 1e-2  # in its place at most, however noisy the functions
NEARBY = T.get("nearby", 0.1)  # relative to the size of x
VF = T.get("vf", 0.1)


class Grade(NamedTuple):
    """The KKT error of a point, and the change of the objective that it is held against."""

    error: float
    reference: float
    multipliers: Array
    is_interior: bool  # the objective's slope is too small to be the reference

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
        asked = min((given for given in (options.ftol, options.gtol) if given is not None), default=0.0)
        self.tolerance = min(NOISIEST, max(OPTIMAL, asked))

    def observe(self, point: Point) -> None:
        if not self.trail or point is not self.trail[-1]:
            self.trail.append(point)
            self.steepest = max(self.steepest, norm_inf(point.g))

    def screen(self, iterate: Iterate) -> Grade | None:
        """The grade of an iterate that passes the test; None, and usually at little cost, for any other."""
        point, n = iterate.point, self.problem.n
        size = max(1.0, norm_inf(point.x))
        if (point.v > 1e-6 * size * self.problem.m and not self.options.feastol) or not iterate.may_stop:
            return None
        is_still = norm_inf(iterate.d) <= 1e-9 * size
        if not is_still:
            residual = point.g + iterate.multipliers[:n] + transposed_product(point.J, iterate.multipliers[n:])
            if norm_inf(residual) > self.tolerance * self.steepest * size and self.steepest:
                return None
        if not isfinite(point.f) or not self.is_feasible(point):
            return None
        grade = self.grade(point, iterate.multipliers, probe=is_still and norm_inf(iterate.d) <= 1e-9 * self._extent())
        return grade if grade.error <= self.tolerance * grade.reference else None

    def _extent(self) -> float:
        return max(norm_inf(point.x) for point in self.trail)

    def is_feasible(self, point: Point) -> bool:
        problem = self.problem
        if not point.v and not problem.is_widened:
            return True
        excess = np.abs(problem.true_excess(point))
        if self.options.feastol is not None and norm_inf(excess) <= self.options.feastol:
            return True
        if problem.scales.c is not None:
            excess = excess * problem.scales.c
        share = FEASIBLE if self.options.feastol is None else 0.0
        return not np.count_nonzero(excess > self._allowance(point, share))

    def _allowance(self, point: Point, share: float) -> Array:
        """`share` of each row's change over the size of x, and what its rounding or noise hides."""
        problem = self.problem
        change = np.maximum(abs(point.J).dot(problem.sizes(point)), 1e-2)
        precision = max([EPS, *(function.precision for function in problem.model.functions)])
        return (share + 8 * precision) * change + (8 * precision * np.abs(point.c) + 2 * problem.noise)

    def grade(self, point: Point, multipliers: Array, probe: bool) -> Grade:
        """With `probe`, one gradient is taken nearby if the run has left none there."""
        problem, sizes = self.problem, self.problem.sizes(point)
        y = multipliers[problem.n :]
        error, slope = optimality_error(problem, point, y, sizes, bool(self.options.feastol))
        if problem.differences.real and problem.m:  # large multipliers could cancel the slope with the rows' errors
            error = max(error, 0.1 * problem.differences.error() * norm_inf(y) - 1e-3 * slope)
        if error <= self.tolerance * slope:
            return Grade(error, slope, multipliers, False)
        if norm_inf(y) and (bare := optimality_error(problem, point, 0 * y, sizes, False)[0]) < error:
            error, multipliers = bare, np.append(np.where(multipliers[: problem.n], -point.g, 0.0), 0 * y)
        reference = max(slope, 1e-6 * norm_inf(point.g * sizes), VF * self._variation(point, list(self.trail), sizes))
        if probe and error > self.tolerance * reference:
            reference = max(reference, VF * self._variation(point, self._neighbour(point, y, sizes), sizes))
        return Grade(error, reference, multipliers, reference > slope)

    def _variation(self, point: Point, others: list[Point], sizes: Array) -> float:
        """The most that the objective's gradient changes between `point` and those of `others` that are nearby."""
        if not others:
            return 0.0
        distances = np.abs((np.array([other.x for other in others]) - point.x) / sizes).max(axis=1)
        changes = np.abs((np.array([other.g for other in others]) - point.g) * sizes).max(axis=1)
        # From a closer point the change is scaled up, but only so far that a kink cannot pass for curvature.
        stretch = np.clip(NEARBY * norm_inf(point.x / sizes) / np.maximum(distances, 1e-300), 1.0, 100.0)
        return float((changes * stretch).max(initial=0.0, where=distances <= NEARBY))

    def _neighbour(self, point: Point, y: Array, sizes: Array) -> list[Point]:
        """A point a little way along the residual, on either side."""
        problem = self.problem
        residual = (point.g + transposed_product(point.J, y)) * sizes
        residual *= np.where(residual > 0, point.lower[: problem.n], point.upper[: problem.n]) != 0
        for sign in (-0.5, 0.5) if norm_inf(residual) else ():
            near = problem.locate(point.x + sign * NEARBY * sizes * residual / norm_inf(residual))
            if not problem.admits(near) or (problem.model.objective.jac is None and not problem.complete(near).f < inf):
                continue
            if problem.differentiate(near, objective=True):
                return [near]
        return []

    def is_polished(self, iterate: Iterate, grade: Grade) -> bool:
        """Whether a point that passes also meets the absolute targets, the user's or else our own.

        These decide only when to stop. If the arithmetic does not allow them, the point succeeds without.
        """
        problem, options, point = self.problem, self.options, iterate.point
        violation = norm_inf(problem.true_excess(point)) if point.v else 0.0
        if violation > (options.feastol or min(1e-6, options.ftol or inf, options.gtol or inf)):
            return False
        slope = 0.0 if grade.is_interior else grade.reference
        if grade.error > T.get("abs", 1.0) * self.tolerance * max(slope, problem.scales.f):
            return False
        if options.ftol is not None:
            gain = abs(point.g.dot(iterate.d)) + np.abs(iterate.multipliers).dot(np.abs(point.excess))
            if gain > options.ftol * problem.scales.f:
                return False
        return options.gtol is None or norm_inf(problem.user_residual(point, grade.multipliers)) <= options.gtol

    def last_resort(self, point: Point, grade: Grade) -> float:
        """The tolerance for a run that can get no further: ACCEPTABLE, or what noise leaves of the gradient."""
        if not grade.reference:
            return ACCEPTABLE
        problem = self.problem
        blur = 3 * problem.differences.error() + (problem.noise * grade.reference) ** 0.5
        return max(self.tolerance, min(NOISIEST, max(ACCEPTABLE, blur / grade.reference)))
