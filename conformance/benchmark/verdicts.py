"""The README's picture: how often each solver is right, and how often it only says so."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

from matplotlib.figure import Figure

from .bench import Rows
from .runs import Run
from .solvers import IPOPT, SLSQP, UNO

TITLES = {
    "": "unchanged",
    "rescaled": "objective × 1e±6",
    "degenerate": "constraints repeated",
    "infeasible": "made infeasible",
}
SHOWN = ("squid", SLSQP, IPOPT, UNO)
COLOURS = {"right answer": "#0072b2", "false success": "#d55e00", "no right answer": "#cccccc"}


def draw_verdicts(results: dict[Run, Rows], path: Path) -> None:
    runs = {run.variant: run for run in results if (run.problem_set, run.order) == ("hs", 1)}
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    for axes, (variant, title) in zip(figure.subplots(1, len(TITLES), sharey=True), TITLES.items(), strict=True):
        run = runs[variant]
        rows = {solver: results[run][solver] for solver in SHOWN if solver in results[run]}
        for solver, of_one in rows.items():
            verdicts, left = Counter(row.verdict for row in of_one.values()), 0
            counts = [verdicts[run.wanted], verdicts["wrong"]]
            for count, colour in zip([*counts, len(of_one) - sum(counts)], COLOURS.values(), strict=True):
                axes.barh(solver, count, left=left, color=colour)
                left += count
            axes.annotate(str(counts[0]), (0, solver), (3, 0), textcoords="offset points", va="center", color="white")
        axes.set(title=title, xticks=[], xlim=(0, max(1, len(rows["squid"]))), ylim=(len(rows) - 0.5, -0.5))
        axes.spines[:].set_visible(False)
        axes.tick_params(left=False)
    figure.suptitle(f"{len(rows['squid'])} problems of Hock and Schittkowski, given gradients")
    figure.legend(axes.containers[: len(COLOURS)], COLOURS, loc="outside lower center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
