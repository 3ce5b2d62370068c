"""Finishes a run that has come to rest on a kink, as of abs or max, with the gradients of nearby points together.

This is a proximal bundle method (Kiwiel). Every sampled point adds a plane to the objective and to each nonlinear
inequality. The point is stationary when some mixture of planes from close by balances.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

import numpy as np

from .._arrays import Array, generic_vector, norm_inf
from .._problem.point import Point
from .._problem.problem import Problem
from .._subproblems.qp import QP, Step
from .._subproblems.solver import QPSolver
from .kept_rows import locate_inside

MOST_VARIABLES = 200
TOLERANCE = 1e-5  # of the mixed gradient, relative to the gradients that it mixes
DIFFERENCED = 1e-3  # in its place, once planes from differences find no better point
LOCALITY = 1e-2  # a plane from distance r is lowered by at least this times r², so that far ones prove nothing
OFFSET = 2e-7  # differences are taken this far from a trial point, which tends to lie on a kink


class Bundle:
    def __init__(self, problem: Problem, solver: QPSolver, centre: Point) -> None:
        self.problem, self.solver, self.centre = problem, solver, centre
        inequalities = (~problem.model.equal)[problem.n :]
        self.cut = problem.model.is_nonlinear() & inequalities  # the rows that get a plane from every sample
        self.samples: list[Point] = []
        self.stiffness = 10 * (centre.slope or 1.0) / centre.size
        self.penalty, self.error = 0.0, inf
        self.multipliers: Array | None = None
        self.last_resort = DIFFERENCED if problem.differences.real else 10 * TOLERANCE

    def descend(self) -> Iterator[tuple[Point, Array]]:
        """Yields each better point with its multipliers. `error` tells how nearly stationary the last one is."""
        problem, refusals = self.problem, 0
        self.sample(self.centre, 0)
        for count in range(1, 300 + 60 * problem.n):
            if not self.samples or (step := self.solver.solve(qp := self.subproblem())) is None:
                return
            d, multipliers, mixture = self.unpack(step)
            centre = self.centre
            self.penalty = max(0.9 * self.penalty, 2 * norm_inf(multipliers[problem.n :]), 1e-8)
            predicted = self.penalty * centre.v - float(step.d[-1])
            slope = min(norm_inf(s.g * centre.sizes) for s, w in zip(self.samples, mixture, strict=True) if w)
            if centre.v <= 1e-9 and (error := _mixed_error(qp, step, centre, slope or 1.0)) < self.error:
                self.error, self.multipliers = error, multipliers
            if self.error <= TOLERANCE or (refusals > 10 + problem.n and self.error <= self.last_resort):
                return
            trial = problem.complete(locate_inside(problem, self.solver, centre, d))
            gain = centre.f - trial.f + self.penalty * (centre.v - trial.v)
            self.forget(step)
            sampled = trial.v < inf and self.sample(trial, count)
            if sampled and gain > 0.1 * predicted > 0 and problem.differentiate(trial):
                self.stiffness *= 0.5 if gain > 0.6 * predicted and refusals < 2 else 1.0
                self.centre, self.error, refusals = trial, inf, 0
                yield trial, multipliers
            else:
                refusals += 1
                self.stiffness *= 1.05 if sampled else 4.0
                if refusals > 50 + 10 * problem.n:
                    return

    def sample(self, point: Point, count: int) -> bool:
        problem = self.problem
        if problem.differences.real:
            wobble = generic_vector(problem.n, count)
            point = problem.evaluate(point.x + OFFSET * point.sizes * (wobble + np.sign(wobble)))
        if not (point.f < inf and problem.differentiate(point)):
            # Beyond a kept row the objective may not be asked, but the rows' planes are still needed.
            if problem.kept is None or (problem.admits(point) and not point.f < inf):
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
        rows, lower, upper = [centre.J[~cut]], [centre.lower[n:][~cut]], [centre.upper[n:][~cut]]
        for sample in self.samples:
            back = centre.x - sample.x
            normals = np.vstack([sample.g, sample.J[cut]])
            misses = np.abs(np.append(centre.f - sample.f, (centre.c - sample.c)[cut]) - normals @ back)
            lengths = np.abs(normals) @ centre.sizes
            misses = np.maximum(misses, LOCALITY * lengths * norm_inf(back / centre.sizes) ** 2)
            misses[1:] -= 1e-10 * lengths[1:]  # so that rounding leaves the step inside
            rows.append(normals)
            lower.append(np.append(-inf, centre.lower[n:][cut]) - misses)
            upper.append(np.append(0.0, centre.upper[n:][cut]) + misses)
        J = np.hstack([np.vstack(rows), np.zeros((sum(map(len, rows)), 1))])
        J[len(rows[0]) :: len(rows[1]), -1] = -1.0
        slope = max(sample.slope for sample in self.samples) or 1.0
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
        """Drops the oldest sample that the step did not use, once there are plenty."""
        unused = np.flatnonzero(~self._by_sample(step).any(axis=1))
        if len(self.samples) > 10 + 4 * self.problem.n and unused.size:
            del self.samples[unused[0]]


def _mixed_error(qp: QP, step: Step, centre: Point, slope: float) -> float:
    """What is left of the mixed planes' slope, and how far they lie below the centre, relative to `slope`.

    Smooth rows that are nearly dependent can balance anything with huge multipliers, and then prove nothing.
    """
    n, y, multipliers = centre.x.size, step.y, step.multipliers
    if norm_inf(np.abs(y).dot(np.abs(qp.J[:, :n])) * centre.sizes) > 100 * slope or y.dot(qp.J[:, n]) > -0.9:
        return inf
    gap = multipliers.dot(np.where(multipliers > 0, qp.upper, np.where(multipliers < 0, qp.lower, 0.0)))
    return max(norm_inf((y.dot(qp.J[:, :n]) + multipliers[:n]) * centre.sizes), 10 * gap) / slope
