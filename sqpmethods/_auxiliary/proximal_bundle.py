"""Finishes a run that has come to rest on a kink, as of abs or max, with the gradients of nearby points together.

This is a proximal bundle method (Kiwiel). Every sampled point adds a plane to the objective and to each nonlinear
inequality. The point is stationary when some mixture of planes from close by balances.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Sequence
from math import inf

import numpy as np

from .._linalg.arrays import EPS, Array, dense, norm_1, norm_inf, pseudorandom_vector
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.projection import locate_keeping_feasible
from .._sqp.protocol import AggregateSubgradient, ExitReason, Iterate, MethodExit, MethodState

MOST_VARIABLES = 200
ROUGHEST = 1e-11  # error, relative to a function's change, beyond which differences smooth the kinks over
MARGIN = 3e-6  # relative to its change, by which steps aim inside a row: near a kink, planes are only so exact
FARTHEST = 1e-2  # violation from which the planes can still find their way
TOLERANCE = 1e-4  # of the mixed gradient, relative to the gradients that it mixes or to the objective's own size
LAST_RESORT = 1e-3  # in its place, once new planes find no better point
LOCALITY = 1e-2  # a plane from distance r is lowered by at least this times r², so that far ones prove nothing
OFFSET = 100  # differences are taken this many steps away from a trial point, which tends to lie on a kink
NEARBY = 0.1  # relative to the sizes: the run's earlier gradients within this distance are the first planes


def proximal_bundle(
    trail: Sequence[Point], variation: float, problem: ScaledProblem, solver: QPSolver, point: Point, _: MethodState
) -> Generator[Iterate, None, MethodExit]:
    """Yields each better point, and halts at the last with a measure of how nearly stationary it is.

    `variation` is that of the slope nearby. It stands in for the slope at a slight kink in a curved function.
    """
    bundle = Bundle(problem, solver, point, trail, variation)
    aggregate, refusals = AggregateSubgradient(inf, LAST_RESORT, None), 0
    levels = deque([inf], maxlen=problem.n // 2 + 10)  # of the objective, over the last few planes
    for count in range(1, 300 + 60 * problem.n):
        if not bundle.samples or (solved := bundle.solve()) is None:
            break
        qp, step = solved
        d, multipliers, weights = bundle.unpack(step)
        if (error := bundle.error(qp, step, weights)) < aggregate.error:
            aggregate = AggregateSubgradient(error, TOLERANCE if error <= TOLERANCE else LAST_RESORT, multipliers)
        levels.append(bundle.centre.f)
        has_settled = abs(levels[0] - levels[-1]) <= TOLERANCE * bundle.reference
        if aggregate.error <= (LAST_RESORT if has_settled else TOLERANCE) or refusals > 50 + 3 * problem.n:
            break
        refusals += 1
        if bundle.try_step(step, d, multipliers, count, is_first_try=refusals <= 2):
            aggregate, refusals = AggregateSubgradient(inf, LAST_RESORT, None), 0
            yield Iterate(bundle.centre, Step(d, multipliers), None)
    return MethodExit(bundle.centre, ExitReason.BUNDLE_CONVERGED, aggregate=aggregate)


class Bundle:
    """The planes around `centre`, which is the best point so far."""

    def __init__(
        self, problem: ScaledProblem, solver: QPSolver, centre: Point, trail: Sequence[Point], variation: float
    ) -> None:
        self.problem, self.solver, self.centre = problem, solver, centre
        inequalities = (~problem.equal)[problem.n :]
        self.cut = problem.user.is_nonlinear() & inequalities  # the rows that get a plane from every sample
        self.stiffness, self.penalty = 10 * (max(centre.gradient_norm, variation) or 1.0) / centre.typical_norm, 0.0
        self.offset = OFFSET * problem.accuracy.step(EPS) * bool(centre.difference_step)
        self.samples = [
            other
            for other in trail
            if OFFSET * other.difference_step < norm_inf((other.x - centre.x) / centre.typical_x) <= NEARBY
            and other.f < inf
        ]
        self.margins = self.cut * np.minimum(
            MARGIN * abs(centre.J).dot(centre.typical_x), 0.25 * (centre.upper - centre.lower)[problem.n :]
        )
        self.least_slope, self.reference = 0.1 * variation, 0.0
        self.spoilt: Point | None = None
        self.sample(centre, 0)

    def violation(self, point: Point) -> float:
        n = self.problem.n
        return norm_1(np.clip(0.0, point.lower[n:] + self.margins, point.upper[n:] - self.margins))

    def solve(self) -> tuple[QP, Step] | None:
        step = self.solver.solve(qp := self.subproblem())
        return None if step is None else (qp, step)

    def error(self, qp: QP, step: Step, weights: Array) -> float:
        """Steep planes say little of a flat valley between them, so they count only up to the objective's own size."""
        centre = self.centre
        if centre.v > 1e-9:
            return inf
        slope = (
            min(norm_inf(each.g * centre.typical_x) for each, w in zip(self.samples, weights, strict=True) if w) or 1.0
        )
        slope = max(slope, self.least_slope)
        self.reference = min(slope, max(abs(centre.f), LAST_RESORT * slope))
        error = _mixed_error(qp, step, centre, slope)
        if error <= LAST_RESORT * self.reference and self.offset:
            slips = weights * [self.slip(each) if w else 0.0 for each, w in zip(self.samples, weights, strict=True)]
            error += norm_inf(slips)
            self.spoilt = self.samples[slips.argmax()] if norm_inf(slips) > TOLERANCE * self.reference else None
        return error / self.reference

    def slip(self, sample: Point) -> float:
        """The error of a differenced slope, as one more value shows it. Steps across a kink give a false plane."""
        d = sample.difference_step * sample.typical_x * (0.6 + 0.3 * pseudorandom_vector(self.problem.n, 0))
        near = self.problem.evaluate(sample.x + d)
        miss = abs(near.f - sample.f - sample.g.dot(near.x - sample.x)) - 4 * self.problem.value_error(sample)
        return miss / sample.difference_step if miss > 0 else 0.0

    def try_step(self, step: Step, d: Array, multipliers: Array, count: int, is_first_try: bool) -> bool:
        """Takes a plane at the step's end, and moves the centre there if it is better."""
        problem, centre = self.problem, self.centre
        self.penalty = max(0.9 * self.penalty, 2 * norm_inf(multipliers[problem.n :]), 1e-8)
        predicted = self.penalty * self.violation(centre) - float(step.d[-1])
        trial = problem.complete(locate_keeping_feasible(problem, self.solver, centre, d))
        gain = centre.f - trial.f + self.penalty * (self.violation(centre) - self.violation(trial))
        self.forget(step)
        is_sampled = trial.v < inf and self.sample(trial, count)
        if not (is_sampled and gain > 0.1 * predicted > 0 and trial.f < inf):
            self.stiffness *= 1.02 if is_sampled else 4.0
            return False
        if trial.J is None:  # the derivatives from just beside it are as good as any on a kink
            beside = self.samples[-1]
            trial.set_derivatives(beside.g, beside.J, beside.difference_step, beside.gradient_error)
        self.stiffness *= 0.5 if gain > 0.6 * predicted and is_first_try else 1.0
        self.centre = trial
        return True

    def sample(self, point: Point, count: int) -> bool:
        problem = self.problem
        if self.offset:
            wobble = pseudorandom_vector(problem.n, count)
            point = problem.evaluate(point.x + self.offset * point.typical_x * (wobble + np.sign(wobble)))
        if not (point.f < inf and problem.differentiate(point)):
            # Beyond a kept row the objective may not be asked, but the rows' planes are still needed.
            if problem.keep_feasible is None or (problem.may_call_objective(point) and not point.f < inf):
                return False
            point, known = problem.locate(point.x), self.centre
            if not (point.v < inf and problem.differentiate(point, objective=False)):
                return False
            point.f = known.f + float(known.g.dot(point.x - known.x))
            point.set_derivatives(known.g, point.J)
        self.samples.append(point)
        return True

    def subproblem(self) -> QP:
        """In (d, t): minimise t + stiffness |d|² / 2, with t above the objective's planes and d within the rows'."""
        centre, n, cut = self.centre, self.problem.n, self.cut
        rows, lower, upper = [dense(centre.J)[~cut]], [centre.lower[n:][~cut]], [centre.upper[n:][~cut]]
        for sample in self.samples:
            back = centre.x - sample.x
            normals = np.vstack([sample.g, dense(sample.J)[cut]])
            misses = np.abs(np.append(centre.f - sample.f, (centre.c - sample.c)[cut]) - normals @ back)
            lengths = np.abs(normals) @ centre.typical_x
            misses = np.maximum(misses, LOCALITY * lengths * norm_inf(back / centre.typical_x) ** 2)
            misses[1:] -= self.margins[cut] + 1e-10 * lengths[1:]  # the last, so that rounding leaves the step inside
            rows.append(normals)
            lower.append(np.append(-inf, centre.lower[n:][cut]) - misses)
            upper.append(np.append(0.0, centre.upper[n:][cut]) + misses)
        J = np.hstack([np.vstack(rows), np.zeros((sum(map(len, rows)), 1))])
        J[len(rows[0]) :: len(rows[1]), -1] = -1.0
        slope = max(sample.gradient_norm for sample in self.samples) or 1.0
        H = np.diag(np.append(np.full(n, self.stiffness), 1e-3 * self.stiffness / slope**2))
        least = np.concatenate([centre.lower[:n], [-inf], *lower])
        return QP(H, np.append(np.zeros(n), 1.0), J, least, np.concatenate([centre.upper[:n], [inf], *upper]))

    def _by_sample(self, step: Step) -> Array:
        return step.y[np.count_nonzero(~self.cut) :].reshape(len(self.samples), -1)

    def unpack(self, step: Step) -> tuple[Array, Array, Array]:
        """The step in x, the multipliers with each row's planes summed, and the weights of the objective's planes."""
        n, planes = self.problem.n, self._by_sample(step)
        y = np.zeros(self.problem.m)
        y[~self.cut], y[self.cut] = step.y[: np.count_nonzero(~self.cut)], planes[:, 1:].sum(axis=0)
        weights = planes[:, 0] if planes[:, 0].any() else np.ones(len(planes))
        return step.d[:n], np.append(step.multipliers[:n], y), weights

    def forget(self, step: Step) -> None:
        """Drops a sample that has proved false or, once there are plenty, the oldest that the step did not use."""
        unused = np.flatnonzero(~self._by_sample(step).any(axis=1))
        if self.spoilt in self.samples:
            self.samples.remove(self.spoilt)
        elif len(self.samples) > 10 + 4 * self.problem.n and unused.size:
            del self.samples[unused[0]]


def _mixed_error(qp: QP, step: Step, centre: Point, slope: float) -> float:
    """What is left of the mixed planes' slope, and how far they lie below the centre.

    Smooth rows that are nearly dependent can balance anything with huge multipliers, and then prove nothing.
    """
    n, y, multipliers = centre.x.size, step.y, step.multipliers
    if norm_inf(np.abs(y).dot(np.abs(qp.J[:, :n])) * centre.typical_x) > 100 * slope or y.dot(qp.J[:, n]) > -0.9:
        return inf
    gap = multipliers.dot(np.where(multipliers > 0, qp.upper, np.where(multipliers < 0, qp.lower, 0.0)))
    return max(norm_inf((y.dot(qp.J[:, :n]) + multipliers[:n]) * centre.typical_x), 3 * gap)
