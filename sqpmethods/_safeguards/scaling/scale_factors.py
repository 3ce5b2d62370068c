"""Scale factors are powers of two, so that scaling rounds nothing."""

from __future__ import annotations

from math import frexp, inf, ldexp, sqrt

import numpy as np

from ..._core.linalg.arrays import Array

MAX_EXPONENT = 300  # Of a scale factor, so that its square is still a float.


def nearest_powers_of_two(magnitudes: Array) -> Array:
    return np.ldexp(1.0, np.clip(np.frexp(magnitudes * sqrt(2))[1] - 1, -MAX_EXPONENT, MAX_EXPONENT))


def scale_factors(magnitudes: Array, ordinary: tuple[float, float]) -> Array | None:
    """A power of two near each magnitude. It is one for a zero or an `ordinary` one, and None stands for all ones."""
    low, high = ordinary
    if magnitudes.size <= 30 and all(low <= value <= high or not 0 < value < inf for value in magnitudes.tolist()):
        return None  # a loop is the faster on a short vector
    is_unusual = ((magnitudes > high) & (magnitudes < inf)) | ((magnitudes < low) & (magnitudes > 0))
    return np.where(is_unusual, nearest_powers_of_two(magnitudes), 1.0) if is_unusual.any() else None


def reciprocal_power_of_two(magnitude: float) -> float:
    return ldexp(1.0, min(MAX_EXPONENT, 1 - frexp(magnitude)[1]))
