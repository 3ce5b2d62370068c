"""Draws how runs converged. This is the one module that needs matplotlib."""

from __future__ import annotations

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from .._core.linalg.arrays import EPS
from .._core.status import Status

PANELS = {"fun": "objective", "violation": "violation", "optimality": "optimality"}
FIGURE_INCHES = 7
MAX_LINEAR_RATIO = 100  # A positive objective that falls by more than this factor is drawn on a logarithmic axis.


def draw(results: list[OptimizeResult]) -> Figure:
    figure, panels = pyplot.subplots(
        len(PANELS), sharex=True, figsize=(FIGURE_INCHES, FIGURE_INCHES), layout="constrained"
    )
    labels = _labels(results)
    for axes, (key, title) in zip(panels, PANELS.items(), strict=True):
        series = [np.array([row[key] for row in result.history]) for result in results]
        values = np.concatenate(series)
        known = values[np.isfinite(values)]
        if key != "fun" or (known.size and known.max() > MAX_LINEAR_RATIO * known.min() > 0):
            axes.set_yscale("log")
            if not known.all():
                zero = known.min(initial=EPS, where=known > 0) / 10
                series = [np.maximum(each, zero) for each in series]
                _mark_zero(axes, zero)
                axes.set_ylim(zero / 2, 2 * max(known.max(), EPS))
        for result, each, label in zip(results, series, labels, strict=True):
            axes.plot([row["nit"] for row in result.history], each, marker=".", label=label)
        axes.set_ylabel(title)
        axes.grid(color="gainsboro")
    panels[0].legend()
    axes.set_xlabel("iteration")
    axes.locator_params("x", integer=True)
    return figure


def _mark_zero(axes: Axes, height: float) -> None:
    """A logarithmic axis has no zero, so a line below all other values stands for it."""
    axes.axhline(height, color="grey", linestyle=":", linewidth=1)
    axes.text(0, height, " zero", color="grey", verticalalignment="bottom", transform=axes.get_yaxis_transform())


def _labels(results: list[OptimizeResult]) -> list[str]:
    """Each run's method, its number if that method has several runs, and its status if it has ended."""
    names, labels = [result.state["method"] for result in results], []
    for number, (name, result) in enumerate(zip(names, results, strict=True), start=1):
        label = name if names.count(name) == 1 else f"{name} {number}"
        if (status := result.status) is not None:
            label += f": {Status(status).name.lower().replace('_', ' ')}"
        labels.append(label)
    return labels
