"""Warm starts of a minimax problem. Its result is in terms of x, while the state in it is in terms of z = (x, t)."""

from __future__ import annotations

from collections.abc import Mapping
from math import nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..._core.linalg.arrays import Array, norm_inf
from .lifted import gradient_of_t

MAX_OBJECTIVES_RATIO = 1e3  # If the objectives have grown or shrunk by more than this factor, the earlier t is dropped.


class Resumption(NamedTuple):
    """The last iterate of an earlier run, and the magnitude of the objectives in its result."""

    x: Array
    t: float
    magnitude: float

    def has_same_units(self, values: Array) -> bool:
        now = norm_inf(values)
        return now <= MAX_OBJECTIVES_RATIO * self.magnitude and self.magnitude <= MAX_OBJECTIVES_RATIO * now


def read_warm_start(result: Any, x0: Array) -> tuple[Any, Resumption | None]:
    """`result` as the epigraph problem's own, and the point to resume from if `x0` is the earlier call's x0 or its x.

    Anything but a result of `minimax` in as many variables is passed on as it is, for the driver to refuse.
    """
    if not (isinstance(result, Mapping) and "objectives" in result and np.shape(result["x"]) == x0.shape):
        return result, None
    earlier = OptimizeResult(result)
    z, start = earlier.state["x"], earlier.state["x0"]
    resumes = np.array_equal(x0, start[: x0.size]) or np.array_equal(x0, earlier.x)
    if not earlier.objectives.size:  # that run ended while seeking a feasible point, before it formed an epigraph
        return None, Resumption(z, nan, nan) if resumes else None
    x, t = z[:-1], z[-1]
    resumption = Resumption(x, t, norm_inf(earlier.objectives)) if resumes else None
    earlier.update(x=np.append(x0 if resumes else x, t), fun=t, grad=gradient_of_t(z))
    return earlier, resumption
