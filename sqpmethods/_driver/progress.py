"""Notices a run that goes nowhere, or without end."""

from __future__ import annotations

from math import inf

from .._arrays import norm_inf
from .._problem.problem import Point, Problem

from .._steps.quasi_newton import T
WINDOW = T.get("win", 20)  # iterations between looks at the longer run
MOST_IDLE = 5  # iterations in a row that change nothing beyond rounding
FARTHEST = 1e20  # relative to x0, or to the first change of the objective


class Progress:
    def __init__(self, problem: Problem, start: Point) -> None:
        self.problem, self.last, self.marked = problem, start, start
        self.count = self.idle = 0
        self.trials, self.struggles = problem.trials, False

    def is_due(self) -> bool:
        return self.count % WINDOW == 0

    def has_stopped(self, point: Point) -> bool:
        """Takes in the next iterate. True once the iterates have ceased to change anything."""
        last, self.last = self.last, point
        self.count += 1
        self.idle = 0 if self._differ(point, last, 4.0, 1e-12) else self.idle + 1
        if self.idle >= MOST_IDLE + (4 * MOST_IDLE if point is last else 0):
            return True
        if not self.is_due():
            return False
        marked, self.marked = self.marked, point
        trials, self.trials = self.problem.trials - self.trials, self.problem.trials
        self.struggles = trials > T.get("trials", 3.0) * WINDOW
        slope = norm_inf(point.g * self.problem.sizes(point))
        if max(point.v, marked.v) < 1e-7 and abs(point.f - marked.f) < T.get("fslope", 1e-6) * slope:
            return True
        crawls = norm_inf((point.x - marked.x) / self.problem.sizes(point)) < 1e-5 and point.v > 0.5 * marked.v - 1e-12
        return crawls or not self._differ(point, marked, 1e3, 1e-6)

    def _differ(self, point: Point, other: Point, errors: float, share: float) -> bool:
        if abs(point.f - other.f) > errors * self.problem.value_error(point) * min(1.0, 1e3 * abs(point.f) + (self.problem.noise > 0)):
            return True
        return abs(point.v - other.v) > share * point.v + 1e-14 + self.problem.noise or point.v == inf
