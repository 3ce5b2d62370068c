"""The section on curve fits."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ..problems.fits import CONSTRAINED, FORMS, Fit
from .attempt import attempt
from .bench import Bench, Row, cost_ratio, solved
from .page import NOTHING, figure, table
from .solvers import FIT_SOLVERS, OUR_FIT, SCIPY_FIT, prepare_fit
from .store import Store

FIT_TIME_LIMIT = 10.0  # Seconds of processor time for one fit.
HEADER = ("Form", "Solver", "Fits", "Solved", "False successes", "Calls, over those of our `least_squares`")


def fits(bench: Bench) -> str:
    solvers = bench.selected(FIT_SOLVERS)
    tasks = {
        name: (name, best, solvers, FIT_TIME_LIMIT * bench.patience, bench.store)
        for name, best in bench.best_values("fits").items()
    }
    found = bench.each("fits", _fit_with_each, tasks)
    if bench.peers_only:
        return ""
    lines = []
    for form in FORMS:
        ours = {name: found[name][form, OUR_FIT] for name in tasks}
        for solver in solvers:
            if not _takes(solver, form):
                lines.append([form, solver, *[NOTHING] * 4])
                continue
            rows = {name: found[name][form, solver] for name in tasks}
            counts = len(rows), len(solved(rows)), len(solved(rows, "wrong"))
            lines.append([form, solver, *counts, figure(cost_ratio(rows, ours, "calls"))])
    return table(HEADER, lines, text_columns=2)


def _takes(solver: str, form: str) -> bool:
    return solver != SCIPY_FIT or form != CONSTRAINED


def _fit_with_each(name: str, best: Any, solvers: list[str], limit: float, store: Store) -> dict[tuple[str, str], Row]:
    rows = {}
    for form in FORMS:
        fit, task = Fit(name, form, best), ("fits", form, name, best, limit)
        for solver in (solver for solver in solvers if _takes(solver, form)):
            if (stored := store.get(solver, *task)) is None:
                store.put(solver, *task, fields=(stored := asdict(_measure(fit, solver, limit))))
            rows[form, solver] = Row(**stored)
    return rows


def _measure(fit: Fit, solver: str, limit: float) -> Row:
    outcome = attempt(prepare_fit(fit, solver), limit, timed=False)
    if isinstance(outcome, str):
        return Row(outcome)
    with np.errstate(all="ignore"):
        verdict = fit.verdict(outcome.answer.x, outcome.answer.claim)
    return Row(verdict, outcome.seconds, outcome.answer.objective_calls)
