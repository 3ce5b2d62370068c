"""An infinity-norm trust region for the steps of sparse QPs whose Hessian may be indefinite."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from ..._core.qp.problem import QP, Step

RADIUS_GROWTH = 2.0  # The next radius, relative to the move that the line search accepted.
MIN_RADIUS_FRACTION = 0.1  # The least next radius, relative to a step that the line search shortened.
MAX_SHORTENED_RADIUS = 10.0  # The greatest next radius after such a step, relative to the typical x.


class TrustRegion:
    """The radius is infinite until the line search shortens a step. All the QPs of a run share it."""

    radius = inf

    def reset(self) -> None:
        self.radius = inf

    def update(self, step_norm: float, step_length: float, x_norm: float) -> None:
        """After the line search took `step_length` times a step of this norm."""
        if step_length < 1:
            self.radius = step_norm * min(1.0, max(RADIUS_GROWTH * step_length, MIN_RADIUS_FRACTION))
            self.radius = min(self.radius, MAX_SHORTENED_RADIUS * x_norm)
        else:
            self.radius = max(self.radius, RADIUS_GROWTH * step_norm)

    def restrict(self, qp: QP) -> QP:
        n, lower, upper = qp.g.size, qp.lower.copy(), qp.upper.copy()
        lower[:n], upper[:n] = np.clip(-self.radius, lower[:n], upper[:n]), np.clip(self.radius, lower[:n], upper[:n])
        return replace(qp, lower=lower, upper=upper)


def without_trust_region_multipliers(step: Step, qp: QP, restricted: QP) -> Step:
    """Sets to zero the multipliers of the bounds that belong to the trust region, and not to the problem."""
    multipliers = step.multipliers
    multipliers[np.where(multipliers > 0, restricted.upper < qp.upper, restricted.lower > qp.lower)] = 0.0
    return step
