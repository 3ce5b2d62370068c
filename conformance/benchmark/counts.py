"""The sections on who solves what."""

from __future__ import annotations

from collections import Counter

from .bench import Bench, Row, Rows, cost_ratio, solved
from .page import NOTHING, figure, table
from .runs import COUNTED, TIMED
from .solvers import OURS, PEERS, is_installed


def count_cell(rows: dict[str, Row], wanted: str = "solved") -> str:
    """The wanted verdicts, and any false successes in brackets."""
    verdicts = Counter(row.verdict for row in rows.values())
    return f"{verdicts[wanted]}" + (f" ({verdicts['wrong']})" if verdicts["wrong"] else "")


def solved_counts(bench: Bench) -> str:
    solvers = [solver for solver in (*OURS, *PEERS) if is_installed(solver)]
    results = {run: bench.counted(run) for run in COUNTED}
    lines = [
        [run, len(rows["squid"]), *(count_cell(rows[s], run.wanted) if s in rows else NOTHING for s in solvers)]
        for run, rows in results.items()
    ]
    for verdict, title in (("timeout", "out of time, in all"), ("crashed", "crashed, in all")):
        totals = [
            sum(row.verdict == verdict for rows in results.values() for row in rows.get(solver, {}).values())
            for solver in solvers
        ]
        lines.append([title, "", *totals])
    return table(["Set, given", "Problems", *solvers], lines)


def losses(bench: Bench) -> str:
    results = {run: bench.counted(run) for run in COUNTED} | {run: bench.timed(run) for run in TIMED}
    missed = [
        [run, name, row.verdict, ", ".join(winners)]
        for run, rows in results.items()
        for name, row in rows["squid"].items()
        if row.verdict != run.wanted and (winners := [p for p in _peers(rows) if name in solved(rows[p], run.wanted)])
    ]
    slower = [
        [run, peer, figure(ratio)]
        for run in TIMED
        for peer in _peers(results[run])
        if (ratio := cost_ratio(results[run]["squid"], results[run][peer])) > 1
    ]
    return "\n\n".join(
        [
            table(["Set, given", "Problem", "Verdict on squid", "Right answer from"], missed, text_columns=4)
            if missed
            else "No peer solves a problem that squid does not.",
            table(["Set, given", "Faster peer", "Time of squid over the peer's"], slower, text_columns=2)
            if slower
            else "No peer is faster than squid on any set.",
        ]
    )


def _peers(rows: Rows) -> list[str]:
    return [solver for solver in rows if solver in PEERS]
