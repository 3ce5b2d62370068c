"""The one test for success, as docs/reference.md states it.

Every figure here is a change of a function over the variables' sizes, so their units and origins cancel.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, isfinite, sqrt

import numpy as np

from .._linalg.arrays import Array, inner, norm_1, norm_inf, pseudorandom_vector, scaled, transposed_product
from .._linalg.sparse_plus_low_rank import identity
from .._qp.problem import QP
from .._qp.solver import QPSolver
from .._scaled.feasible_moves import move_within
from .._scaled.function_scaling import ORDINARY_SLOPES
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import bounds_admitting_zero, optimality_error
from .._sqp.protocol import Iterate
from .options import Options

FEASIBLE = 1e-8  # a row's violation, relative to its change
ROUNDING = 1e-13  # in its place, for a violation that is large in the user's units
OPTIMAL = 1e-6  # the KKT error, relative to the reference
ACCEPTABLE = 1e-4  # in its place, once the run gets no further
CLOSE = 1e-3  # within this the trouble is the accuracy of the last steps, not how the problem is seen
LOOSEST = 1e-2  # in its place at most, whatever was asked and however coarse the functions' type
DROWNED = 0.1  # noise of this share of the objective's change leaves nothing to test
STIFFEST = 1e3  # curvature, relative to the objective's level, whose slopes noise may excuse
POLISHED = 1e-6  # the absolute violation and KKT error that a run works on for, if the user names none
NEARBY = 0.1  # relative to the sizes
STILL = 1e-9  # a step, relative to the sizes, that is hardly more than rounding
FLATTEST = 1e-2  # a row's change counts as no less, in units where it was about one at the start
OWN_SIZES = 10  # times the objective's value, up to which the slope's variation counts
STILL_SHARE = 1e-4  # of the variation, that counts at a point where only the rounding of x is left
MOST_MAGNIFIED = 100.0  # the factor by which a change of slope between close points is scaled up at most
OUTDOING = 10  # times a point's error, and times the price of a violation, by which another must beat it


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

    def __init__(self, problem: ScaledProblem, options: Options, start_f: float, trail: Iterable[Point]) -> None:
        self.problem, self.options, self.start_f = problem, options, start_f * problem.scales.f
        self.trail = deque(trail, maxlen=4 if problem.user.sparse else 40)
        self.steepest = max([point.gradient_norm for point in self.trail], default=0.0)
        self._probed: tuple[Array | None, float] = None, 0.0
        asked = [given for given in (options.ftol, options.gtol) if given is not None]
        self.tolerance = min(LOOSEST, max(OPTIMAL, min(asked))) if asked else OPTIMAL
        self.violation_goal = options.feastol or min([POLISHED, *asked])

    def observe(self, point: Point) -> None:
        if not self.trail or point is not self.trail[-1]:
            self.trail.append(point)
            if point.gradient_norm > self.steepest:
                self.steepest = point.gradient_norm

    # 1. The point is feasible.

    def is_feasible(self, point: Point, in_any_units: bool = False) -> bool:
        """Unless `in_any_units`, a violation that the user would call large must be no more than rounding."""
        problem, feastol = self.problem, self.options.feastol
        if not point.v and not problem.is_relaxed:
            return True
        excess = np.abs(problem.user_violation(point))
        if feastol is not None:
            return norm_inf(excess) <= feastol or self._is_within(point, excess, 0.0)
        if point.v <= FEASIBLE * FLATTEST and not problem.is_relaxed and norm_inf(excess) <= POLISHED:
            return True
        is_small = (excess <= POLISHED) | (in_any_units or problem.relaxation is not None)
        return self._is_within(point, excess, np.where(is_small, FEASIBLE, ROUNDING))

    def _is_within(self, point: Point, excess: Array, share: Array | float) -> bool:
        problem, change = self.problem, np.maximum(abs(point.J).dot(point.typical_x), FLATTEST)
        scaled = excess if problem.scales.c is None else excess * problem.scales.c
        return not np.count_nonzero(scaled > share * change + problem.constraint_errors(point))

    # 2. It meets the first-order conditions.

    def grade(self, point: Point, multipliers: Array, is_still: bool = False) -> Grade:
        """A point `is_still` if the method's step from it is hardly more than rounding."""
        problem, n = self.problem, self.problem.n
        y = multipliers[n:]
        error, slope = optimality_error(problem, point, y, bool(self.options.feastol))
        if point.gradient_error:  # huge multipliers could cancel the slope with nothing but the rows' errors
            error = max(error, 0.1 * point.gradient_error * norm_inf(y) - 1e-3 * slope)
        if error <= self.tolerance * slope:
            return Grade(point, multipliers, error, slope)
        if norm_inf(y) and (bare := optimality_error(problem, point, 0 * y)[0]) < error:
            error, multipliers = bare, np.append(np.where(multipliers[:n], -point.g, 0.0), 0 * y)
        # The steep sides of a valley say little of its floor, so they count only up to the objective's own size,
        # or to where the rounding of x alone would fail the test.
        own_size = max(1.0, problem.scales.f, OWN_SIZES * abs(point.f))
        variation = self._variation_seen(point, error / OPTIMAL)
        is_in_reach = is_still or error <= self.tolerance * own_size
        if error > self.tolerance * variation and is_in_reach and not problem.noise:
            variation = max(variation, self._variation_probed(point))
        reference = max(
            slope, OPTIMAL * point.gradient_norm, min(variation, max(own_size, STILL_SHARE * variation * is_still))
        )
        return Grade(point, multipliers, error, reference, variation if reference > slope else 0.0)

    def _variation_seen(self, point: Point, enough: float) -> float:
        """How much the objective's slope changes over a hundredth of the sizes, as the run's gradients nearby show."""
        changes = self.problem.accuracy.changes
        if self.problem.noise and changes is not None:  # gradients that close differ by their errors alone
            return NEARBY * changes.item(0) * self.problem.scales.f
        sizes, reach, most = point.typical_x, NEARBY * min(1.0, norm_inf(point.offset)), 0.0
        for other in reversed(self.trail):
            if other is not point and 0 < (distance := norm_inf((other.x - point.x) / sizes)) <= NEARBY:
                # From a closer point the change is scaled up, but only so far that a kink cannot pass for curvature.
                most = max(
                    most, 0.1 * norm_inf((other.g - point.g) * sizes) * min(MOST_MAGNIFIED, max(1.0, reach / distance))
                )
                if most >= enough:
                    break
        return most

    def _variation_probed(self, point: Point) -> float:
        """The same from one value a little way off, which serves for as long as the run stays close."""
        problem, (centre, variation) = self.problem, self._probed
        if centre is None or norm_inf((centre - point.x) / point.typical_x) > NEARBY:
            reach = 0.5 * NEARBY * (min(1.0, max(norm_inf(other.offset) for other in self.trail)) or 1.0)
            d = move_within(problem, point, reach * point.typical_x * pseudorandom_vector(problem.n, 1))
            bend = abs(
                problem.evaluate(point.x + d).f - point.f - inner(point.g, d)
            ) - problem.least_significant_decrease(point)
            variation = 0.4 * bend / norm_1(d / point.typical_x) if 0 < bend < inf else 0.0
            self._probed = point.x, variation
        return variation

    def regrade(self, point: Point, known: Array | None, solver: QPSolver) -> Grade | None:
        """The grade of a point at which the method halted, by its multipliers or by least-squares ones."""
        if not isfinite(point.f) or not self.is_feasible(point):
            return None
        n, sizes = self.problem.n, point.typical_x
        units = np.append(sizes, np.ones(self.problem.m))  # of the variables' sizes, in which the error is measured
        (lower, upper), H = (
            bounds_admitting_zero(point),
            identity(n, norm_inf(point.g * sizes) or 1.0, self.problem.user.sparse),
        )
        step = solver.solve(QP(H, point.g * sizes, scaled(point.J, None, sizes), lower / units, upper / units), known)
        candidates = [each for each in (known, None if step is None else step.multipliers / units) if each is not None]
        best = min(candidates or [np.zeros(point.lower.size)], key=lambda each: self.grade(point, each).error)
        return self.grade(point, best, is_still=True)

    def passes(self, grade: Grade) -> bool:
        return grade.error <= self.tolerance * grade.reference and self._is_meaningful(grade)

    def last_resort(self, grade: Grade) -> float:
        """The tolerance for a run that can get no further: ACCEPTABLE, or what errors leave of a slope."""
        reference = grade.reference or inf
        if noise := self.noise(grade):  # a slope this small has no more than the noise to gain
            return max(
                self.tolerance,
                ACCEPTABLE,
                sqrt(2 * noise * self._change(grade)) / reference,
            )
        return max(self.tolerance, min(LOOSEST, max(ACCEPTABLE, 3 * grade.point.gradient_error / reference)))

    def is_acceptable(self, grade: Grade) -> bool:
        return grade.ratio <= self.last_resort(grade) and self._is_meaningful(grade)

    def _is_meaningful(self, grade: Grade) -> bool:
        """Sizes that are far too large would excuse an error as large as the objective, and so would heavy noise."""
        noise = self.noise(grade)
        level = max(self.level(grade), abs(self.start_f) if self.start_f < inf else 0.0, noise / DROWNED)
        return grade.error <= LOOSEST * level + sqrt(noise * level * STIFFEST) and not self.is_drowned(grade)

    def noise(self, grade: Grade) -> float:
        """The measured error of the objective, with what those of the active rows are worth."""
        problem = self.problem
        if problem.constraint_noise is None or not problem.m:
            return problem.noise
        return problem.noise + inner(np.abs(grade.multipliers[problem.n :]), problem.constraint_noise)

    def _change(self, grade: Grade) -> float:
        changes = self.problem.accuracy.changes
        return max(grade.reference, 0.0 if changes is None else changes.item(0) * self.problem.scales.f)

    def is_drowned(self, grade: Grade) -> bool:
        noise = self.noise(grade)
        if not noise:
            return False
        problem, point = self.problem, grade.point
        assert problem.constraint_noise is not None and problem.accuracy.changes is not None
        # A row's slopes may cancel along the line on which it was measured, so they count too, less their own errors.
        slopes = scaled(point.J, None, point.typical_x)
        shown = np.sqrt((slopes * slopes).sum(axis=1)) - sqrt(problem.n) * problem.constraint_noise
        changes = np.maximum(problem.accuracy.changes[1:] * problem.value_scales()[1:], shown)
        is_blind = (problem.constraint_noise > 0.5 * DROWNED * changes) & (grade.multipliers[problem.n :] != 0)
        return noise > DROWNED * self._change(grade) or bool(is_blind.any())

    # Which iterates are worth a grade, and when one that passes is accurate enough to stop at.

    def screen(self, iterate: Iterate, tolerance: float) -> Grade | None:
        """The grade of an iterate that is within `tolerance`; None, and usually at little cost, for any other."""
        point, step, n = iterate.point, iterate.step, self.problem.n
        if not iterate.may_stop or (
            point.v > POLISHED * self.problem.m * point.typical_norm and not self.options.feastol
        ):
            return None
        # A reference is rarely above the steepest slope so far, and an ordinary run waits for a polished point.
        slope, is_still = (
            max(self.steepest, 1.0, min(abs(point.f), ORDINARY_SLOPES[1])),
            step.norm <= STILL * point.typical_norm,
        )
        if tolerance <= self.tolerance:
            slope = min(slope, point.gradient_norm + self.problem.scales.f + abs(point.f))
        if not is_still and (bound := tolerance * slope * point.typical_norm):
            if abs(inner(point.g, step.d)) > n * bound * step.norm + bound:
                return None
            residual = point.g + step.multipliers[:n] if self.problem.user.has_bounds else point.g
            if norm_inf(residual + transposed_product(point.J, step.y) if step.multiplier_norm else residual) > bound:
                return None
        if not isfinite(point.f):
            return None
        is_still = is_still and step.norm <= STILL * max(norm_inf(other.offset) for other in self.trail)
        grade = self.grade(point, step.multipliers, is_still)
        return grade if grade.error <= tolerance * grade.reference and self.is_feasible(point) else None

    def is_polished(self, iterate: Iterate, grade: Grade) -> bool:
        """Whether a point that passes also meets the absolute targets, the user's or else our own.

        These decide only when to stop. If the arithmetic does not allow them, the point succeeds without.
        """
        problem, options, point = self.problem, self.options, iterate.point
        if not self.is_within_goal(point) or grade.error > self.tolerance * self.level(grade):
            return False
        if options.ftol is not None:
            gain = abs(inner(point.g, iterate.step.d)) + inner(
                np.abs(iterate.step.multipliers), np.abs(point.signed_violation)
            )
            if gain > max(options.ftol * problem.scales.f, problem.value_error(point)):
                return False
        return options.gtol is None or norm_inf(problem.user_residual(point, grade.multipliers)) <= options.gtol

    def level(self, grade: Grade) -> float:
        """A size of the objective that owes nothing to the variables' sizes, which a far origin would inflate."""
        f, unit = grade.point.f, self.problem.scales.f
        if grade.variation:
            return max(abs(f), unit)
        return max(abs(f), abs(f - self.start_f) if self.start_f < inf else 0.0, min(unit, 1e-4 * grade.reference))

    def is_within_goal(self, point: Point) -> bool:
        """Whether the violation, in the user's units, is as small as was asked."""
        if not point.v or (self.problem.scales.c is None and point.v <= self.violation_goal):
            return True
        return norm_inf(self.problem.user_violation(point)) <= self.violation_goal


def is_outdone(problem: ScaledProblem, grade: Grade, other: Point) -> bool:
    """Whether `other` is too much lower for the graded point to be an answer, with its violation counted against it."""
    point = grade.point
    share = OPTIMAL if grade.variation else 3 * ACCEPTABLE
    allowed = min(
        OUTDOING * grade.error, share * max(abs(point.f), problem.scales.f)
    ) + problem.least_significant_decrease(point)
    return other.f + OUTDOING * norm_inf(grade.multipliers) * other.v < point.f - allowed
