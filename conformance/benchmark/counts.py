"""The sections on who solves what."""

from __future__ import annotations

from collections import Counter

from .bench import Bench, Row, Rows
from .page import NOTHING, table
from .runs import COUNTED, RUNS, SET_HEADING
from .solvers import OURS, PEERS, is_installed
from .verdicts import draw_verdicts


def count_cell(rows: dict[str, Row], wanted: str = "solved") -> str:
    """The wanted verdicts, and any false successes in brackets."""
    verdicts = Counter(row.verdict for row in rows.values())
    return f"{verdicts[wanted]}" + (f" ({verdicts['wrong']})" if verdicts["wrong"] else "")


def solved_counts(bench: Bench) -> str:
    solvers = [solver for solver in (*OURS, *PEERS) if is_installed(solver)]
    bench.measure(COUNTED)
    results = {run: bench.rows(run) for run in COUNTED}
    lines = [
        [run, len(rows["squid"]), *(count_cell(rows[s], run.wanted) if s in rows else NOTHING for s in solvers)]
        for run, rows in results.items()
    ]
    for verdict, title in (
        ("timeout", "runs out of time, over all sets"),
        ("crashed", "runs that crashed, over all sets"),
    ):
        totals = [
            sum(row.verdict == verdict for rows in results.values() for row in rows.get(solver, {}).values())
            for solver in solvers
        ]
        lines.append([title, "", *totals])
    draw_verdicts(results, bench.output / "images" / "verdicts.png")
    legend = "Each cell gives the right answers, and in brackets any false successes."
    return f"{legend}\n\n{table([SET_HEADING, 'Problems', *solvers], lines)}"


def losses(bench: Bench) -> str:
    """One line for each run in which a peer gets a problem right and squid does not."""
    bench.measure(RUNS)
    lines = []
    for run in RUNS:
        rows, missed = bench.rows(run), []
        for name, row in rows["squid"].items():
            winners = [peer for peer in peers_in(rows) if rows[peer][name].verdict == run.wanted]
            if row.verdict != run.wanted and winners:
                missed.append(f"{name}: {row.verdict} ({', '.join(winners)})")
        lines += [[run, "; ".join(missed)]] if missed else []
    header = [SET_HEADING, "Problem: how squid ends (the peers that get it right)"]
    return table(header, lines, text_columns=2) if lines else "No peer solves a problem that squid does not."


def peers_in(rows: Rows) -> list[str]:
    return [solver for solver in rows if solver in PEERS]
