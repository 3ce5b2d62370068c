"""Carries out runs, judges every answer, and keeps the rows for all the sections that need them."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, dataclass, field
from importlib import import_module
from math import nan
from pathlib import Path
from statistics import geometric_mean
from typing import Any, TypeVar

import numpy as np

import sqpmethods

from .. import problems
from ..problems import judge
from .attempt import FORK, Attempt, attempt
from .runs import VARIANTS, Run
from .solvers import OURS, Setup, is_installed, is_ours
from .store import Store

T = TypeVar("T")
TIMED_VERDICTS = ("solved", "timeout")  # A busy machine can change the measurements that have these verdicts.


@dataclass(frozen=True)
class Row:
    verdict: str
    seconds: float = nan
    calls: float = nan
    constraint_calls: float = nan  # of the nonlinear constraints, where there are any and they pass through `minimize`
    megabytes: float = nan
    iterations: float = nan
    interior_iterations: float = 0.0  # those of them that our interior-point phase took


Rows = dict[str, dict[str, Row]]  # by solver, and then by problem


@dataclass
class Bench:
    output: Path
    store: Store
    only: Collection[str] | None = None
    patience: float = 1.0
    jobs: int = 1
    retimes: bool = False  # whether stored solves are timed again; their failures stand either way
    peers_only: bool = False  # whether only the peers run, to fill the store
    started: float = field(default_factory=time.perf_counter)
    _rows: dict[Run, Rows] = field(default_factory=dict)

    def best_values(self, problem_set: str) -> dict[str, Any]:
        known = problems.best_values(problem_set)
        return {name: best for name, best in known.items() if self.only is None or name in self.only}

    def selected(self, solvers: Iterable[str]) -> list[str]:
        return [solver for solver in solvers if is_installed(solver) and not (self.peers_only and is_ours(solver))]

    def rows(self, run: Run) -> Rows:
        self.measure([run])
        return self._rows[run]

    def measure(self, runs: Iterable[Run]) -> None:
        """Those that have no rows yet share one queue, the slowest first, so that no core waits for a long solve."""
        due = sorted((run for run in runs if run not in self._rows), key=lambda run: -run.limit)
        tasks = {}
        for run in due:
            settings = self.selected(run.solvers), run.limit * self.patience, self.store, self.retimes and run.is_timed
            for name, best in self.best_values(run.problem_set).items():
                tasks[f"{run}: {name}"] = (run, name, best, *settings)
        found = self.each("solves", _solve_with_each, tasks) if tasks else {}
        for run in due:
            names, solvers = self.best_values(run.problem_set), self.selected(run.solvers)
            self._rows[run] = {solver: {name: found[f"{run}: {name}"][solver] for name in names} for solver in solvers}

    def each(self, title: str, work: Callable[..., T], tasks: dict[str, tuple[Any, ...]]) -> dict[str, T]:
        """`work(*task)` for each named task, in other processes, with a line of progress."""
        pool = ProcessPoolExecutor(self.jobs, mp_context=FORK, initializer=_load_libraries)
        try:
            futures = {pool.submit(work, *task): name for name, task in tasks.items()}
            self.say(f"{title}: 0 of {len(tasks)}")
            for done, future in enumerate(as_completed(futures), 1):
                if sys.stderr.isatty() or done % max(1, min(len(tasks) // 4, 50)) == 0:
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
    sqpmethods.least_squares(lambda x: x - 1, [0.0])
    for name, sparse in (("chain-5", False), ("oscillator-150", True)):
        Setup(problems.load(name), 2, sparse).prepare(OURS[0])()


def _solve_with_each(
    run: Run, name: str, best: float, solvers: list[str], limit: float, store: Store, retimes: bool
) -> dict[str, Row]:
    task = (str(run), run.is_timed, name, best, limit)
    rows = {solver: Row(**stored) for solver in solvers if (stored := store.get(solver, *task))}
    due = [solver for solver in solvers if solver not in rows or (retimes and rows[solver].verdict in TIMED_VERDICTS)]
    if due:
        original = problems.load(name)
        model = VARIANTS[run.variant](original)
        inspect = judge.inspector(model if run.wanted == "infeasible" else original)
        setup = Setup(model, run.order, run.sparse)
        for solver in due:
            rows[solver] = _judged(attempt(setup.prepare(solver), limit, run.is_timed), inspect, model.units, best)
            store.put(solver, *task, fields=asdict(rows[solver]))
    return rows


def _judged(outcome: Attempt | str, inspect: Callable[[np.ndarray], judge.Point], units: Any, best: float) -> Row:
    if isinstance(outcome, str):
        return Row(outcome)
    answer = outcome.answer
    with np.errstate(all="ignore"):
        verdict = judge.verdict(inspect(np.asarray(answer.x, dtype=float) * units), answer.claim, best)
    calls, constraint_calls = max(1, answer.objective_calls), answer.constraint_calls or nan
    return Row(
        verdict,
        outcome.seconds,
        calls,
        constraint_calls,
        outcome.megabytes,
        max(1, answer.iterations),
        answer.interior_iterations,
    )


def solved(rows: dict[str, Row], wanted: str = "solved") -> list[str]:
    return [name for name, row in rows.items() if row.verdict == wanted]


def interior_share(rows: dict[str, Row]) -> float:
    """The fraction of the iterations on the solved problems that the interior-point phase took."""
    of_solved = [rows[name] for name in solved(rows)]
    return sum(row.interior_iterations for row in of_solved) / (sum(row.iterations for row in of_solved) or nan)


def mean(ratios: Iterable[float]) -> float:
    """The geometric mean of those that are known, or NaN."""
    known = [ratio for ratio in ratios if ratio > 0]
    return geometric_mean(known) if known else nan


def cost_ratio(rows: dict[str, Row], base: dict[str, Row], cost: str = "seconds", wanted: str = "solved") -> float:
    """The mean of `rows` over `base`, on the problems that both get right."""
    both = [name for name in solved(rows, wanted) if base[name].verdict == wanted]
    return mean(getattr(rows[name], cost) / getattr(base[name], cost) for name in both)
