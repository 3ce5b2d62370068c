"""The section on solves that other packages hand to SLSQP, run as they are and inside `instead_of_slsqp`."""

from __future__ import annotations

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Callable
from math import isclose
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from sqpmethods import instead_of_slsqp

from .bench import Bench, mean
from .page import ratio, table

SAME_ANSWER_TOLERANCE = 1e-6  # Two objectives with this relative difference count as the same answer.
COMPARABLE_ANSWER_TOLERANCE = 1e-3  # Up to this relative difference, the costs of two answers enter the mean.
CALLER_TIMINGS = 2  # Of each solve. The least is reported.


class Outcome(NamedTuple):
    variables: int
    success: bool
    objective: float
    calls: int
    seconds: float
    gradients: int = 0


def callers(bench: Bench) -> str:
    from .packages import CASES  # importing them takes seconds

    tasks = {name: (name,) for name in CASES if bench.only is None or name.partition(":")[0] in bench.only}
    pairs = bench.each("other packages", _both, tasks)
    lines: list[list[object]] = [
        [name, answer(theirs, ours), ours.variables, theirs.calls, ours.calls, *map(ratio, _ratios(theirs, ours))]
        for name, (theirs, ours) in pairs.items()
    ]
    alike = [_ratios(theirs, ours) for theirs, ours in pairs.values() if _are_alike(theirs, ours)]
    means = (ratio(mean(ratios[i] for ratios in alike)) for i in range(2))
    title = f"mean of the {len(alike)} whose answers agree to {COMPARABLE_ANSWER_TOLERANCE:.1%}"
    lines.append([title, "", "", "", "", *means])
    header = ["Solve", "squid's answer, against SLSQP's", "Variables", "Calls by SLSQP", "Calls by squid"]
    header += ["Calls, squid / SLSQP", "Time, squid / SLSQP"]
    return table(header, lines, text_columns=2)


def answer(theirs: Outcome, ours: Outcome) -> str:
    if not (ours.success and theirs.success):
        if ours.success:
            return "SLSQP fails"
        return "**squid fails**" if theirs.success else "both fail"
    if isclose(ours.objective, theirs.objective, rel_tol=SAME_ANSWER_TOLERANCE):
        return "same"
    return "better" if ours.objective < theirs.objective else "**worse**"


def _are_alike(theirs: Outcome, ours: Outcome) -> bool:
    return (
        theirs.success
        and ours.success
        and isclose(ours.objective, theirs.objective, rel_tol=COMPARABLE_ANSWER_TOLERANCE)
    )


def _ratios(theirs: Outcome, ours: Outcome) -> tuple[float, float]:
    return ours.calls / theirs.calls, ours.seconds / theirs.seconds


def _both(name: str) -> tuple[Outcome, Outcome]:
    from .packages import CASES

    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = measure(CASES[name])
        with instead_of_slsqp():
            return theirs, measure(CASES[name])


def measure(pose: Callable[[], Any]) -> Outcome:
    """A first run is watched for the last result that scipy returns, since most packages keep it to themselves."""
    results, times = [], []

    def watch(frame: FrameType, event: str, value: Any) -> None:
        if event == "return" and isinstance(value, OptimizeResult) and {"x", "success", "nfev"} <= value.keys():
            results.append((np.size(value.x), bool(value.success), value.nfev))

    sys.setprofile(watch)
    try:
        objective = np.asarray(pose()).item()
    finally:
        sys.setprofile(None)
    for _ in range(CALLER_TIMINGS):
        start = time.process_time()
        pose()
        times.append(time.process_time() - start)
    variables, success, calls = results[-1]
    return Outcome(variables, success, objective, calls, min(times))
