"""Difference formulas: the plain quotient, the complex step, and slanted steps at the edge of the kept region."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from math import nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._linalg.arrays import Array, Matrix, dense, norm_inf, scaled
from .._user.functions import Function
from .._user.problem import UserProblem
from .accuracy import Accuracy

Sampler = Callable[[Iterable[Array]], Array]  # points -> a row of values for each


class Stencil(NamedTuple):
    """How to difference at one point."""

    typical_x: Array  # of the variables
    step: float  # relative to them, unless the user's own holds
    accuracy: Accuracy
    rounding: float  # of the values, in scaled units


def quotient(changes: Sequence[Array], offsets: Sequence[Any]) -> Array:
    """The slope at zero of the line, or the parabola, through the given changes."""
    if len(offsets) == 1:
        return changes[0] / offsets[0]
    a, b = offsets
    return (changes[0] * (b / a) - changes[1] * (a / b)) / (b - a)


def targets(user: UserProblem, x: Array, steps: Array, central: bool, one_sided: bool = False) -> list[Array]:
    """For each variable the one value it takes, or two if `central`. Near a bound both lie on one side."""
    lower, upper = user.xl, user.xu
    near = x + steps
    if not user.has_bounds and not one_sided:
        return [near, x - steps] if central else [near]
    reach = 2 if central else 1
    far = x + reach * steps if central else near
    blocked = (far > upper) | (far < lower)
    if not central and not np.count_nonzero(blocked):
        return [near]
    widest = np.where(upper - x >= x - lower, upper - x, lower - x) / reach
    inward = np.where(blocked, np.copysign(np.minimum(np.abs(steps), np.abs(widest)), widest), steps)
    values = [x + inward]
    if central:
        both = (np.abs(steps) <= np.minimum(upper - x, x - lower)) & (not one_sided)
        values = [np.where(both, near, values[0]), np.where(both, x - steps, x + 2 * inward)]
    return [np.minimum(np.maximum(value, lower), upper) for value in values]


def slopes_along_axes(
    user: UserProblem,
    sample: Sampler,
    base: Array,
    x: Array,
    columns: Array,
    steps: Array,
    central: bool,
    one_sided: bool = False,
) -> Array:
    """A row of partial derivatives for each variable in `columns`."""
    ends = targets(user, x, steps, central, one_sided)
    indices = columns.tolist()
    changes = sample(_moved(x, j, end) for end in ends for j in indices) - base
    offsets = [(end - x)[columns, None] for end in ends]
    return quotient([changes[: len(indices)], changes[len(indices) :]], offsets)


def _moved(x: Array, j: int, target: Array) -> Array:
    point = x.copy()
    point[j] = target[j]
    return point


def complex_slopes(function: Function, x: Array, columns: Array, steps: Array) -> Array:
    slopes = np.empty((columns.size, function.size))
    for row, j in enumerate(columns):
        function.reserve(1)
        function.nfev, function.last = function.nfev + 1, b""
        point = x.astype(complex)
        point[j] += 1j * steps[j]
        slopes[row] = np.ravel(function.budget.run(function.fun, point, *function.args)).imag / steps[j]
    return slopes


def interior_direction(normals: Array) -> Array | None:
    """The shortest p with normals @ p <= -1, by Lawson and Hanson's reduction to NNLS. None if there is none."""
    if not normals.size:
        return None
    matrix = np.vstack([-normals.T, np.ones(len(normals))])
    target = np.append(np.zeros(normals.shape[1]), 1.0)
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except RuntimeError:  # its iteration limit
        return None
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-8 else None


def slanted_slopes(
    user: UserProblem,
    sample: Sampler,
    central: bool,
    base: Array,
    x: Array,
    columns: Array,
    steps: Array,
    known: dict[Function, Matrix],
) -> Array | float:
    """Slopes at a corner or on a curved boundary, where a variable can move neither way by itself.

    With p pointing into the kept region, the slope along e_j is that along e_j + k p, less k times that along p.
    """
    assert user.keep_feasible is not None
    steps = np.where(user.xl < user.xu, steps, 0.0)
    jacobian = scaled(user.jacobian([known[function] for function in user.functions]), None, steps)
    values = np.concatenate([x, user.constraints(x, x.tobytes())])
    lengths = np.concatenate([steps, np.sqrt((jacobian * jacobian).sum(axis=1)) * user.keep_feasible])
    outward = []
    for sign, gap in ((-1.0, values - user.lower), (1.0, user.upper - values)):
        near = ((gap < 100 * lengths) & (lengths > 0)).nonzero()[0]
        bounds, rows = near[near < x.size], near[near >= x.size]
        outward += [sign * (bounds[:, None] == np.arange(x.size))]
        outward += [sign * dense(jacobian[rows - x.size]) / lengths[rows, None]]
    normals = np.vstack(outward)
    if (p := interior_direction(normals)) is None:
        return nan
    slants = 0.1 + 1.5 * normals[:, columns].max(axis=0, initial=0.0)
    steps = steps / max(1.0, norm_inf(p)) ** (2 / 3)  # in a narrow corner p is long
    directions = np.vstack([p, (columns[:, None] == np.arange(x.size)) + slants[:, None] * p]) * steps
    lengths_along = (1.0, 2.0) if central else (1.0,)
    points = [x + t * directions for t in lengths_along]
    if any(((at < user.xl) | (at > user.xu)).any() for at in points):
        return nan
    along = quotient([sample(at) - base for at in points], lengths_along)
    return (along[1:] - slants[:, None] * along[0]) / steps[columns, None]
