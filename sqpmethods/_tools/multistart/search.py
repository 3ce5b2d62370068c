"""Solves from every start, and gathers the results into one."""

from __future__ import annotations

from typing import Any

from scipy.optimize import OptimizeResult

from ..._core.linalg.arrays import Array
from ..._core.output.result import Result
from ..._core.output.warning import warn
from ..._parallel.pools import Pool
from ..._parallel.workers import MISMATCH_REASON
from .minima import distinct_best
from .solves import Solve, first_mismatch, solve_all, summary

FAILURE_FIELDS = ("status", "x", "fun", "constr_violation")


def search(solve: Solve, points: Array, ranges: Array, separation: float, workers: Any, disp: bool) -> OptimizeResult:
    """If the workers' values do not hold in this process, every start is solved again without them."""
    discarded, checking_calls = [], 0
    with Pool(workers) as pool:
        results = solve_all(solve, points, pool, disp)
        if pool.is_concurrent and not pool.is_serial:
            culprit, checking_calls = first_mismatch(solve, distinct_best(results, separation, ranges))
            if culprit is not None:
                pool.give_up(MISMATCH_REASON.format(culprit))
                discarded, results = results, solve_all(solve, points, pool, disp)
    _announce_exceptions(results)
    best, all_runs = distinct_best(results, separation, ranges), discarded + results
    return Result(
        best[0],
        minima=[Result(result) for result in best if result.success],
        failures=[
            dict(start=index, x0=points[index], message=summary(result), **{k: result.get(k) for k in FAILURE_FIELDS})
            for index, result in enumerate(results)
            if not result.success
        ],
        total_nfev=sum(run.nfev for run in all_runs) + checking_calls,
        total_njev=sum(run.njev for run in all_runs),
        total_nhev=sum(run.nhev for run in all_runs),
    )


def _announce_exceptions(results: list[OptimizeResult]) -> None:
    """Warns if some starts raised, and raises if all did."""
    if crashes := [result for result in results if "raised" in result]:
        first = crashes[0]
        if len(crashes) == len(results):
            raise first.raised.error
        message = f"{len(crashes)} of {len(results)} starts raised; see result.failures. The first {first.message}"
        warn(message, RuntimeWarning)
