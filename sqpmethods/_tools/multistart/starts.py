"""The points to start from, and the range of each variable."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.linalg.arrays import Array


def sobol_points(lower: Array, upper: Array, count: int, rng: Any) -> Array:
    """scipy warns of any count but a power of two, though the first points of such a sample serve here."""
    from scipy.stats import qmc  # it takes as long to import as scipy.optimize does

    sample = qmc.Sobol(lower.size, seed=np.random.default_rng(rng)).random_base2((count - 1).bit_length())
    return lower + sample[:count] * (upper - lower)


def extent(points: Array) -> Array:
    """For each variable, the width of the interval about zero that holds the points, or 1 if they are all zero."""
    return np.where(points.any(axis=0), 2 * np.abs(points).max(axis=0), 1.0)
