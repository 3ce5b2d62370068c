"""The saved state of a run, `result.state`: plain data, marked with the version of its format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._linalg.arrays import Array, norm_inf
from .._scaled.point import Point, Scales
from .._scaled.problem import ScaledProblem
from .._sqp.protocol import MethodState
from .._user.problem import UserProblem

STATE_FORMAT = 2
READABLE_STATE_FORMATS = (1, 2)  # format 1 has no origin among its scales, and a noise level that is no longer read
MAX_WARM_START_MISMATCH = 1e3  # the factor between two runs' figures that shows them to be of another problem


def save_state(method: str, problem: ScaledProblem, user_x: Array, method_state: MethodState | None) -> dict[str, Any]:
    """`x` is the last iterate, which after a failure may not be the best point. All else is in scaled units."""
    user, scales = problem.user, problem.scales
    state = {
        "version": STATE_FORMAT,
        "method": method,
        "sizes": [block.lower.size for block in user.blocks],
        "equal": user.equal,
        "x0": user.given_start,
        "x": user_x.copy(),
        "scales": list(scales),
        "central": problem.accuracy.central and problem.accuracy.errors is None,
    }
    return state if method_state is None else state | method_state.save()


class WarmStart:
    """The `warm_start` option, checked against the problem at hand."""

    def __init__(self, result: Any, user: UserProblem) -> None:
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
        # The earlier call's x0, or its answer, both mean "go on from there". Any other x0 is meant as given.
        resumes = any(np.array_equal(user.given_start, known) for known in (state["x0"], result["x"]))
        self.x = np.clip(state["x"], user.xl, user.xu) if resumes else user.x0
        self.first_x = np.clip(state["x0"], user.xl, user.xu) if resumes else None
        self.scales = Scales(*state["scales"]) if resumes or self._suits(Scales(*state["scales"])) else None
        self._level = np.nan_to_num(abs(result.get("cost", result["fun"]))), np.nan_to_num(result["grad"])

    def _suits(self, scales: Scales) -> bool:
        """Whether the variables are about as large as they were."""
        units, origin = 1.0 if scales.x is None else scales.x, 0.0 if scales.origin is None else scales.origin
        now, then = np.abs(self.x - origin) / units, np.abs(self.state["x"] - origin) / units
        has_shrunk = (now > 0) & (MAX_WARM_START_MISMATCH * now < then) & (then > 0.1)
        return not np.any(has_shrunk | (now > MAX_WARM_START_MISMATCH * np.maximum(then, 1.0)))

    def saved_state(self, method: str, problem: ScaledProblem, point: Point) -> dict[str, Any] | None:
        """What the earlier run learnt, unless the objective's units have changed since."""
        if self.scales is None or "hessian" not in self.state:
            return None
        f, gradient = self._level
        then = problem.scales.f * max(
            f, norm_inf(gradient if problem.scales.x is None else gradient * problem.scales.x)
        )
        now = max(point.gradient_norm, np.nan_to_num(abs(point.f)))
        if now > MAX_WARM_START_MISMATCH * max(then, 1.0) or MAX_WARM_START_MISMATCH * now < min(then, 1.0) * (
            then > 1 / MAX_WARM_START_MISMATCH
        ):
            return None
        return {**self.state, "numbers": self.state["numbers"] if self.state["method"] == method else []}
