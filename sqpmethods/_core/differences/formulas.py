"""Finite-difference formulas: forward, central and one-sided, and the complex step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Array
from ..user.functions import Function
from ..user.problem import UserProblem
from .accuracy import Accuracy

Sampler = Callable[[Iterable[Array]], Array]  # From points to their function values, one point to a line.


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
    values = [ahead, x - steps] if central else [ahead]
    is_forced = central and one_sided
    if not is_forced and not (user.has_bounds and any(_crosses(each, lower, upper) for each in values)):
        return values
    step_count = len(values)
    farthest = x + step_count * steps
    longest = np.where(upper - x >= x - lower, upper - x, lower - x) / step_count
    turned = np.copysign(np.minimum(np.abs(steps), np.abs(longest)), longest)
    inward = np.where((farthest > upper) | (farthest < lower), turned, steps)
    if central:
        is_two_sided = (np.abs(steps) <= np.minimum(upper - x, x - lower)) & (not one_sided)
        values = [np.where(is_two_sided, ahead, x + inward), np.where(is_two_sided, x - steps, x + 2 * inward)]
    else:
        values = [x + inward]
    return [np.minimum(np.maximum(value, lower), upper) for value in values]


def _crosses(x: Array, lower: Array, upper: Array) -> bool:
    return bool(np.count_nonzero(x > upper) or np.count_nonzero(x < lower))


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
    changes, offsets = [], []
    for target in targets:
        changes.append(sample(points_along_axes(x, target, columns)) - base)
        offsets.append((target - x)[columns][:, None])
    return difference_quotient(changes, offsets)


def points_along_axes(x: Array, target: Array, columns: Array) -> Iterator[Array]:
    """For each j in `columns`, x with its j-th entry taken from `target`."""
    for j in columns.tolist():
        point = x.copy()
        point[j] = target[j]
        yield point


def complex_step_partials(function: Function, x: Array, columns: Array, steps: Array) -> Array:
    """Im f(x + i h e_j) / h for each j in `columns` (Squire and Trapp, 1998)."""
    partials = np.empty((columns.size, function.size))
    for line, j in enumerate(columns):
        point = x.astype(complex)
        point[j] += 1j * steps[j]
        partials[line] = function.complex_value(point).imag / steps[j]
    return partials
