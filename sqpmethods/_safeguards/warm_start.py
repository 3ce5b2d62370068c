"""Resumes a run from `result.state`, in any format that a release has written."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.linalg.arrays import norm_inf
from .._core.options import Options
from .._core.point import Point, Scales
from .._large.user_problem import SparseAwareProblem
from .problem import GuardedProblem
from .scaling.rescale import first_scales

READABLE_STATE_FORMATS = (1, 2)  # Format 1 has no origin among its scales, and a noise level that is no longer read.
MAX_WARM_START_RATIO = 1e3  # If x or the objective differs by a larger factor, the saved scaling no longer applies.


class WarmStart:
    """The `warm_start` option, checked against the problem at hand."""

    def __init__(self, options: Options, user: SparseAwareProblem) -> None:
        result: Any = options.warm_start
        state = result.get("state") if isinstance(result, Mapping) else None
        if not isinstance(state, Mapping) or "version" not in state:
            raise TypeError("warm_start must be a result, or a callback's intermediate_result, from sqpmethods")
        if state["version"] not in READABLE_STATE_FORMATS:
            raise ValueError(
                f"warm_start has state format {state['version']}, and this release reads formats "
                f"{READABLE_STATE_FORMATS}. Upgrade sqpmethods, or start from warm_start.x alone."
            )
        sizes = [block.lower.size for block in user.blocks]
        if state["x"].size != user.n or list(state["sizes"]) != sizes:
            raise ValueError(
                f"warm_start has another shape: {state['x'].size} variables and constraints of sizes "
                f"{state['sizes']}, where this problem has {user.n} and {sizes}"
            )
        self.state = state
        # The earlier call's x0, or its answer, both mean "resume". Any other x0 is used as given.
        resumes = any(np.array_equal(user.given_start, known) for known in (state["x0"], result["x"]))
        self.x = np.clip(state["x"], user.xl, user.xu) if resumes else user.x0
        self.first_x = np.clip(state.get("first_x", state["x0"]), user.xl, user.xu) if resumes else None
        scales = Scales(*state["scales"])
        is_suitable = resumes or self._has_similar_magnitudes(scales)
        if options.x_scale is not None:  # the scales that it gives must be those that were saved
            is_given = np.asarray(options.x_scale) > 0
            is_suitable = is_suitable and bool(np.all(first_scales(user, options).x == scales.x, where=is_given))
        self.scales = scales if is_suitable else None
        self._objective_magnitude = np.nan_to_num(abs(result.get("cost", result["fun"])))
        self._gradient = np.nan_to_num(result["grad"])

    def _has_similar_magnitudes(self, scales: Scales) -> bool:
        """Whether the variables are about as large as they were."""
        factors = 1.0 if scales.x is None else scales.x
        origin = 0.0 if scales.origin is None else scales.origin
        current, saved = np.abs(self.x - origin) / factors, np.abs(self.state["x"] - origin) / factors
        has_shrunk = (current > 0) & (MAX_WARM_START_RATIO * current < saved) & (saved > 0.1)
        has_grown = current > MAX_WARM_START_RATIO * np.maximum(saved, 1.0)
        return not np.any(has_shrunk | has_grown)

    def saved_state(self, method: str, problem: GuardedProblem, point: Point) -> dict[str, Any] | None:
        """The earlier run's solver state, unless the objective's magnitude shows that its units have changed."""
        if self.scales is None or "hessian" not in self.state:
            return None
        saved = problem.scales.f * max(self._objective_magnitude, norm_inf(self._gradient * problem.x_factors))
        current = max(point.gradient_norm, np.nan_to_num(abs(point.f)))
        has_shrunk = saved > 1 / MAX_WARM_START_RATIO and MAX_WARM_START_RATIO * current < min(saved, 1.0)
        if has_shrunk or current > MAX_WARM_START_RATIO * max(saved, 1.0):
            return None
        return {**self.state, "numbers": self.state["numbers"] if self.state["method"] == method else []}
