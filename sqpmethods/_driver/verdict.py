"""The one test for success, as docs/reference.md states it.

Every figure here is a change of a function over the variables' sizes, so their units and origins cancel.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, isfinite, sqrt

import numpy as np

from .._arrays import Array, inner, norm_inf, scaled, transposed_product
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.protocol import Iterate
from .._steps.residuals import optimality_error, reachable_limits
from .._subproblems.qp import QP
from .._subproblems.solver import QPSolver
from .._subproblems.sparse_hessian import identity
from .options import Options

FEASIBLE = 1e-8  # a row's violation, relative to its change
ROUNDING = 1e-13  # in its place, for a violation that is large in the user's units
OPTIMAL = 1e-6  # the KKT error, relative to the reference
ACCEPTABLE = 1e-4  # in its place, once the run gets no further
LOOSEST = 1e-2  # in its place at most, whatever was asked and however coarse the functions' type
DROWNED = 0.1  # noise of this share of the objective's change leaves nothing to test
POLISHED = 1e-6  # the absolute violation and KKT error that a run works on for, if the user names none
NEARBY = 0.1  # relative to the sizes
CLOSE, STILL = 1e-7, 1e-9  # steps, relative to the sizes, that suggest an answer, and that leave little but rounding
FLATTEST = 1e-2  # a row's change counts as no less, in units where it was about one at the start


@dataclass(slots=True, eq=False, repr=False)
class Grade:
    """The KKT error of a feasible point, and the change of the objective that it is held against."""

    point: Point
    multipliers: Array
    error: float
    reference: float
    variation: float = 0.0  # of the slope nearby, where the slope itself is too small to be the reference
    is_polished: bool = False

    @property
    def ratio(self) -> float:
        return self.error / self.reference if self.reference else inf if self.error else 0.0


class Judge:
    """Grades the iterates of one problem. `start_f` is the user's objective at x0."""

    def __init__(self, problem: Problem, options: Options, start_f: float, trail: Iterable[Point]) -> None:
        self.problem, self.options, self.start_f = problem, options, start_f * problem.scales.f
        self.trail = deque(trail, maxlen=4 if problem.model.sparse else 40)
        self.steepest = max([point.slope for point in self.trail], default=0.0)
        self._probed: list[Point] = []
        asked = [given for given in (options.ftol, options.gtol) if given is not None]
        self.tolerance = min(LOOSEST, max(OPTIMAL, min(asked))) if asked else OPTIMAL
        self.violation_goal = options.feastol or min([POLISHED, *asked])

    def observe(self, point: Point) -> None:
        if not self.trail or point is not self.trail[-1]:
            self.trail.append(point)
            if point.slope > self.steepest:
                self.steepest = point.slope

    # 1. The point is feasible.

    def is_feasible(self, point: Point, in_any_units: bool = False) -> bool:
        """Unless `in_any_units`, a violation that the user would call large must be no more than rounding."""
        problem, feastol = self.problem, self.options.feastol
        if not point.v and not problem.is_relaxed:
            return True
        excess = np.abs(problem.true_excess(point))
        if feastol is not None:
            return norm_inf(excess) <= feastol or self._is_within(point, excess, 0.0)
        if point.v <= FEASIBLE * FLATTEST and not problem.is_relaxed and norm_inf(excess) <= POLISHED:
            return True
        is_small = (excess <= POLISHED) | (in_any_units or problem.widening is not None)
        return self._is_within(point, excess, np.where(is_small, FEASIBLE, ROUNDING))

    def _is_within(self, point: Point, excess: Array, share: Array | float) -> bool:
        problem, change = self.problem, np.maximum(abs(point.J).dot(point.sizes), FLATTEST)
        scaled = excess if problem.scales.c is None else excess * problem.scales.c
        return not np.count_nonzero(scaled > share * change + problem.row_errors(point))

    # 2. It meets the first-order conditions.

    def grade(self, point: Point, multipliers: Array, step: float = inf) -> Grade:
        """`step` is the length of the next one, relative to the size of x."""
        problem, n = self.problem, self.problem.n
        y = multipliers[n:]
        error, slope = optimality_error(problem, point, y, bool(self.options.feastol))
        if point.blur:  # huge multipliers could cancel the slope with nothing but the rows' errors
            error = max(error, 0.1 * point.blur * norm_inf(y) - 1e-3 * slope)
        if error <= self.tolerance * slope:
            return Grade(point, multipliers, error, slope)
        if norm_inf(y) and (bare := optimality_error(problem, point, 0 * y)[0]) < error:
            error, multipliers = bare, np.append(np.where(multipliers[:n], -point.g, 0.0), 0 * y)
        variation = self._variation(point, reversed(self.trail), error / OPTIMAL)
        if step <= CLOSE and error > self.tolerance * variation:  # the run may have left no gradient far enough away
            variation = max(variation, self._variation(point, self._neighbour(point, y), inf))
        # The steep sides of a valley say little of its floor, so they count only up to the objective's own size,
        # or to where the rounding of x alone would fail the test.
        floor = min(variation, max(1.0, problem.scales.f, 10 * abs(point.f), 1e-4 * variation * (step <= STILL)))
        reference = max(slope, OPTIMAL * point.slope, floor)
        return Grade(point, multipliers, error, reference, variation if reference > slope else 0.0)

    def _variation(self, point: Point, others: Iterable[Point], enough: float) -> float:
        """How much the objective's slope changes over a tenth of the sizes, as the nearby ones of `others` show."""
        changes = self.problem.resolution.changes
        if self.problem.noise and changes is not None:  # gradients that close differ by their errors alone
            return NEARBY * changes.item(0) * self.problem.scales.f
        sizes, reach, most = point.sizes, NEARBY * min(1.0, norm_inf(point.offset)), 0.0
        for other in others:
            if other is not point and 0 < (distance := norm_inf((other.x - point.x) / sizes)) <= NEARBY:
                # From a closer point the change is scaled up, but only so far that a kink cannot pass for curvature.
                most = max(most, 0.1 * norm_inf((other.g - point.g) * sizes) * min(100.0, max(1.0, reach / distance)))
                if most >= enough:
                    break
        return most

    def _neighbour(self, point: Point, y: Array) -> list[Point]:
        """A point a little way along the residual, on either side, unless the run has been that far away."""
        problem, sizes = self.problem, point.sizes
        if any(1e-3 <= norm_inf((other.x - point.x) / sizes) <= NEARBY for other in (*self._probed, *self.trail)):
            return self._probed
        residual = (point.g + transposed_product(point.J, y)) * sizes
        residual *= np.where(residual > 0, point.lower[: problem.n], point.upper[: problem.n]) != 0
        for sign in (-0.5, 0.5) if norm_inf(residual) else ():
            near = problem.evaluate(point.x + sign * NEARBY * sizes * residual / norm_inf(residual))
            if near.f < inf and problem.differentiate(near):
                self._probed = [near]
                break
        return self._probed

    def regrade(self, point: Point, known: Array | None, solver: QPSolver) -> Grade | None:
        """The grade of a point at which the method halted, by its multipliers or by least-squares ones."""
        if not isfinite(point.f) or not self.is_feasible(point):
            return None
        n, sizes = self.problem.n, point.sizes
        units = np.append(sizes, np.ones(self.problem.m))  # of the variables' sizes, in which the error is measured
        (lower, upper), H = (
            reachable_limits(point),
            identity(n, norm_inf(point.g * sizes) or 1.0, self.problem.model.sparse),
        )
        step = solver.solve(QP(H, point.g * sizes, scaled(point.J, None, sizes), lower / units, upper / units), known)
        candidates = [each for each in (known, None if step is None else step.multipliers / units) if each is not None]
        best = min(candidates or [np.zeros(point.lower.size)], key=lambda each: self.grade(point, each).error)
        return self.grade(point, best, step=0.0)

    def passes(self, grade: Grade) -> bool:
        return grade.error <= self.tolerance * grade.reference and not self.is_drowned(grade)

    def last_resort(self, grade: Grade) -> float:
        """The tolerance for a run that can get no further: ACCEPTABLE, or what errors leave of a slope."""
        reference = grade.reference or inf
        if noise := self.noise(grade):  # a slope this small has no more than the noise to gain
            return max(
                self.tolerance,
                ACCEPTABLE,
                sqrt(0.5 * noise * self._change(grade)) / reference,
            )
        return max(self.tolerance, min(LOOSEST, max(ACCEPTABLE, 3 * grade.point.blur / reference)))

    def is_acceptable(self, grade: Grade) -> bool:
        return grade.ratio <= self.last_resort(grade) and not self.is_drowned(grade)

    def noise(self, grade: Grade) -> float:
        """The measured error of the objective, with what those of the active rows are worth."""
        problem = self.problem
        if problem.row_noise is None or not problem.m:
            return problem.noise
        return problem.noise + inner(np.abs(grade.multipliers[problem.n :]), problem.row_noise)

    def _change(self, grade: Grade) -> float:
        changes = self.problem.resolution.changes
        return max(grade.reference, 0.0 if changes is None else changes.item(0) * self.problem.scales.f)

    def is_drowned(self, grade: Grade) -> bool:
        noise = self.noise(grade)
        return noise > 0 and noise > DROWNED * self._change(grade)

    # Which iterates are worth a grade, and when one that passes is accurate enough to stop at.

    def screen(self, iterate: Iterate, tolerance: float) -> Grade | None:
        """The grade of an iterate that is within `tolerance`; None, and usually at little cost, for any other."""
        point, step, n = iterate.point, iterate.step, self.problem.n
        if not iterate.may_stop or (point.v > POLISHED * self.problem.m * point.size and not self.options.feastol):
            return None
        # No reference exceeds the steepest slope so far, and an ordinary run waits for a polished point.
        slope = self.steepest
        if tolerance <= self.tolerance:
            slope = min(slope, point.slope + self.problem.scales.f + abs(point.f))
        if step.length > CLOSE * point.size and (bound := tolerance * slope * point.size):
            if abs(inner(point.g, step.d)) > n * bound * step.length + bound:
                return None
            residual = point.g + step.multipliers[:n] if self.problem.model.has_bounds else point.g
            if norm_inf(residual + transposed_product(point.J, step.y) if step.largest else residual) > bound:
                return None
        if not isfinite(point.f):
            return None
        reach = min(point.size, max(norm_inf(other.offset) for other in self.trail)) if step.length < CLOSE else 1.0
        grade = self.grade(point, step.multipliers, step.length / reach if reach else 0.0)
        return grade if grade.error <= tolerance * grade.reference and self.is_feasible(point) else None

    def is_polished(self, iterate: Iterate, grade: Grade) -> bool:
        """Whether a point that passes also meets the absolute targets, the user's or else our own.

        These decide only when to stop. If the arithmetic does not allow them, the point succeeds without.
        """
        problem, options, point = self.problem, self.options, iterate.point
        if not self.is_within_goal(point) or grade.error > self.tolerance * self._level(grade):
            return False
        if options.ftol is not None:
            gain = abs(inner(point.g, iterate.step.d)) + inner(np.abs(iterate.step.multipliers), np.abs(point.excess))
            if gain > max(options.ftol * problem.scales.f, problem.value_error(point)):
                return False
        return options.gtol is None or norm_inf(problem.user_residual(point, grade.multipliers)) <= options.gtol

    def _level(self, grade: Grade) -> float:
        """A size of the objective that owes nothing to the variables' sizes, which a far origin would inflate."""
        f, unit = grade.point.f, self.problem.scales.f
        if grade.variation:
            return max(abs(f), unit)
        return max(abs(f), abs(f - self.start_f) if self.start_f < inf else 0.0, min(unit, 1e-4 * grade.reference))

    def is_within_goal(self, point: Point) -> bool:
        """Whether the violation, in the user's units, is as small as was asked."""
        if not point.v or (self.problem.scales.c is None and point.v <= self.violation_goal):
            return True
        return norm_inf(self.problem.true_excess(point)) <= self.violation_goal


def is_outdone(problem: Problem, grade: Grade, other: Point) -> bool:
    """Whether `other` is too much lower for the graded point to be an answer, with its violation counted against it."""
    point = grade.point
    share = OPTIMAL if grade.variation else 3 * ACCEPTABLE
    allowed = min(10 * grade.error, share * max(abs(point.f), problem.scales.f)) + problem.least_gain(point)
    return other.f + 10 * norm_inf(grade.multipliers) * other.v < point.f - allowed
