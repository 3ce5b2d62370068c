"""Finite-difference formulas: forward, central and one-sided, the complex step, and along feasible directions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from math import nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..linalg.arrays import Array, Matrix, dense, norm_inf, scaled
from ..user.functions import Function
from ..user.problem import UserProblem
from .accuracy import Accuracy

Sampler = Callable[[Iterable[Array]], Array]  # From points to their function values, one point to a line.

NEARBY_CONSTRAINT_STEPS = 100  # A constraint within this many difference steps of x limits the feasible directions.
MIN_CONE_RESIDUAL = 1e-8  # The squared NNLS residual below which a cone of directions is taken to have no interior.


class Stencil(NamedTuple):
    """How to take finite differences at one point."""

    typical_x: Array  # The variables' typical magnitudes.
    step: float  # The step relative to those, used unless the user has given steps.
    accuracy: Accuracy
    rounding: float  # The rounding error of the function values, in scaled units.


def difference_quotient(changes: Sequence[Array], offsets: Sequence[Any]) -> Array:
    """The derivative at zero of the line through one change, or of the parabola through two, at the given offsets."""
    if len(offsets) == 1:
        return changes[0] / offsets[0]
    a, b = offsets
    return (changes[0] * (b / a) - changes[1] * (a / b)) / (b - a)


def perturbed_values(user: UserProblem, x: Array, steps: Array, central: bool, one_sided: bool = False) -> list[Array]:
    """The value that each variable takes when it is perturbed, within its bounds: one array, or two if `central`.

    The two lie on opposite sides of x, or on the same side near a bound and with `one_sided`. A step that would cross
    a bound goes towards the side with more room, and is shortened to fit.
    """
    lower, upper = user.xl, user.xu
    ahead = x + steps
    if not user.has_bounds and not one_sided:
        return [ahead, x - steps] if central else [ahead]
    step_count = 2 if central else 1
    farthest = x + step_count * steps if central else ahead
    is_blocked = (farthest > upper) | (farthest < lower)
    if not central and not np.count_nonzero(is_blocked):
        return [ahead]
    longest = np.where(upper - x >= x - lower, upper - x, lower - x) / step_count
    inward = np.where(is_blocked, np.copysign(np.minimum(np.abs(steps), np.abs(longest)), longest), steps)
    values = [x + inward]
    if central:
        is_two_sided = (np.abs(steps) <= np.minimum(upper - x, x - lower)) & (not one_sided)
        values = [np.where(is_two_sided, ahead, values[0]), np.where(is_two_sided, x - steps, x + 2 * inward)]
    return [np.minimum(np.maximum(value, lower), upper) for value in values]


def partials_along_axes(
    user: UserProblem,
    sample: Sampler,
    base: Array,
    x: Array,
    columns: Array,
    steps: Array,
    central: bool,
    one_sided: bool = False,
) -> Array:
    """The partial derivatives by each variable in `columns`, one variable to a line. `base` holds the values at x."""
    targets = perturbed_values(user, x, steps, central, one_sided)
    indices = columns.tolist()
    changes = sample(_with_coordinate(x, j, target) for target in targets for j in indices) - base
    offsets = [(target - x)[columns, None] for target in targets]
    return difference_quotient([changes[: len(indices)], changes[len(indices) :]], offsets)


def _with_coordinate(x: Array, j: int, target: Array) -> Array:
    point = x.copy()
    point[j] = target[j]
    return point


def complex_step_partials(function: Function, x: Array, columns: Array, steps: Array) -> Array:
    """Im f(x + i h e_j) / h for each j in `columns` (Squire and Trapp, 1998)."""
    partials = np.empty((columns.size, function.size))
    for line, j in enumerate(columns):
        point = x.astype(complex)
        point[j] += 1j * steps[j]
        partials[line] = function.complex_value(point).imag / steps[j]
    return partials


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


def partials_along_feasible_directions(
    user: UserProblem,
    sample: Sampler,
    central: bool,
    base: Array,
    x: Array,
    columns: Array,
    steps: Array,
    known: dict[Function, Matrix],
) -> Array | float:
    """Partial derivatives at a corner or on a curved boundary, where a variable alone cannot move either way.

    Let p point into the region that the bounds and the keep_feasible constraints allow. For k large enough, so does
    e_j + k p. The derivative along e_j is the one along e_j + k p, less k times the one along p. NaN if there is no p.
    """
    steps = np.where(user.xl < user.xu, steps, 0.0)
    normals = _outward_normals(user, x, steps, known)
    if (p := interior_direction(normals)) is None:
        return nan
    k = 0.1 + 1.5 * normals[:, columns].max(axis=0, initial=0.0)  # half as much again as the linearisation needs
    steps = steps / max(1.0, norm_inf(p)) ** (2 / 3)  # in a narrow corner p is long
    axes = columns[:, None] == np.arange(x.size)
    directions = np.vstack([p, axes + k[:, None] * p]) * steps
    offsets = (1.0, 2.0) if central else (1.0,)
    points = [x + offset * directions for offset in offsets]
    if any(((each < user.xl) | (each > user.xu)).any() for each in points):
        return nan
    directional = difference_quotient([sample(each) - base for each in points], offsets)
    return (directional[1:] - k[:, None] * directional[0]) / steps[columns, None]


def _outward_normals(user: UserProblem, x: Array, steps: Array, known: dict[Function, Matrix]) -> Array:
    """The unit normals of the nearby bounds and keep_feasible constraints, with each variable in units of its step."""
    assert user.keep_feasible is not None
    jacobian = scaled(user.jacobian([known[function] for function in user.functions]), None, steps)
    values = np.concatenate([x, user.constraints(x, x.tobytes())])
    row_norms = np.sqrt((jacobian * jacobian).sum(axis=1))
    change_per_step = np.concatenate([steps, np.where(user.keep_feasible, row_norms, 0.0)])
    normals = []
    for sign, distance in ((-1.0, values - user.lower), (1.0, user.upper - values)):
        nearby = ((distance < NEARBY_CONSTRAINT_STEPS * change_per_step) & (change_per_step > 0)).nonzero()[0]
        bounds, constraints = nearby[nearby < x.size], nearby[nearby >= x.size]
        normals.append(np.where(bounds[:, None] == np.arange(x.size), sign, 0.0))
        normals.append(sign * dense(jacobian[constraints - x.size]) / change_per_step[constraints, None])
    return np.vstack(normals)
