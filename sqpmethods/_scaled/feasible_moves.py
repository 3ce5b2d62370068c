"""Moves for probes, which must stay within the bounds and should stay within the constraints."""

from __future__ import annotations

import numpy as np

from .._differences.formulas import interior_direction
from .._linalg.arrays import Array, bound_violation, dense, norm_1, norm_inf
from .point import Point
from .problem import ScaledProblem

MAX_NEARBY_CONSTRAINTS = 200  # The most bounds and constraints near the point between which a way is sought.


def move_within_bounds(problem: ScaledProblem, point: Point, d: Array) -> tuple[Array, Array]:
    """d with each entry reversed that has more room the other way, and the opposite move, both cut at the bounds."""
    if not problem.user.has_bounds:
        return d, -d
    lower, upper = point.lower[: problem.n], point.upper[: problem.n]
    ahead, behind = d.clip(lower, upper), (-d).clip(lower, upper)
    is_reversed = np.abs(behind) > np.abs(ahead)
    return np.where(is_reversed, behind, ahead), np.where(is_reversed, ahead, behind)


def move_within(problem: ScaledProblem, point: Point, d: Array) -> Array:
    """The one of those two moves that the constraints favour, or one that leads inside those with `keep_feasible`."""
    if (inward := move_inside(problem, point, d)) is not None:
        return inward
    (ahead, behind), n = move_within_bounds(problem, point, d), problem.n
    if not problem.m or norm_1(behind) <= 0.5 * norm_1(ahead):
        return ahead
    violations = [
        norm_1(bound_violation(point.J.dot(each), point.lower[n:], point.upper[n:])) for each in (ahead, behind)
    ]
    return behind if violations[1] < 0.5 * violations[0] else ahead


def move_inside(problem: ScaledProblem, point: Point, d: Array) -> Array | None:
    """A move as long as d, away from the bounds and `keep_feasible` constraints in its reach, if there are any."""
    if problem.keep_feasible is None or not (length := norm_inf(d / point.typical_x)):
        return None
    n, reach = problem.n, np.append(np.abs(d), np.where(problem.keep_feasible, abs(point.J).dot(np.abs(d)), 0.0))
    is_open = (reach > 0) & ~problem.equal
    below, above = (((gaps < reach) & is_open).nonzero()[0] for gaps in (-point.lower, point.upper))
    near = np.append(below, above)
    if not (near >= n).any() or near.size > MAX_NEARBY_CONSTRAINTS:
        return None
    normals = np.vstack([-_normals(point, below), _normals(point, above)])
    normals = normals * np.where(problem.equal[:n], 0.0, point.typical_x)
    if (inward := interior_direction(normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None])) is None:
        return None
    mixed = inward + 0.5 * d / point.typical_x / np.linalg.norm(d / point.typical_x)  # too little of d to lead outside
    return mixed * point.typical_x * (length / norm_inf(mixed))


def _normals(point: Point, indices: Array) -> Array:
    """The gradients of these bounds and constraints."""
    n = point.x.size
    return np.vstack([indices[indices < n, None] == np.arange(n), dense(point.J[indices[indices >= n] - n])])
