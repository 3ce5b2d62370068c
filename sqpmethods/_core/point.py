"""A point of the scaled problem, and the scale factors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .linalg.arrays import Array, Matrix, norm_inf


class Scales(NamedTuple):
    """user's x = `x` * scaled x; scaled f = `f` * user's f; scaled c = `c` * user's c. None stands for ones.

    All are powers of two, so that scaling rounds nothing. For the same reason x is never shifted: `origin`, in the
    user's units, is only the point from which its typical magnitude is measured. None stands for zeros.
    """

    x: Array | None = None
    f: float = 1.0
    c: Array | None = None
    origin: Array | None = None


class Point:
    """A point and what is known of it, in scaled units.

    A step d satisfies the bounds and linearised constraints if lower <= (d, J d) <= upper. `v` is the 1-norm of the
    violation. `f` is NaN until it is evaluated, and stays so where a `keep_feasible` constraint is violated. `g` and
    `J` are evaluated last; `J` is None until then.
    """

    __slots__ = (
        "J", "_typical_x", "c", "difference_step", "f", "g", "gradient_error", "gradient_norm", "key", "lower",
        "offset", "typical_norm", "upper", "user_x", "v", "x",
    )  # fmt: skip

    x: Array
    offset: Array  # x, less its origin
    user_x: Array
    key: bytes  # of `user_x`, by which function values are cached
    typical_norm: float  # the largest entry of `typical_x`
    f: float
    c: Array
    lower: Array
    upper: Array
    v: float
    g: Array
    gradient_norm: float  # the largest magnitude in g
    J: Matrix
    difference_step: float  # of the differences that gave g and J, relative to the typical x; zero if none did
    gradient_error: float  # the finite-difference error in an entry of g
    _typical_x: Array | None

    @property
    def signed_violation(self) -> Array:
        """The violation of each bound on (x, c): positive above the upper bound, negative below the lower one."""
        return -np.minimum(np.maximum(self.lower, 0.0), self.upper)

    @property
    def typical_x(self) -> Array:
        """The typical magnitude of each variable: its distance from the origin, and at least one."""
        if self._typical_x is None:
            self._typical_x = np.maximum(np.abs(self.offset), 1.0)
        return self._typical_x

    def set_derivatives(self, g: Array, J: Matrix, difference_step: float = 0.0, gradient_error: float = 0.0) -> None:
        self.g, self.J, self.gradient_norm = g, J, norm_inf(g)
        self.difference_step, self.gradient_error = difference_step, gradient_error
