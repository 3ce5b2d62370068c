"""Moves that ask a question of the functions, rather than seek a better point."""

from __future__ import annotations

import numpy as np

from .._differences.formulas import interior_direction
from .._linalg.arrays import Array, dense, norm_1, norm_inf
from .point import Point
from .problem import ScaledProblem

MOST_LIMITS = 200  # near the point, for a way between them to be sought


def move_within(problem: ScaledProblem, point: Point, d: Array) -> Array:
    """d, with each entry turned that has more room the other way, and then all if the rows favour that.

    Where a kept row is in the way, a move as long that leads inside, since only there the objective may be asked.
    """
    if (inward := move_inside(problem, point, d)) is not None:
        return inward
    lower, upper, n = point.lower, point.upper, problem.n
    back = -d
    if problem.user.has_bounds:
        d, back = d.clip(lower[:n], upper[:n]), back.clip(lower[:n], upper[:n])
        is_turned = np.abs(back) > np.abs(d)
        d, back = np.where(is_turned, back, d), np.where(is_turned, d, back)
    if not problem.m or norm_1(back) <= 0.5 * norm_1(d):
        return d
    ahead, behind = (norm_1((Jd := point.J.dot(each)) - Jd.clip(lower[n:], upper[n:])) for each in (d, back))
    return back if behind < 0.5 * ahead else d


def move_inside(problem: ScaledProblem, point: Point, d: Array) -> Array | None:
    """A move as long as d, away from the kept rows and bounds within its reach. None if no kept row is."""
    if problem.keep_feasible is None or not (length := norm_inf(d / point.typical_x)):
        return None
    n, reach = problem.n, np.append(np.abs(d), abs(point.J).dot(np.abs(d)) * problem.keep_feasible)
    sides = [(-1.0, (-point.lower < reach).nonzero()[0]), (1.0, (point.upper < reach).nonzero()[0])]
    sides = [(sign, near[(reach[near] > 0) & ~problem.equal[near]]) for sign, near in sides]
    if not any((near >= n).any() for _, near in sides) or sum(near.size for _, near in sides) > MOST_LIMITS:
        return None
    parts = [(sign, near[near < n], near[near >= n] - n) for sign, near in sides]
    normals = np.vstack([s * np.vstack([j[:, None] == np.arange(n), dense(point.J[i])]) for s, j, i in parts])
    normals = normals * point.typical_x * ~problem.equal[:n]
    if (p := interior_direction(normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None])) is None:
        return None
    mixed = p + 0.5 * d / point.typical_x / np.linalg.norm(d / point.typical_x)  # which no normal can turn outwards
    return mixed * point.typical_x * (length / norm_inf(mixed))
