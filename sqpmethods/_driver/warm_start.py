"""The saved state of a run, `result.state`: plain data, marked with the version of its format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Array
from .._problem.model import Model
from .._problem.point import Scales
from .._problem.problem import Problem
from .._steps.protocol import Memory

VERSION = 1


def save_state(method: str, problem: Problem, user_x: Array, memory: Memory | None) -> dict[str, Any]:
    """`x` is the last iterate, which after a failure may not be the best point. All else is in scaled units."""
    model, scales = problem.model, problem.scales
    state = {
        "version": VERSION,
        "method": method,
        "sizes": [block.lower.size for block in model.blocks],
        "equal": model.equal,
        "x0": model.given_start,
        "x": user_x.copy(),
        "scales": list(scales),
        "central": problem.differences.central,
        "noise": problem.noise,
    }
    if memory is not None:  # `numbers` is a list, since scipy cannot print an empty dict
        state["numbers"] = [[name, float(value)] for name, value in memory.numbers.items()]
        state["penalty"] = memory.penalty and float(memory.penalty)
        state["hessian"] = memory.hessian.save()
    return state


class WarmStart:
    """The `warm_start` option, checked against the problem at hand."""

    def __init__(self, result: Any, model: Model) -> None:
        state = result.get("state") if isinstance(result, Mapping) else None
        if not isinstance(state, Mapping) or "version" not in state:
            raise TypeError("warm_start must be a result, or a callback's intermediate_result, from sqpmethods")
        if state["version"] != VERSION:
            raise ValueError(
                f"warm_start has state format {state['version']}, and this release reads format {VERSION}. "
                "Upgrade sqpmethods, or start from warm_start.x alone."
            )
        sizes = [block.lower.size for block in model.blocks]
        if state["x"].size != model.n or list(state["sizes"]) != sizes:
            raise ValueError(
                f"warm_start has another shape: {state['x'].size} variables and constraints of sizes "
                f"{state['sizes']}, where this problem has {model.n} and {sizes}"
            )
        self.state = state
        # The earlier call's x0, or its answer, both mean "go on from there". Any other x0 is meant as given.
        resumes = any(np.array_equal(model.given_start, known) for known in (state["x0"], result["x"]))
        self.x = np.clip(state["x"], model.xl, model.xu) if resumes else model.x0
        self.scales = Scales(*state["scales"])
        self.has_learnt = "hessian" in state

    def restore_differences(self, problem: Problem) -> None:
        problem.differences.central |= self.state["central"]
        problem.noise = self.state["noise"]

    def restore(self, method: str, memory: Memory) -> None:
        memory.penalty = self.state["penalty"]
        memory.hessian.load(self.state["hessian"])
        if self.state["method"] == method:
            memory.numbers.update(self.state["numbers"])
