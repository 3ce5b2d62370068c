"""Performance profiles, after Dolan and Moré."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from .bench import Rows
from .solvers import OURS, PEERS

# A solver looks the same in every picture. Ours are solid and coloured, the peers broken and grey.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
PEER_LINES = (("black", "--"), ("#888888", "--"), ("#888888", "-."), ("black", ":"), ("black", (0, (6, 2, 1, 2, 1, 2))))
STYLES = {name: (COLOURS[i % len(COLOURS)], "-") for i, name in enumerate(OURS)}
STYLES |= dict(zip(PEERS, PEER_LINES, strict=True))


def draw_profile(rows: Rows, title: str, path: Path) -> None:
    seconds = np.array(
        [[row.seconds if row.verdict == "solved" else np.inf for row in of_one.values()] for of_one in rows.values()]
    )
    count = seconds.shape[1]
    with np.errstate(invalid="ignore"):  # a problem that nobody solves
        ratios = seconds / seconds.min(axis=0)
    right = 1.5 * ratios[np.isfinite(ratios)].max(initial=2.0)
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for solver, of_one in zip(rows, ratios, strict=True):
        steps = np.sort(of_one[np.isfinite(of_one)])
        shares = np.append(np.arange(steps.size + 1), steps.size) / max(1, count)
        colour, dashes = STYLES[solver]
        emphasis = {"linewidth": 2.6, "zorder": 3} if solver == "squid" else {"linewidth": 1.4}
        label = f"{solver} ({steps.size})"
        axes.step([1, *steps, right], shares, where="post", color=colour, linestyle=dashes, label=label, **emphasis)
    axes.set_xscale("log", base=2)
    axes.set(xlim=(1, right), ylim=(0, 1.02), title=title)
    axes.set(xlabel="Time allowed, as a multiple of the fastest solver's", ylabel="Problems solved (higher is better)")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}×"))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", title=f"Solved, of {count}", frameon=False, handlelength=3.5)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
