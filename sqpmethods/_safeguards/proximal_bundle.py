"""A proximal bundle method (Kiwiel), which finishes a run that has stalled at a kink (a nonsmooth point).

Every sampled point adds a cutting plane to the objective and to each nonlinear inequality. The point is stationary
when the aggregate subgradient, a convex combination of the gradients of nearby planes, vanishes.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Sequence
from math import inf

import numpy as np

from .._core.keep_feasible import locate_keeping_feasible
from .._core.linalg.arrays import Array, dense, norm_1, norm_inf, pseudorandom_vector
from .._core.method import AggregateSubgradient, ExitReason, Iterate, MethodExit, MethodState
from .._core.point import Point
from .._core.qp.problem import QP, Step
from .._large.qp.solver import LargeQPSolver
from .problem import GuardedProblem

MAX_BUNDLE_VARIABLES = 200  # The most variables for the bundle method, whose subproblem is dense.
MAX_BUNDLE_STEP = 3e-3  # Differences with longer steps, relative to the typical x, smooth the kinks over.
MAX_BUNDLE_VIOLATION = 1e-2  # The largest scaled violation from which the bundle method starts.
INTERIOR_MARGIN = 3e-6  # Steps aim this far inside an inequality, relative to its change, since its planes are inexact.
LOCALITY_WEIGHT = 1e-2  # The linearisation error of a cutting plane from distance r counts as at least this * r**2.
# Trial points tend to lie on kinks, so gradients are differenced this many steps away, or further if that fails.
SAMPLE_OFFSETS = (10.0, 30.0, 100.0)
MAX_SAMPLE_OFFSET = 1e-2  # The same at most, relative to the typical x.
MAX_SUBGRADIENT_ERROR = 1e-3  # Differences with a larger relative error have crossed a kink.
FIRST_PLANES_RADIUS = 0.1  # Earlier iterates within this distance, relative to the typical x, give the first planes.
SERIOUS_STEP_SHARE = 0.1  # The share of the predicted decrease that a step must achieve to move the centre.
MAX_SUBGRADIENT_RATIO = 1e3  # The stationarity error is relative to |f|, but to no less than the subgradients / this.
VANISHED_SHARE = 1e-8  # Below this share of the subgradients, |f| is zero and so no measure of anything.


def can_use_bundle(problem: GuardedProblem, point: Point) -> bool:
    is_smooth_enough = not point.difference_step or problem.accuracy.relative_noise <= MAX_BUNDLE_STEP**2
    return problem.n <= MAX_BUNDLE_VARIABLES and point.v <= MAX_BUNDLE_VIOLATION and is_smooth_enough


def proximal_bundle(
    recent: Sequence[Point],
    tolerance: float,
    ftol: float,
    problem: GuardedProblem,
    solver: LargeQPSolver,
    point: Point,
    _: MethodState,
) -> Generator[Iterate, None, MethodExit]:
    """Yields each better point, and exits at the last with a measure of how nearly stationary it is.

    It aims for a tenth of `tolerance`, and accepts `tolerance` once the objective has stagnated. Changes below
    `ftol`, the scaled absolute accuracy that the user asked for, always count as stagnation.
    """
    bundle = Bundle(problem, solver, point, recent)
    aggregate, null_steps = AggregateSubgradient(inf, None), 0
    values = deque([inf], maxlen=problem.n // 2 + 10)  # of the objective, over the last few planes
    for count in range(1, 300 + 60 * problem.n):
        if not bundle.samples or (solved := bundle.solve()) is None:
            break
        qp, step = solved
        d, multipliers, weights = bundle.unpack(step)
        if (error := bundle.error(qp, step, weights)) < aggregate.error:
            aggregate = AggregateSubgradient(error, multipliers)
        values.append(bundle.centre.f)
        has_stagnated = abs(values[0] - values[-1]) <= max(0.1 * tolerance * bundle.error_scale, ftol)
        if aggregate.error <= (tolerance if has_stagnated else 0.1 * tolerance) or null_steps > 50 + 3 * problem.n:
            break
        null_steps += 1
        if bundle.try_step(step, d, multipliers, count, is_early=null_steps <= 2):
            aggregate, null_steps = AggregateSubgradient(inf, None), 0
            yield Iterate(bundle.centre, Step(d, multipliers), None)
    return MethodExit(bundle.centre, ExitReason.BUNDLE_CONVERGED, aggregate=aggregate)


class Bundle:
    """The cutting planes around `centre`, which is the best point so far."""

    def __init__(self, problem: GuardedProblem, solver: LargeQPSolver, centre: Point, recent: Sequence[Point]) -> None:
        self.problem, self.solver, self.centre, n = problem, solver, centre, problem.n
        self.has_planes = problem.user.is_nonlinear() & ~problem.equal[n:]  # the others are only linearised
        self.value_errors = np.append(problem.value_error(centre), problem.constraint_errors(centre)[self.has_planes])
        self.samples = [other for other in recent if other.f < inf and self._is_near(other) and self._is_valid(other)]
        # At a slight kink in a curved function, the change of the gradient nearby stands in for the gradient.
        self.min_gradient_norm = 0.01 * max((norm_inf(other.g - centre.g) for other in self.samples), default=0.0)
        gradient_norm = max(centre.gradient_norm, 10 * self.min_gradient_norm) or 1.0
        self.proximal_weight = 10 * gradient_norm / centre.typical_norm
        self.penalty = self.error_scale = 0.0
        changes, widths = abs(centre.J).dot(centre.typical_x), (centre.upper - centre.lower)[n:]
        margins = np.minimum(INTERIOR_MARGIN * changes, 0.25 * widths)
        self.margins = np.where(self.has_planes, margins, 0.0)
        self.sample(centre, 0)

    def _is_near(self, other: Point) -> bool:
        distance = norm_inf((other.x - self.centre.x) / self.centre.typical_x)
        return other.difference_step < distance <= FIRST_PLANES_RADIUS

    def violation(self, point: Point) -> float:
        """The 1-norm of the violation, with the inequalities tightened by their margins."""
        n = self.problem.n
        return norm_1(np.clip(0.0, point.lower[n:] + self.margins, point.upper[n:] - self.margins))

    def solve(self) -> tuple[QP, Step] | None:
        step = self.solver.solve(qp := self.subproblem())
        return None if step is None else (qp, step)

    def error(self, qp: QP, step: Step, weights: Array) -> float:
        """The aggregate subgradient and its linearisation error, relative to min(the planes' gradients, |f|)."""
        centre = self.centre
        if centre.v > 1e-9 + 2 * self.problem.violation_noise:
            return inf
        used = [each for each, weight in zip(self.samples, weights, strict=True) if weight]
        gradient_norm = max(min(norm_inf(each.g * centre.typical_x) for each in used), self.min_gradient_norm) or 1.0
        self.error_scale = min(gradient_norm, max(abs(centre.f), gradient_norm / MAX_SUBGRADIENT_RATIO))
        if abs(centre.f) < VANISHED_SHARE * gradient_norm:
            self.error_scale = gradient_norm
        return _aggregate_error(qp, step, centre, gradient_norm) / self.error_scale

    def _planes(self, point: Point) -> tuple[Array, Array]:
        """The values and the gradients of the objective and of the constraints that have planes."""
        return np.append(point.f, point.c[self.has_planes]), np.vstack([point.g, dense(point.J)[self.has_planes]])

    def _is_valid(self, sample: Point) -> bool:
        """Whether differenced gradients predict one more value. Differences across a kink give no subgradient."""
        if not sample.difference_step:
            return True
        d = sample.difference_step * sample.typical_x * (0.6 + 0.3 * pseudorandom_vector(self.problem.n, 0))
        near, (values, normals) = self.problem.evaluate(sample.x + d), self._planes(sample)
        misses = np.append(near.f, near.c[self.has_planes]) - values - normals.dot(near.x - sample.x)
        allowed = MAX_SUBGRADIENT_ERROR * np.abs(normals * d).max(axis=1) + (2 + d.size) * self.value_errors
        return not np.any(np.abs(misses) > allowed)

    def try_step(self, step: Step, d: Array, multipliers: Array, count: int, is_early: bool) -> bool:
        """Adds a plane at the step's end. True for a serious step, which moves the centre there."""
        problem, centre = self.problem, self.centre
        self.penalty = max(0.9 * self.penalty, 2 * norm_inf(multipliers[problem.n :]), 1e-8 * centre.gradient_norm)
        predicted = self.penalty * self.violation(centre) - float(step.d[-1])
        trial = problem.complete(locate_keeping_feasible(problem, self.solver, centre, d))
        decrease = centre.f - trial.f + self.penalty * (self.violation(centre) - self.violation(trial))
        self.drop_a_plane(step)
        is_sampled = trial.v < inf and self.sample(trial, count)
        if not (is_sampled and decrease > SERIOUS_STEP_SHARE * predicted > 0 and trial.f < inf):
            self.proximal_weight *= 1.02 if is_sampled else 4.0
            return False
        if trial.J is None:  # on a kink, the gradients of a nearby point serve as subgradients
            neighbour = self.samples[-1]
            trial.set_derivatives(neighbour.g, neighbour.J, neighbour.difference_step, neighbour.gradient_error)
        if is_early and decrease > 0.6 * predicted:
            self.proximal_weight *= 0.5
        self.centre = trial
        return True

    def sample(self, point: Point, count: int) -> bool:
        """Adds the planes of `point`, or with differences, of a point just beside it."""
        problem, step = self.problem, self.centre.difference_step
        for k, offset in enumerate(SAMPLE_OFFSETS):
            direction = pseudorandom_vector(problem.n, count + k)
            move = min(offset * step, MAX_SAMPLE_OFFSET) * point.typical_x * (direction + np.sign(direction))
            if (sample := self._with_derivatives(problem.evaluate(point.x + move))) is None:
                break
            if self._is_valid(sample):
                self.samples.append(sample)
                return True
        return False

    def _with_derivatives(self, point: Point) -> Point | None:
        problem = self.problem
        if not (point.f < inf and problem.differentiate(point)):
            if problem.keep_feasible is None or (problem.may_call_objective(point) and not point.f < inf):
                return None
            # Outside `keep_feasible` the constraints' planes are still needed. The objective repeats the centre's.
            point, centre = problem.locate(point.x), self.centre
            if not (point.v < inf and problem.differentiate(point, objective=False)):
                return None
            point.f = centre.f + float(centre.g.dot(point.x - centre.x))
            point.set_derivatives(centre.g, point.J)
        return point

    def subproblem(self) -> QP:
        """In (d, t): minimise t + proximal_weight |d|**2 / 2, with t above the objective's planes."""
        centre, n, has_planes = self.centre, self.problem.n, self.has_planes
        blocks = [dense(centre.J)[~has_planes]]
        lower, upper = [centre.lower[n:][~has_planes]], [centre.upper[n:][~has_planes]]
        for sample in self.samples:
            to_centre = centre.x - sample.x
            values, normals = self._planes(sample)
            errors = np.abs(np.append(centre.f, centre.c[has_planes]) - values - normals @ to_centre)
            changes = np.abs(normals) @ centre.typical_x
            errors -= 2 * self.value_errors
            errors = np.maximum(errors, LOCALITY_WEIGHT * changes * norm_inf(to_centre / centre.typical_x) ** 2)
            # The second term keeps the step feasible in spite of rounding.
            errors[1:] -= self.margins[has_planes] + 1e-10 * changes[1:]
            blocks.append(normals)
            lower.append(np.append(-inf, centre.lower[n:][has_planes]) - errors)
            upper.append(np.append(0.0, centre.upper[n:][has_planes]) + errors)
        J = np.hstack([np.vstack(blocks), np.zeros((sum(map(len, blocks)), 1))])
        J[len(blocks[0]) :: len(blocks[1]), -1] = -1.0
        gradient_norm = max(sample.gradient_norm for sample in self.samples) or 1.0
        proximal_diagonal = self.proximal_weight * (centre.typical_norm / centre.typical_x) ** 2
        H = np.diag(np.append(proximal_diagonal, 1e-3 * self.proximal_weight / gradient_norm**2))
        all_lower = np.concatenate([centre.lower[:n], [-inf], *lower])
        all_upper = np.concatenate([centre.upper[:n], [inf], *upper])
        return QP(H, np.append(np.zeros(n), 1.0), J, all_lower, all_upper)

    def _multipliers_by_sample(self, step: Step) -> Array:
        return step.y[np.count_nonzero(~self.has_planes) :].reshape(len(self.samples), -1)

    def unpack(self, step: Step) -> tuple[Array, Array, Array]:
        """The step in x, the multipliers with each constraint's planes summed, and the objective planes' weights."""
        n, has_planes, planes = self.problem.n, self.has_planes, self._multipliers_by_sample(step)
        y = np.zeros(self.problem.m)
        y[~has_planes], y[has_planes] = step.y[: np.count_nonzero(~has_planes)], planes[:, 1:].sum(axis=0)
        weights = planes[:, 0] if planes[:, 0].any() else np.ones(len(planes))
        return step.d[:n], np.append(step.multipliers[:n], y), weights

    def drop_a_plane(self, step: Step) -> None:
        """Drops the planes of the oldest inactive sample, once the bundle is full."""
        unused = np.flatnonzero(~self._multipliers_by_sample(step).any(axis=1))
        if len(self.samples) > 10 + 4 * self.problem.n and unused.size:
            del self.samples[unused[0]]


def _aggregate_error(qp: QP, step: Step, centre: Point, gradient_norm: float) -> float:
    """The larger of the aggregate subgradient's norm and a multiple of its linearisation error.

    It is inf if the multipliers are huge, since nearly dependent constraints can then cancel any gradient.
    """
    n, y, multipliers = centre.x.size, step.y, step.multipliers
    largest_term = norm_inf(np.abs(y).dot(np.abs(qp.J[:, :n])) * centre.typical_x)
    total_weight = -y.dot(qp.J[:, n])  # of the objective's planes; one for a convex combination
    if largest_term > 100 * gradient_norm or total_weight < 0.9:
        return inf
    gaps = np.where(multipliers > 0, qp.upper, np.where(multipliers < 0, qp.lower, 0.0))
    subgradient = y.dot(qp.J[:, :n]) + multipliers[:n]
    return max(norm_inf(subgradient * centre.typical_x), 3 * multipliers.dot(gaps))
