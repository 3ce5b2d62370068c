"""Scale factors are powers of two, so that scaling rounds nothing."""

from __future__ import annotations

from math import sqrt

import numpy as np

from ..._core.linalg.arrays import Array, norm_inf

MAX_EXPONENT = 300  # Of a scale factor, so that its square is still a float.


def nearest_powers_of_two(magnitudes: Array) -> Array:
    return np.ldexp(1.0, np.clip(np.frexp(magnitudes * sqrt(2))[1] - 1, -MAX_EXPONENT, MAX_EXPONENT))


def scale_factors(magnitudes: Array, low: float, high: float) -> Array | None:
    """A power of two near each magnitude. It is one for a zero or from `low` to `high`, and None is all ones."""
    is_unusual = [0 < value < low or high < value < np.inf for value in magnitudes.tolist()]  # faster on a short vector
    return np.where(is_unusual, nearest_powers_of_two(magnitudes), 1.0) if any(is_unusual) else None


def greatest_ratio(one: Array, other: Array) -> float:
    return max(norm_inf(one / other), norm_inf(other / one))
