"""The box that bounds the steps of sparse QPs whose Hessian may be indefinite."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from .problem import QP, Step

GROWTH = 2.0  # of the radius, beyond the move that the line search accepted
SHRINKAGE = 0.1  # the most at one step


class TrustRegion:
    """It has no limit until a step is cut. A run has one, so what one of a method's QPs finds is open to the others."""

    radius = inf

    def open(self) -> None:
        self.radius = inf

    def follow(self, size: float, length: float) -> None:
        """After the line search took `length` times a step of this size."""
        if length < 1:
            self.radius = size * min(1.0, max(GROWTH * length, SHRINKAGE))
        else:
            self.radius = max(self.radius, GROWTH * size)

    def around(self, qp: QP) -> QP:
        n, lower, upper = qp.g.size, qp.lower.copy(), qp.upper.copy()
        lower[:n], upper[:n] = np.clip(-self.radius, lower[:n], upper[:n]), np.clip(self.radius, lower[:n], upper[:n])
        return replace(qp, lower=lower, upper=upper)


def without_box(step: Step, qp: QP, boxed: QP) -> Step:
    """Drops the multipliers of the box, which is no limit of the problem's."""
    multipliers = step.multipliers
    multipliers[np.where(multipliers > 0, boxed.upper < qp.upper, boxed.lower > qp.lower)] = 0.0
    return step
