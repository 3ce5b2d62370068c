"""The sections on time and memory."""

from __future__ import annotations

from collections import defaultdict
from math import nan

from .. import problems
from .bench import Bench, cost_ratio
from .counts import count_cell
from .page import NOTHING, figure, table
from .profiles import draw_profile
from .runs import DENSE, GIVEN, HS_GRADIENTS, HS_VALUES, HUGE, SPARSE_GRADIENTS, SPARSE_HESSIANS, Run
from .solvers import IPOPT


def small(bench: Bench) -> str:
    tables = [_ratios(bench, run, calls=True) for run in (HS_VALUES, HS_GRADIENTS)]
    return "\n\n".join([*tables, _profile(bench, HS_GRADIENTS)])


def dense(bench: Bench) -> str:
    return "\n\n".join([_ratios(bench, DENSE), _profile(bench, DENSE)])


def sparse(bench: Bench) -> str:
    tables = [_ratios(bench, run) for run in (SPARSE_HESSIANS, SPARSE_GRADIENTS)]
    return "\n\n".join([*tables, _profile(bench, SPARSE_HESSIANS)])


def huge(bench: Bench) -> str:
    rows = bench.timed(HUGE)
    base = rows.get(HUGE.base, {})
    lines = [
        [name, solver, row.verdict, figure(row.seconds / base[name].seconds if base else nan), figure(row.megabytes)]
        for solver in rows
        for name, row in rows[solver].items()
    ]
    return table(["Problem", "Solver", "Verdict", f"Time / {HUGE.base}", "Memory, MB"], lines, text_columns=3)


def growth(bench: Bench) -> str:
    rows = bench.timed(SPARSE_HESSIANS)
    families = defaultdict(list)
    for name in rows["squid"]:
        families[name.partition("-")[0]].append(name)
    lines = []
    for family, names in families.items():
        if len(names) != 2:
            continue
        sizes = " → ".join(f"{problems.load(name).x0.size:,}" for name in names)
        for solver in (solver for solver in ("squid", IPOPT) if solver in rows):
            smaller, larger = (rows[solver][name] for name in names)
            cells = [NOTHING] * 3
            if smaller.verdict == larger.verdict == "solved":
                memory = larger.megabytes / smaller.megabytes if smaller.megabytes > 0 else nan
                cells = [figure(larger.seconds / smaller.seconds), figure(memory), figure(larger.megabytes)]
            lines.append([family, sizes, solver, *cells])
    header = ["Family", "Variables", "Solver", "Time grows by", "Memory grows by", "Memory of the larger, MB"]
    return table(header, lines, text_columns=3)


def _ratios(bench: Bench, run: Run, calls: bool = False) -> str:
    rows = bench.timed(run)
    lines = [[f"Solved, of {len(rows['squid'])}", *(count_cell(of_one) for of_one in rows.values())]]
    timeouts = [sum(row.verdict == "timeout" for row in of_one.values()) for of_one in rows.values()]
    if any(timeouts):
        lines.append([f"Stopped at {run.limit * bench.patience:g} s", *timeouts])
    costs = {"Time": "seconds", "Objective calls": "calls"} if calls else {"Time": "seconds"}
    if run.base in rows:
        for title, cost in costs.items():
            ratios = [cost_ratio(of_one, rows[run.base], cost) for of_one in rows.values()]
            lines.append([f"{title} / {run.base}", *map(figure, ratios)])
    return table([f"Given {GIVEN[run.order]}", *rows], lines)


def _profile(bench: Bench, run: Run) -> str:
    path = f"images/profile-{run.problem_set}.png"
    draw_profile(bench.timed(run), f"The {run.problem_set} set, given {GIVEN[run.order]}", bench.output / path)
    return f"![Performance profile of solve times: {run}]({path})"
