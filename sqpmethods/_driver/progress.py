"""Notices a run that goes nowhere, or only with great effort."""

from __future__ import annotations

from math import inf

from .._arrays import norm_inf
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.hessians import HessianModel

WINDOW = 20  # iterations between looks at the longer run
MOST_IDLE = 5  # iterations in a row that change nothing beyond rounding
MOST_CUTS = 4  # steps of a window that the line search cuts short
LONG = 100  # iterations in one go


class Progress:
    """`is_due` holds at the end of each window, and `struggles` if the models served poorly during it."""

    def __init__(self, problem: Problem, start: Point, hessian: HessianModel) -> None:
        self.problem, self.last, self.marked, self.hessian = problem, start, start, hessian
        self.count = self.idle = 0
        self.cuts = hessian.cuts
        self.is_due = self.struggles = False

    def has_stopped(self, point: Point) -> bool:
        """Takes in the next iterate. True once the iterates have ceased to change anything."""
        last, self.last = self.last, point
        self.count += 1
        self.is_due = not self.count % WINDOW
        self.idle = 0 if self._differ(point, last, 4.0, 1e-12) else self.idle + 1
        if self.idle >= MOST_IDLE and (point is not last or self.idle >= 5 * MOST_IDLE):
            return True
        return self.is_due and self._crawls(point)

    def _crawls(self, point: Point) -> bool:
        marked, self.marked = self.marked, point
        cuts, self.cuts = self.hessian.cuts - self.cuts, self.hessian.cuts
        self.struggles = cuts > MOST_CUTS or (self.count >= LONG and self._is_unsettled(point))
        if max(point.v, marked.v) < 1e-7 and abs(point.f - marked.f) < 1e-8 * norm_inf(point.g * point.sizes):
            return True
        if norm_inf((point.x - marked.x) / point.sizes) < 1e-5 and point.v > 0.5 * marked.v - 1e-12:
            return True
        return not self._differ(point, marked, 1e3, 1e-6)

    def _is_unsettled(self, point: Point) -> bool:
        """A quasi-Newton model may rightly take long, but not while infeasible or with runaway multipliers."""
        multipliers = self.hessian.multipliers
        return (
            self.hessian.is_exact or point.v > 1e-3 or multipliers is None or norm_inf(multipliers) > 1e8 * point.slope
        )

    def _differ(self, point: Point, other: Point, errors: float, share: float) -> bool:
        noise = self.problem.noise
        if abs(point.v - other.v) > share * point.v + 1e-14 + noise or point.v == inf:
            return True
        error = errors * self.problem.value_error(point)
        return abs(point.f - other.f) > (error if noise else error * min(1.0, 1e3 * abs(point.f)))
