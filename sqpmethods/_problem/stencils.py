"""Difference formulas: the plain quotient, the complex step, and slanted steps at the edge of the kept region."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from math import nan
from typing import Any

import numpy as np
from scipy.optimize import nnls

from .._arrays import Array, Matrix, dense, norm_inf, scaled
from .functions import Function
from .model import Model

Sampler = Callable[[Iterable[Array]], Array]  # points -> a row of values for each


def quotient(changes: Sequence[Array], offsets: Sequence[Any]) -> Array:
    """The slope at zero of the line, or the parabola, through the given changes."""
    if len(offsets) == 1:
        return changes[0] / offsets[0]
    a, b = offsets
    return (changes[0] * (b / a) - changes[1] * (a / b)) / (b - a)


def complex_slopes(function: Function, x: Array, columns: Array, steps: Array) -> Array:
    slopes = np.empty((columns.size, function.size))
    for row, j in enumerate(columns):
        function.reserve(1)
        function.nfev += 1
        point = x.astype(complex)
        point[j] += 1j * steps[j]
        slopes[row] = np.ravel(function.budget.run(function.fun, point, *function.args)).imag / steps[j]
    return slopes


def _interior_direction(normals: Array) -> Array | None:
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
    model: Model,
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
    assert model.kept is not None
    steps = np.where(model.xl < model.xu, steps, 0.0)
    jacobian = scaled(model.jacobian([known[function] for function in model.functions]), None, steps)
    values = np.concatenate([x, model.constraints(x, x.tobytes())])
    lengths = np.concatenate([steps, np.sqrt((jacobian * jacobian).sum(axis=1)) * model.kept])
    outward = []
    for sign, gap in ((-1.0, values - model.lower), (1.0, model.upper - values)):
        near = ((gap < 100 * lengths) & (lengths > 0)).nonzero()[0]
        bounds, rows = near[near < x.size], near[near >= x.size]
        outward += [sign * (bounds[:, None] == np.arange(x.size))]
        outward += [sign * dense(jacobian[rows - x.size]) / lengths[rows, None]]
    normals = np.vstack(outward)
    if (p := _interior_direction(normals)) is None:
        return nan
    slants = 0.1 + 1.5 * normals[:, columns].max(axis=0, initial=0.0)
    steps = steps / max(1.0, norm_inf(p)) ** (2 / 3)  # in a narrow corner p is long
    directions = np.vstack([p, (columns[:, None] == np.arange(x.size)) + slants[:, None] * p]) * steps
    lengths_along = (1.0, 2.0) if central else (1.0,)
    points = [x + t * directions for t in lengths_along]
    if any(((at < model.xl) | (at > model.xu)).any() for at in points):
        return nan
    along = quotient([sample(at) - base for at in points], lengths_along)
    return (along[1:] - slants[:, None] * along[0]) / steps[columns, None]
