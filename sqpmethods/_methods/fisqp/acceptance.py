"""Sections 2.6 to 2.8: the filter, and the four ways in which a trial point can be accepted."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ..._core.kkt import linear_violation
from ..._core.linalg.arrays import Array, Hessian, inner
from ..._core.point import Point
from ..._core.problem import Problem
from .constants import Constants


class Direction(NamedTuple):
    """The search direction s, with the decreases that the linear models predict."""

    s: Array
    f_decrease: float  # Δℓᶠ(s)
    v_decrease: float  # Δℓᵛ(s)
    steering_decrease: float  # Δℓᵛ of the steering step


class FilterEntry(NamedTuple):
    """A pair of the filter, with the margins of (2.29) already applied."""

    v: float
    f: float


class Trial(NamedTuple):
    point: Point
    alpha: float
    may_be_b_pair: bool  # False for the accelerator


def is_acceptable(point: Point, entries: Iterable[FilterEntry]) -> bool:
    """Whether `point` improves on each entry, in the violation or in the objective."""
    return all(point.v <= entry.v or point.f <= entry.f for entry in entries)


class Acceptance:
    """Definitions 2.14 to 2.17, for one line search from `point`."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        direction: Direction,
        H: Hessian,
        penalty: float,
        entries: list[FilterEntry],
        constants: Constants,
    ) -> None:
        self.problem, self.point, self.direction = problem, point, direction
        self.penalty, self.entries, self.constants = penalty, entries, constants
        self.curvature = inner(direction.s, H.dot(direction.s))

    def first_accepted(self, trials: Iterable[Trial], in_penalty_mode: bool) -> tuple[Point, float, str] | None:
        """The new point with its derivatives, the step length and the kind of the pair."""
        for trial in trials:
            kind = self._kind(trial, in_penalty_mode) if trial.point.f < inf else None
            if kind is not None and self.problem.differentiate(trial.point):
                return trial.point, trial.alpha, kind
        return None

    def current_entry(self, alpha: float) -> FilterEntry:
        """(2.29), for the point from which the search began."""
        point, constants = self.point, self.constants
        margins = point.v - alpha * constants.eta_v * self.direction.steering_decrease, constants.beta * point.v
        return FilterEntry(max(margins), point.f - constants.gamma * min(margins))

    def _kind(self, trial: Trial, in_penalty_mode: bool) -> str | None:
        new, alpha, direction = trial.point, trial.alpha, self.direction
        if in_penalty_mode:
            return "p" if self._lowers_penalty_function(new, alpha) else None
        if is_acceptable(new, self.entries):
            if direction.f_decrease < self.constants.gamma_v * direction.v_decrease and self.point.v:  # (2.30)
                if is_acceptable(new, [self.current_entry(alpha)]):
                    return "v"
            elif self._lowers_objective(new, alpha):
                return "o"
        if trial.may_be_b_pair and new.v < self.point.v and self._lowers_penalty_function(new, alpha):  # (2.33)
            return "b"
        return None

    def _lowers_objective(self, new: Point, alpha: float) -> bool:
        """(2.31)."""
        point, linear = self.point, self.direction.f_decrease
        cauchy_alpha = min(1.0, linear / self.curvature) if self.curvature > 0 else 1.0  # (2.27)
        predicted = min(linear, cauchy_alpha * linear - 0.5 * cauchy_alpha**2 * self.curvature)  # (2.32)
        return new.f <= point.f - self.constants.gamma_f * alpha * predicted + self.problem.merit_error(point, 0.0)

    def _lowers_penalty_function(self, new: Point, alpha: float) -> bool:
        """(2.34)."""
        point, penalty = self.point, self.penalty
        decrease = point.f - new.f + penalty * (point.v - new.v) + self.problem.merit_error(point, penalty)
        return decrease >= 0 and decrease >= self.constants.gamma_phi * alpha * self._predicted_penalty_decrease

    @cached_property
    def _predicted_penalty_decrease(self) -> float:
        """(2.35)."""
        linear = self.direction.f_decrease + self.penalty * self.direction.v_decrease
        return min(linear, cauchy_decrease(self.point, self.direction, self.curvature, self.penalty))


def cauchy_decrease(point: Point, direction: Direction, curvature: float, penalty: float) -> float:
    """(2.28): the greatest decrease of the penalty function's model over the steps alpha * s, for 0 < alpha <= 1.

    The model is quadratic between the breakpoints, at which a linearised constraint crosses one of its bounds.
    """
    n, f_decrease = direction.s.size, direction.f_decrease
    Js = point.J.dot(direction.s)
    crossings = np.concatenate([point.lower[n:] / Js, point.upper[n:] / Js])
    crossed = ((crossings > 0) & (crossings < 1)).nonzero()[0]
    crossed = crossed[np.argsort(crossings[crossed])]
    breakpoints = np.concatenate([[0.0], crossings[crossed], [1.0]])
    starts, ends = breakpoints[:-1], breakpoints[1:]

    # Each crossing raises the slope of the linearised violation by that constraint's rate of change.
    first_slope = (linear_violation(point, ends[0] * Js) - point.v) / ends[0]
    v_slopes = first_slope + np.append(0.0, np.cumsum(np.abs(np.tile(Js, 2)[crossed])))
    v_changes_at_starts = np.append(0.0, np.cumsum(v_slopes * (ends - starts)))[:-1]

    alphas = np.clip((f_decrease - penalty * v_slopes) / curvature, starts, ends) if curvature > 0 else ends
    v_changes = v_changes_at_starts + v_slopes * (alphas - starts)
    return float(np.max(alphas * f_decrease - 0.5 * alphas**2 * curvature - penalty * v_changes))
