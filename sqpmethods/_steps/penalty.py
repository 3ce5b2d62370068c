"""What the penalty methods share beyond their papers: a weight that may fall again, and the blend of two steps."""

from __future__ import annotations

from math import sqrt

from .._arrays import Array
from .._problem.problem import Point
from .line_search import linear_violation
from .protocol import Memory
from .quasi_newton import T

GREATEST_PENALTY = 1e20


def relaxed(memory: Memory, penalty: float, needed: float) -> float:
    """A lower penalty, if it is far above what the multipliers need.

    The papers only ever raise it, and one bad start then forces short steps to the end. Each relief raises the
    bar for the next, so there are finitely many and the convergence proofs apply from the last.
    """
    bar = memory.numbers.get("relief", T.get("bar", 2.0))
    needed = max(needed, 1e-8)
    if penalty <= bar * needed:
        return penalty
    memory.numbers["relief"] = T.get("barg", 1.1) * bar
    return max(needed, T.get("rel", 0.3) * sqrt(penalty * needed))


def blend(point: Point, safe: Array, bold: Array, goal: float) -> tuple[float, float]:
    """The least weight on `safe`, against `bold`, that brings the linearised violation down to `goal`.

    Also returns that violation. It is convex in the weight, so bisection finds the one crossing.
    """
    J_safe, J_bold = point.J.dot(safe), point.J.dot(bold)
    low, high, violation = 0.0, 1.0, linear_violation(point, J_safe)
    for _ in range(12):
        weight = 0.5 * (low + high)
        if (there := linear_violation(point, weight * J_safe + (1 - weight) * J_bold)) <= goal:
            high, violation = weight, there
        else:
            low = weight
    return high, violation
