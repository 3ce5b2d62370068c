"""The sections on time, calls and memory."""

from __future__ import annotations

from math import nan

from .bench import Bench, Rows, cost_ratio, solved
from .counts import count_cell, peers_in
from .page import figure, ratio, table
from .profiles import draw_profile
from .runs import GIVEN, HS_GRADIENTS, LARGE, RUNS, SMALL, Run
from .solvers import OURS

HEADER = ("Set, given", "Peer", "Problems", "Solved: squid, peer")
COSTS = {"Time": "seconds", "Objective calls": "calls", "Constraint calls": "row_calls"}


def small(bench: Bench) -> str:
    lines = [_comparison(run, bench.rows(run), peer, COSTS) for run in SMALL for peer in peers_in(bench.rows(run))]
    return "\n\n".join([table([*HEADER, *COSTS], lines, text_columns=2), _profile(bench, HS_GRADIENTS)])


def large(bench: Bench) -> str:
    costs, lines = {title: cost for title, cost in COSTS.items() if cost != "row_calls"}, []
    for run in LARGE:
        rows = bench.rows(run)
        lines += [[*_comparison(run, rows, peer, costs), _memory(rows, peer)] for peer in peers_in(rows)]
    return table([*HEADER, *costs, "Most MB: squid, peer"], lines, text_columns=2)


def methods(bench: Bench) -> str:
    lines = []
    for run in (run for run in RUNS if set(OURS) <= set(run.solvers) and run.variant != "rescaled"):
        rows, costs = bench.rows(run), ("seconds", "calls", "iterations")
        ratios = [[cost_ratio(rows[name], rows["squid"], cost, run.wanted) for cost in costs] for name in OURS[1:]]
        lines.append([run, *(", ".join(map(figure, of_one)) for of_one in ratios)])
    return table(["Set, given", *OURS[1:]], lines)


def _comparison(run: Run, rows: Rows, peer: str, costs: dict[str, str]) -> list[object]:
    ours, theirs = rows["squid"], rows[peer]
    ratios = (ratio(cost_ratio(ours, theirs, cost)) for cost in costs.values())
    return [run, peer, len(ours), f"{count_cell(ours)}, {count_cell(theirs)}", *ratios]


def _memory(rows: Rows, peer: str) -> str:
    both = set(solved(rows["squid"])) & set(solved(rows[peer]))
    return ", ".join(figure(max((rows[s][name].megabytes for name in both), default=nan)) for s in ("squid", peer))


def _profile(bench: Bench, run: Run) -> str:
    path = f"images/profile-{run.problem_set}.png"
    draw_profile(bench.rows(run), f"The {run.problem_set} set, given {GIVEN[run.order]}", bench.output / path)
    return f"![Performance profile of solve times: {run}]({path})"
