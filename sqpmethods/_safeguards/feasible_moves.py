"""Steps to trial points, which must stay within the bounds and should stay within the constraints."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from .._core.linalg.arrays import Array, bound_violation, dense, norm_1, norm_inf
from .._core.point import Point
from .problem import GuardedProblem

MAX_NEARBY_CONSTRAINTS = 200  # With more bounds and constraints near the point, no interior direction is sought.

MIN_CONE_RESIDUAL = 1e-8  # The squared NNLS residual below which a cone of directions is taken to have no interior.


def move_within_bounds(problem: GuardedProblem, point: Point, d: Array) -> tuple[Array, Array]:
    """Two opposite steps, ±d clipped to the bounds. In each entry, the first takes the sign that is clipped less."""
    if not problem.user.has_bounds:
        return d, -d
    lower, upper = point.lower[: problem.n], point.upper[: problem.n]
    forward, backward = d.clip(lower, upper), (-d).clip(lower, upper)
    is_reversed = np.abs(backward) > np.abs(forward)
    return np.where(is_reversed, backward, forward), np.where(is_reversed, forward, backward)


def move_within(problem: GuardedProblem, point: Point, d: Array) -> Array:
    """The result of `move_inside` if any, or else the step of `move_within_bounds` that suits the constraints."""
    if (inward := move_inside(problem, point, d)) is not None:
        return inward
    n = problem.n
    forward, backward = move_within_bounds(problem, point, d)
    if not problem.m or norm_1(backward) <= 0.5 * norm_1(forward):
        return forward
    violations = [
        norm_1(bound_violation(point.J.dot(each), point.lower[n:], point.upper[n:])) for each in (forward, backward)
    ]
    return backward if violations[1] < 0.5 * violations[0] else forward


def move_inside(problem: GuardedProblem, point: Point, d: Array) -> Array | None:
    """A step as long as d, away from the bounds and `keep_feasible` constraints that d could cross.

    None if d can cross no such constraint, or if no interior direction is found.
    """
    if problem.keep_feasible is None or not (length := norm_inf(d / point.typical_x)):
        return None
    n = problem.n
    max_changes = np.append(np.abs(d), np.where(problem.keep_feasible, abs(point.J).dot(np.abs(d)), 0.0))
    can_be_crossed = (max_changes > 0) & ~problem.equal
    near_lower = ((-point.lower < max_changes) & can_be_crossed).nonzero()[0]
    near_upper = ((point.upper < max_changes) & can_be_crossed).nonzero()[0]
    near = np.append(near_lower, near_upper)
    if not (near >= n).any() or near.size > MAX_NEARBY_CONSTRAINTS:
        return None
    normals = np.vstack([-_normals(point, near_lower), _normals(point, near_upper)])
    normals = normals * np.where(problem.equal[:n], 0.0, point.typical_x)
    if (inward := interior_direction(normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None])) is None:
        return None
    # The part along d is too small to lead outside.
    direction = inward + 0.5 * d / point.typical_x / np.linalg.norm(d / point.typical_x)
    return direction * point.typical_x * (length / norm_inf(direction))


def _normals(point: Point, indices: Array) -> Array:
    """The gradients of these bounds and constraints."""
    n = point.x.size
    return np.vstack([indices[indices < n, None] == np.arange(n), dense(point.J[indices[indices >= n] - n])])


def interior_direction(normals: Array) -> Array | None:
    """The shortest p with normals @ p <= -1, or None if there is none.

    This least-distance problem is solved by Lawson and Hanson's reduction to nonnegative least squares (NNLS).
    """
    if not normals.size:
        return None
    matrix = np.vstack([-normals.T, np.ones(len(normals))])
    target = np.append(np.zeros(normals.shape[1]), 1.0)
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except RuntimeError:  # its iteration limit
        return None
    return -residual[:-1] / residual[-1] if residual[-1] < -MIN_CONE_RESIDUAL else None
