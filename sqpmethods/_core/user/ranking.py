"""Which of two points is better, for choosing the one that a failed run returns."""

from __future__ import annotations

from math import inf

NEGLIGIBLE_VIOLATION = 1e-8  # Points with less violation are ranked as feasible. The termination test does not use it.


def rank(violation: float, f: float) -> tuple[float, float]:
    """A sort key: feasible points first, by their objective, and then the others, by their violation. NaN is last."""
    if violation <= NEGLIGIBLE_VIOLATION:
        violation = 0.0
    return violation if violation < inf else inf, f if f < inf else inf
