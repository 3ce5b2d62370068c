"""Carries out runs, judges every answer, and keeps the rows for all the sections that need them."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from importlib import import_module
from math import nan
from pathlib import Path
from statistics import geometric_mean
from typing import Any, TypeVar

import numpy as np

from .. import problems
from ..problems import judge
from .attempt import FORK, attempt
from .runs import COUNTED, VARIANTS, Run
from .solvers import OURS, Setup, is_installed

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    verdict: str
    seconds: float = nan
    calls: float = nan
    megabytes: float = nan


Rows = dict[str, dict[str, Row]]  # by solver, and then by problem


class Bench:
    def __init__(self, output: Path, only: Collection[str] | None, patience: float) -> None:
        self.output, self.only, self.patience = output, only, patience
        self.started = time.perf_counter()
        self._rows: dict[tuple[Run, bool], Rows] = {}

    def best_values(self, problem_set: str) -> dict[str, float]:
        known = problems.best_values(problem_set)
        return {name: best for name, best in known.items() if self.only is None or name in self.only}

    def counted(self, run: Run) -> Rows:
        """Every problem solved once, on all cores. The times are not fit to compare."""
        return self._measure(run, timed=False, known=None)

    def timed(self, run: Run) -> Rows:
        """One solve at a time. Where the run is also counted, a solve that failed then is not tried again."""
        return self._measure(run, timed=True, known=self.counted(run) if run in COUNTED else None)

    def _measure(self, run: Run, timed: bool, known: Rows | None) -> Rows:
        if (run, timed) not in self._rows:
            solvers = [solver for solver in run.solvers if is_installed(solver)]
            tasks = {}
            for name, best in self.best_values(run.problem_set).items():
                chosen = [s for s in solvers if known is None or known[s][name].verdict == run.wanted]
                tasks[name] = (run, name, best, chosen, run.limit * self.patience, timed)
            found = self.each(f"{'timing' if timed else 'solving'} {run}", _solve_with_each, tasks, alone=timed)
            self._rows[run, timed] = {
                solver: {name: found[name].get(solver) or (known or {})[solver][name] for name in tasks}
                for solver in solvers
            }
        return self._rows[run, timed]

    def each(self, title: str, work: Callable[..., T], tasks: dict[str, tuple[Any, ...]], alone: bool) -> dict[str, T]:
        """`work(*task)` for each named task, in other processes, with a line of progress."""
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        pool = ProcessPoolExecutor(1 if alone else cores, mp_context=FORK, initializer=_load_libraries)
        try:
            futures = {pool.submit(work, *task): name for name, task in tasks.items()}
            self.say(f"{title}: 0 of {len(tasks)}")
            for done, future in enumerate(as_completed(futures), 1):
                if sys.stderr.isatty() or done % max(1, len(tasks) // 4) == 0:
                    self.say(f"{title}: {done} of {len(tasks)}, {futures[future]}")
            return {name: future.result() for future, name in futures.items()}
        finally:
            pool.shutdown(cancel_futures=True)

    def say(self, text: str) -> None:
        minutes, seconds = divmod(round(time.perf_counter() - self.started), 60)
        line = f"[{minutes:2}:{seconds:02}] {text}"
        print(f"\033[K{line}\r" if sys.stderr.isatty() else f"{line}\n", end="", file=sys.stderr, flush=True)


def _load_libraries() -> None:
    """Imports on first use would otherwise be charged to every solve, since each has a new process."""
    import_module("qpsolvers")
    for name, sparse in (("chain-5", False), ("oscillator-150", True)):
        Setup(problems.load(name), 2, sparse).prepare(OURS[0])()


def _solve_with_each(run: Run, name: str, best: float, solvers: list[str], limit: float, timed: bool) -> dict[str, Row]:
    original = problems.load(name)
    model = VARIANTS[run.variant](original)
    inspect = judge.inspector(model if run.wanted == "infeasible" else original)
    setup, rows = Setup(model, run.order, run.sparse), {}
    for solver in solvers:
        outcome = attempt(setup.prepare(solver), limit, timed)
        if isinstance(outcome, str):
            rows[solver] = Row(outcome)
            continue
        with np.errstate(all="ignore"):
            verdict = judge.verdict(inspect(np.asarray(outcome.answer.x, dtype=float)), outcome.answer.claim, best)
        rows[solver] = Row(verdict, outcome.seconds, max(1, outcome.answer.objective_calls), outcome.megabytes)
    return rows


def solved(rows: dict[str, Row], wanted: str = "solved") -> list[str]:
    return [name for name, row in rows.items() if row.verdict == wanted]


def mean(ratios: Iterable[float]) -> float:
    """The geometric mean, or NaN of nothing."""
    ratios = list(ratios)
    return geometric_mean(ratios) if ratios else nan


def cost_ratio(rows: dict[str, Row], base: dict[str, Row], cost: str = "seconds") -> float:
    """The mean of `rows` over `base`, on the problems that both solve."""
    both = [name for name in solved(rows) if base[name].verdict == "solved"]
    return mean(getattr(rows[name], cost) / getattr(base[name], cost) for name in both)
