"""A point of the scaled problem, and the scales."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array, Matrix, norm_inf


class Scales(NamedTuple):
    """user's x = `x` * scaled x; scaled f = `f` * user's f; scaled c = `c` * user's c. None stands for ones.

    All are powers of two, so that scaling rounds nothing. For the same reason x is never shifted: `origin`, in the
    user's units, is only where its size is measured from. None stands for zeros.
    """

    x: Array | None = None
    f: float = 1.0
    c: Array | None = None
    origin: Array | None = None


class Point:
    """A point and what is known of it, in scaled units.

    A step d meets the linearised limits if lower <= (d, J d) <= upper. `v` is the 1-norm of the violation.
    `f` is NaN until it is evaluated, and stays so where a kept row is violated. `g` and `J` come last.
    """

    __slots__ = (
        "J", "_typical_x", "c", "difference_step", "f", "g", "gradient_error", "gradient_norm", "key", "lower",
        "offset", "typical_norm", "upper", "user_x", "v", "x",
    )  # fmt: skip

    x: Array
    offset: Array  # x, less its origin
    user_x: Array
    key: bytes
    typical_norm: float  # of the offset, and at least one
    f: float
    c: Array
    lower: Array
    upper: Array
    v: float
    g: Array
    gradient_norm: float  # the largest magnitude in g
    J: Matrix
    difference_step: float  # of the differences that gave g and J, relative to the sizes; zero if there were none
    gradient_error: float  # the error that they leave in a slope
    _typical_x: Array | None

    @property
    def signed_violation(self) -> Array:
        """Of (x, c) over its limits: positive above, negative below."""
        return -np.minimum(np.maximum(self.lower, 0.0), self.upper)

    @property
    def typical_x(self) -> Array:
        """How far each variable must move for the move to count as large."""
        if self._typical_x is None:
            self._typical_x = np.maximum(np.abs(self.offset), 1.0)
        return self._typical_x

    def set_derivatives(self, g: Array, J: Matrix, difference_step: float = 0.0, gradient_error: float = 0.0) -> None:
        self.g, self.J, self.gradient_norm, self.difference_step, self.gradient_error = (
            g,
            J,
            norm_inf(g),
            difference_step,
            gradient_error,
        )
