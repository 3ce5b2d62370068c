"""The record of the test that a successful run has passed."""

from __future__ import annotations

from enum import Enum
from typing import Any, NamedTuple


class Test(Enum):
    """The values are the names in `result.termination`."""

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
