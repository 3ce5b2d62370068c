"""fisqp: a run that enters and leaves penalty mode."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from sqpmethods import fisqp
from tests.methods.test_fisqp_published import BLOCKED

from ..benchmark.page import table
from .experiments import COLOURS, MODES, Experiments, listed, status_name


def section(experiments: Experiments) -> list[str]:
    results = {mode: BLOCKED.solve(fisqp, 1, history=True, **options) for mode, options in MODES.items()}
    lines = []
    for mode, result in results.items():
        kinds = _kinds(result)
        entered = [k for k, kind in enumerate(kinds, 1) if kind == "b"]
        left = [k for k, (last, kind) in enumerate(pairwise(kinds), 1) if last == "p" and kind != "p"]
        lines.append([mode, f"`{kinds}`", listed(entered), listed(left), status_name(result.status)])
    x1, x2 = BLOCKED.x0
    return [
        "## fisqp",
        "Gould, Loh and Robinson published no results. Their method has no restoration phase. Where the filter blocks "
        "a step that lowers both the violation and the penalty function, it takes that step (`b`), and goes on with "
        "the penalty function alone (`p`). It leaves that mode once the filter accepts an iterate. The filter's own "
        "steps are for the violation (`v`) or for the objective (`o`).",
        f"Here it minimises (1 - x₁)² subject to 10 (x₂ - x₁²) = 0, with gradients, from ({x1:g}, {x2:g}). We chose "
        "that start because the published algorithm's filter blocks a step from it.",
        table(["Run", "Kind of each step", "Enters penalty mode at step", "Leaves it after step", "Status"], lines, 2),
        experiments.picture(_plot(results), "papers-fisqp", "The objective and the violation at each iteration"),
    ]


def _kinds(result: OptimizeResult) -> str:
    """With a dot for a step that the method did not take itself."""
    return "".join(row["kind"] or "." for row in result.history[1:])


def _plot(results: dict[str, OptimizeResult]) -> Figure:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for axes, (mode, result) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        for key, label, style in (("fun", "objective", "o-"), ("violation", "violation", "s--")):
            values = np.maximum([row[key] for row in result.history], 1e-12)
            axes.semilogy(values, style, color=COLOURS[mode], markersize=4, label=label)
        steps = [(k, 1) for k, kind in enumerate(_kinds(result)) if kind in "bp"]
        if steps:
            shade = {"color": "black", "alpha": 0.13, "linewidth": 0, "transform": axes.get_xaxis_transform()}
            axes.broken_barh(steps, (0, 1), label="steps b and p", **shade)
        axes.set(title=mode.capitalize(), xlabel="Iteration")
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
        axes.legend(loc="lower left")
    return figure
