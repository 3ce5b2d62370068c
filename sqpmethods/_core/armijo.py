"""Backtracking by a fixed factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

from .keep_feasible import locate_keeping_feasible
from .linalg.arrays import EPS, Array, norm_inf
from .point import Point
from .problem import Problem
from .qp.solver import QPSolver


class Accepted(NamedTuple):
    """The outcome of a line search: the new point, with its derivatives, and the step length."""

    point: Point
    alpha: float


def step_lengths(point: Point, d: Array, factor: float) -> Iterator[float]:
    """1, factor, factor², and so on, for as long as the move along d is more than a rounding error of x."""
    alpha, relative_norm = 1.0, norm_inf(d / point.typical_x)
    while alpha == 1 or EPS < alpha * relative_norm < inf:
        yield alpha
        alpha *= factor


def armijo_search(
    problem: Problem,
    solver: QPSolver,
    point: Point,
    d: Array,
    penalty: float,
    required: Callable[[float], float],
    factor: float,
) -> Accepted | None:
    """The first point x + α d at which f + penalty * v has fallen by `required(α)`, to within its rounding errors.

    A point at which a function or a derivative is undefined counts as a failed trial.
    """
    error = problem.merit_error(point, penalty)
    for alpha in step_lengths(point, d, factor):
        trial = problem.evaluate_trial(locate_keeping_feasible(problem, solver, point, alpha * d))
        decrease = point.f - trial.f + penalty * (point.v - trial.v)
        if decrease + error >= required(alpha) and problem.differentiate(trial):
            return Accepted(trial, alpha)
    return None
