"""Measures the variables' units by probing the functions, where the start gives a false idea of them."""

from __future__ import annotations

from math import isfinite

import numpy as np

from .._linalg.arrays import EPS, Array
from .function_scaling import units_near
from .point import Point
from .problem import ScaledProblem
from .variable_scaling import ORDINARY_VARIABLES, influences

MOST_SURVEYED = 200  # variables, since each costs evaluations of its own
GROWTH = 32.0
REACH = 0.1  # of a probe, relative to the length on trial
NOTABLE = 1e-2  # a change, relative to the greatest that any variable makes
REAL = 1e3  # roundings, from which a change is more than rounding


def survey(problem: ScaledProblem, point: Point) -> Array | None:
    """New scales for the variables, measured at `point`.

    Each starts from the variable's own magnitude, which may be too small, and grows until a step of that
    length changes some function about as much as the other variables do.
    """
    old = np.ones(problem.n) if problem.scales.x is None else problem.scales.x
    if problem.n > MOST_SURVEYED:
        lengths = point.typical_x
        typical = np.maximum(np.median(lengths), np.minimum(1 / old, 1 / np.maximum(influences(problem, point), 1e-30)))
        return units_near(np.maximum(lengths, typical) * old, ORDINARY_VARIABLES)
    probe = _Probe(problem, point)
    movable = (problem.xl < problem.xu).nonzero()[0].tolist()
    lengths = np.ones(problem.n)
    lengths[movable] = [probe.first_length(j) for j in movable]
    changes = np.array([probe.change(j, REACH * lengths[j]) for j in movable]).reshape(len(movable), problem.m + 1)
    changes[~np.isfinite(changes)] = 0.0
    # What counts as a real change of each function. One that a single variable moves is no measure of it.
    notable = np.maximum(NOTABLE * changes.max(axis=0, initial=0.0), 1e10 * probe.noise + 10 * probe.errors)
    notable[1:] = np.maximum(notable[1:], 1e-3 * np.abs(point.signed_violation[problem.n :]))
    alone = np.count_nonzero(changes, axis=0) == 1
    alone[0] = False
    for j, change in zip(movable, changes, strict=True):
        lengths[j] = probe.grown(j, lengths[j], np.where(alone & (change > 0), np.inf, notable))
    return units_near(lengths * old, ORDINARY_VARIABLES)


class _Probe:
    """How much the objective and each row change when one variable moves."""

    def __init__(self, problem: ScaledProblem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.base = np.append(point.f, point.c)
        self.noise = np.maximum(EPS * np.abs(np.nan_to_num(self.base)), 1e-300)
        self.errors = problem.errors()

    def room(self, j: int) -> float:
        """The way to the farther bound, with its sign."""
        return max(self.point.upper[j], self.point.lower[j], key=abs)

    def signed_change(self, j: int, length: float) -> Array:
        x, room = self.point.x.copy(), self.room(j)
        x[j] += np.copysign(min(length, abs(room)), room)
        trial = self.problem.locate(x)
        f = np.nan
        if isfinite(self.point.f) and self.problem.may_call_objective(trial):
            f = self.problem.complete(trial).f
        elif trial.v < np.inf:  # the objective may not be asked, so its slope answers
            return np.append(self.point.g[j] * (x[j] - self.point.x[j]), trial.c - self.point.c)
        return np.append(f, trial.c) - self.base

    def change(self, j: int, length: float) -> Array:
        return np.abs(self.signed_change(j, length))

    def first_length(self, j: int) -> float:
        """The variable's magnitude. Near zero: its present unit, or a shorter one that some function needs.

        That is the length over which the function acts linearly, or changes by no more than its own value.
        """
        if (magnitude := abs(self.point.offset[j])) >= ORDINARY_VARIABLES[0]:
            return magnitude
        length = shortest = min(1.0, abs(self.room(j)))
        far, wild = self.signed_change(j, REACH * length), np.ones(self.base.size, dtype=bool)
        for shorter in length / GROWTH ** np.arange(1, 9):
            near = self.signed_change(j, REACH * shorter)
            is_linear = np.abs(far - GROWTH * near) <= 0.9 * np.abs(far) + 1e5 * self.noise + GROWTH * self.errors
            if np.any(tame := wild & np.isfinite(far) & (is_linear | (np.abs(far) <= np.abs(self.base)))):
                shortest, wild = shorter * GROWTH, wild & ~tame
            if not np.any(wild & ~(np.abs(near) <= REAL * self.noise + self.errors)):
                break
            far = near
        return max(shortest, magnitude)

    def grown(self, j: int, length: float, notable: Array) -> float:
        first, before = length, self.change(j, REACH * length)
        for _ in range(12):
            if not np.all(before < notable) or length >= abs(self.room(j)):
                return min(length, max(first, abs(self.room(j))))
            after = self.change(j, REACH * length * GROWTH)
            if not np.isfinite(after).all():
                return length
            if length > 1 and np.any((before > REAL * self.noise + self.errors) & (after > GROWTH**3 * before)):
                return length  # growing faster than any polynomial of low degree
            length, before = length * GROWTH, after
        return max(first, 1.0)  # nothing depends on it
