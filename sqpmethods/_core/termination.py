"""The absolute test for success of a run as published, and the record of any test that a run has passed."""

from __future__ import annotations

from enum import Enum
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from .linalg.arrays import Array, norm_inf
from .options import Options
from .point import Point
from .problem import Problem


class Test(Enum):
    """The values are the names in `result.termination`."""

    ABSOLUTE_KKT = "absolute_kkt"
    FIRST_ORDER = "first_order"
    NEWTON_DECREASE = "newton_decrease"
    NEWTON_STEP = "newton_step"
    NOISE_LEVEL = "noise_level"
    ACCEPTABLE = "acceptable"
    BUNDLE = "bundle"


class Verdict(NamedTuple):
    """A test that a feasible point has passed: `error` <= `tolerance`."""

    test: Test
    error: float
    tolerance: float


def describe(verdict: Verdict | None) -> dict[str, Any]:
    """As `result.termination` has it."""
    if verdict is None:
        return {"test": None, "error": None, "tolerance": None}
    return {"test": verdict.test.value, "error": float(verdict.error), "tolerance": float(verdict.tolerance)}


def absolute_kkt(problem: Problem, point: Point, multipliers: Array, options: Options) -> Verdict | None:
    """The Lagrangian's gradient, complementarity and the violation are within the tolerance, in the maximum norm."""
    gaps = np.where(multipliers > 0, point.upper, point.lower)
    complementarity = norm_inf(multipliers * np.where((multipliers != 0) & ~problem.equal, gaps, 0.0))
    error = max(norm_inf(problem.user_residual(point, multipliers)), complementarity)
    is_feasible = norm_inf(point.signed_violation) <= (
        options.tolerance if options.feastol is None else options.feastol
    )
    passes = is_feasible and isfinite(point.f) and error <= options.tolerance
    return Verdict(Test.ABSOLUTE_KKT, error, options.tolerance) if passes else None
