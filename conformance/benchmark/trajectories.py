"""The section on trajectories that dymos hands to SLSQP, run as they are and inside `instead_of_slsqp`."""

from __future__ import annotations

import os
from contextlib import nullcontext
from tempfile import TemporaryDirectory

from sqpmethods import instead_of_slsqp

from .attempt import attempt
from .bench import Bench
from .callers import Outcome, answer
from .page import NOTHING, ratio, table

TRAJECTORY_TIME_LIMIT = 20.0  # Seconds of processor time for one solve.
HEADER = (
    "Trajectory",
    "squid's answer, against SLSQP's",
    "Variables",
    "Runs of the model: SLSQP, squid",
    "Gradients: SLSQP, squid",
    "Runs of the model, squid / SLSQP",
    "Time, squid / SLSQP",
)


def trajectories(bench: Bench) -> str:
    from ..problems.trajectories import CASES  # importing dymos takes seconds

    names = [name for name in CASES if bench.only is None or name.partition(":")[0] in bench.only]
    found = bench.each("trajectories", _both, {name: (name, TRAJECTORY_TIME_LIMIT * bench.patience) for name in names})
    return table(HEADER, ([name, *_cells(*pair)] for name, pair in found.items()), text_columns=2)


def _cells(theirs: Outcome | str, ours: Outcome | str) -> list[object]:
    if isinstance(ours, str):
        return [f"**squid: {ours}**", *[NOTHING] * 5]
    if isinstance(theirs, str):
        verdict = f"SLSQP: {theirs}" if ours.success else "both fail"
        return [verdict, ours.variables, f"{NOTHING}, {ours.calls}", f"{NOTHING}, {ours.gradients}", NOTHING, NOTHING]
    counts = f"{theirs.calls}, {ours.calls}", f"{theirs.gradients}, {ours.gradients}"
    ratios = ratio(ours.calls / theirs.calls), ratio(ours.seconds / theirs.seconds)
    return [answer(theirs, ours), ours.variables, *counts, *ratios]


def _both(name: str, limit: float) -> tuple[Outcome | str, Outcome | str]:
    return _measure(name, False, limit), _measure(name, True, limit)


def _measure(name: str, is_redirected: bool, limit: float) -> Outcome | str:
    from ..problems.trajectories import CASES, TIMES

    def solve() -> Outcome:
        os.chdir(folder)  # OpenMDAO writes its colourings to disk
        problem = CASES[name]()
        with instead_of_slsqp() if is_redirected else nullcontext():
            run = problem.run_driver()
        variables = sum(values.size for values in problem.driver.get_design_var_values().values())
        duration = problem.get_val(TIMES)[-1].item()
        return Outcome(variables, run.success, duration, run.model_evals, 0.0, run.deriv_evals)

    with TemporaryDirectory() as folder:
        outcome = attempt(solve, limit, timed=False)
    return outcome if isinstance(outcome, str) else outcome.answer._replace(seconds=outcome.seconds)
