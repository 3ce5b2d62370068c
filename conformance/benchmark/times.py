"""The sections on time, calls and memory."""

from __future__ import annotations

from math import isnan, nan

from .bench import Bench, Rows, cost_ratio, interior_share, solved
from .counts import count_cell, peers_in
from .page import NOTHING, figure, ratio, table
from .profiles import draw_profile
from .runs import GIVEN, HS, HS_GRADIENTS, LARGE, OTHER_UNITS, RUNS, SET_HEADING, SMALL, Run
from .solvers import AS_PUBLISHED, IPOPT, OURS, SQP_ALONE

COUNT_HEADINGS = ("Problems", "Solved by squid (false successes)", "Solved by the peer (false successes)")
INTERIOR_HEADING = "squid's iterations in its interior-point phase"
TIME_AND_CALLS = {"Time, squid / peer": "seconds", "Objective calls, squid / peer": "calls"}
ALL_COSTS = {**TIME_AND_CALLS, "Constraint calls, squid / peer": "constraint_calls"}


def small(bench: Bench) -> str:
    bench.measure(SMALL)
    lines = []
    for run in SMALL:
        rows = bench.rows(run)
        lines += [[_title(run, rows), peer, *_comparison(rows, "squid", peer, ALL_COSTS)] for peer in peers_in(rows)]
    header = [SET_HEADING, "Peer", *COUNT_HEADINGS, *ALL_COSTS]
    return "\n\n".join([table(header, lines, text_columns=2), _profile(bench, HS_GRADIENTS)])


def large(bench: Bench) -> str:
    bench.measure(LARGE)
    lines = []
    for run in LARGE:
        rows = bench.rows(run)
        pairs = [("squid", peer) for peer in peers_in(rows)]
        if SQP_ALONE in rows and IPOPT in rows:
            pairs.append((SQP_ALONE, IPOPT))
        for ours, peer in pairs:
            figures = _comparison(rows, ours, peer, TIME_AND_CALLS)
            lines.append(
                [run, ours, peer, *figures, _percentage(interior_share(rows[ours])), _memory(rows, ours, peer)]
            )
    header = [SET_HEADING, "Our solver", "Peer", *COUNT_HEADINGS, *TIME_AND_CALLS, INTERIOR_HEADING]
    return table([*header, "Peak MB: squid, peer"], lines, text_columns=3)


def methods(bench: Bench) -> str:
    lines = []
    for run in (run for run in RUNS if set(OURS) <= set(run.solvers) and run.variant not in ("rescaled", OTHER_UNITS)):
        rows, costs = bench.rows(run), ("seconds", "calls", "iterations")
        ratios = [[cost_ratio(rows[name], rows["squid"], cost, run.wanted) for cost in costs] for name in OURS[1:]]
        lines.append([_title(run, rows), *(", ".join(map(figure, of_one)) for of_one in ratios)])
    return table([SET_HEADING, *(f"{name} / squid: time, calls, iterations" for name in OURS[1:])], lines)


def safeguards(bench: Bench) -> str:
    """Each method by default, beside its run as published."""
    bench.measure(HS)
    lines = []
    for run in HS:
        rows = bench.rows(run)
        for published, name in AS_PUBLISHED.items():
            lines.append([run, name, *_comparison(rows, name, published, TIME_AND_CALLS)])
    counts = ["Problems", "Solved by default (false successes)", "Solved as published (false successes)"]
    costs = ["Time, default / as published", "Objective calls, default / as published"]
    return table([SET_HEADING, "Method", *counts, *costs], lines, text_columns=2)


def _title(run: Run, rows: Rows) -> str:
    share = interior_share(rows["squid"])
    return f"{run} ({_percentage(share)} of {INTERIOR_HEADING})" if share > 0 else str(run)


def _percentage(share: float) -> str:
    return NOTHING if isnan(share) else f"{share:.0%}"


def _comparison(rows: Rows, ours: str, peer: str, costs: dict[str, str]) -> list[object]:
    ratios = (ratio(cost_ratio(rows[ours], rows[peer], cost)) for cost in costs.values())
    return [len(rows[ours]), count_cell(rows[ours]), count_cell(rows[peer]), *ratios]


def _memory(rows: Rows, ours: str, peer: str) -> str:
    both = set(solved(rows[ours])) & set(solved(rows[peer]))
    return ", ".join(figure(max((rows[s][name].megabytes for name in both), default=nan)) for s in (ours, peer))


def _profile(bench: Bench, run: Run) -> str:
    path = f"images/profile-{run.problem_set}.png"
    rows = {solver: of_one for solver, of_one in bench.rows(run).items() if solver not in AS_PUBLISHED}
    draw_profile(rows, f"The {run.problem_set} set, given {GIVEN[run.order]}", bench.output / path)
    return f"![Performance profile of solve times: {run}]({path})"
