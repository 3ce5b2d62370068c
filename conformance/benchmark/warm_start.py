"""The section on the iterations that `warm_start` saves."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

import sqpmethods

from .. import problems
from ..problems.model import scipy_arguments
from .bench import Bench, mean
from .page import figure, table

MIN_RESUMED_ITERATIONS = 4  # A shorter run is not worth stopping halfway.
WARM_START_MAXITER = 200  # Of every solve in this section.
SEQUENCE_LENGTH = 3  # The number of changed problems that are solved one after another.
SEQUENCE_CHANGE = 0.01  # Of each change, relative to the objective's size.
HEADER = (
    "Method",
    "Iterations, stopped and resumed / in one run",
    "Resumed runs that succeed",
    "Iterations of a sequence, with `warm_start` / from the last `x`",
    "Sequences that succeed",
)


@dataclass(frozen=True)
class Ratios:
    """None where the problem gives nothing to compare with, and NaN where the warm start failed."""

    resumed: float | None = None
    sequence: float | None = None


def warm_start(bench: Bench) -> str:
    tasks = {name: (name,) for name in list(bench.best_values("hs"))[::2]}
    found = bench.each("warm starts", _measure, tasks).values()
    lines = []
    for method in sqpmethods.METHODS:
        resumed, sequence = [of_one[method].resumed for of_one in found], [of_one[method].sequence for of_one in found]
        lines.append([method, *_cells(resumed), *_cells(sequence)])
    return table(HEADER, lines)


def _cells(ratios: list[float | None]) -> tuple[str, str]:
    tried = [ratio for ratio in ratios if ratio is not None]
    succeeded = [ratio for ratio in tried if ratio > 0]
    return figure(mean(succeeded)), f"{len(succeeded)} of {len(tried)}"


def _measure(name: str) -> dict[str, Ratios]:
    arguments = scipy_arguments(problems.load(name), order=1, sparse=False, calls=Counter())
    ratios = {}
    for title, method in sqpmethods.METHODS.items():
        problem = {**arguments, "method": method}
        whole = _solve(problem)
        ratios[title] = Ratios(_resumed(problem, whole), _sequence(problem, whole)) if whole.success else Ratios()
    return ratios


def _solve(problem: dict[str, Any], **options: Any) -> OptimizeResult:
    return minimize(**problem, options={"maxiter": WARM_START_MAXITER, **options})


def _resumed(problem: dict[str, Any], whole: OptimizeResult) -> float | None:
    if whole.nit < MIN_RESUMED_ITERATIONS:
        return None
    first = _solve(problem, maxiter=whole.nit // 2)
    second = _solve(problem, warm_start=first)
    return (first.nit + second.nit) / whole.nit if second.success else nan


def _sequence(problem: dict[str, Any], whole: OptimizeResult) -> float | None:
    """Each change adds a random linear term, worth about `SEQUENCE_CHANGE` of the objective's size."""
    rng, slope = np.random.default_rng(0), np.zeros(whole.x.size)
    size = SEQUENCE_CHANGE * max(1.0, abs(whole.fun)) / np.maximum(1.0, np.abs(whole.x)) / np.sqrt(whole.x.size)
    warm = cold = whole
    warm_iterations = cold_iterations = 0
    for _ in range(SEQUENCE_LENGTH):
        slope = slope + size * rng.standard_normal(slope.size)
        changed = _tilted(problem, slope)
        cold = _solve({**changed, "x0": cold.x})
        if not cold.success:
            return None
        warm = _solve({**changed, "x0": warm.x}, warm_start=warm)
        if not warm.success:
            return nan
        warm_iterations, cold_iterations = warm_iterations + warm.nit, cold_iterations + cold.nit
    return max(1, warm_iterations) / cold_iterations if cold_iterations else None


def _tilted(problem: dict[str, Any], slope: np.ndarray) -> dict[str, Any]:
    return {**problem, "fun": lambda x: problem["fun"](x) + slope @ x, "jac": lambda x: problem["jac"](x) + slope}
