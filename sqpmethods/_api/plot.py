"""Pictures of how runs converged."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.linalg.arrays import Array
from .._core.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS = {"fun": "objective", "violation": "violation", "optimality": "optimality"}


def plot(*results: OptimizeResult) -> Figure:
    """Draw the objective, the violation and the optimality by iteration, for one run or several.

    Parameters
    ----------
    *results : OptimizeResult
        Of runs with ``options={'history': True}``.

    Returns
    -------
    matplotlib.figure.Figure
        With three axes. On the two logarithmic ones, an exact zero is drawn on a dotted line at the bottom.
    """
    try:
        from matplotlib import pyplot
        from matplotlib.ticker import MaxNLocator
    except ImportError as error:
        raise ImportError("sqpmethods.plot needs matplotlib: pip install matplotlib") from error
    if not results:
        raise TypeError("plot needs at least one result")
    for index, result in enumerate(results):
        if not isinstance(result, dict):
            raise TypeError(f"results[{index}] is not a result: pass several one by one, as in plot(*results)")
        if not result.get("history"):
            raise ValueError(f"results[{index}] has no history: solve with options={{'history': True}}")

    figure, panels = pyplot.subplots(3, sharex=True, figsize=(7, 7), layout="constrained")
    for axes, (key, title) in zip(panels, PANELS.items(), strict=True):
        series = [np.array([row[key] for row in result["history"]], dtype=float) for result in results]
        if key != "fun":
            series = _on_log_scale(axes, series)
        elif _spans_decades(np.concatenate(series)):
            axes.set_yscale("log")
        for index, (result, values) in enumerate(zip(results, series, strict=True)):
            axes.plot([row["nit"] for row in result["history"]], values, marker=".", label=_label(index, results))
        axes.set_ylabel(title)
        axes.grid(alpha=0.3)
    panels[0].legend()
    panels[-1].set_xlabel("iteration")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _on_log_scale(axes: Axes, series: list[Array]) -> list[Array]:
    """Gives `axes` a logarithmic scale. Returns the series with their zeros raised to a line below all other values."""
    values = np.concatenate(series)
    axes.set_yscale("log")
    if not np.any(values == 0):
        return series
    zero_line = 1e-2 * values.min(initial=1e-14, where=values > 0)
    axes.set_ylim(0.1 * zero_line, 10 * values.max(initial=1e3 * zero_line, where=np.isfinite(values)))
    axes.axhline(zero_line, color="grey", linestyle=":", linewidth=1)
    axes.annotate("zero", (0, zero_line), (3, 3), ("axes fraction", "data"), "offset points", color="grey")
    return [np.maximum(each, zero_line) for each in series]


def _spans_decades(values: Array) -> bool:
    """Whether the values that are known are positive, and differ by more than a factor of a hundred."""
    known = values[~np.isnan(values)]
    return bool(known.size and known.max() > 100 * known.min() > 0)


def _label(index: int, results: tuple[OptimizeResult, ...]) -> str:
    names, status = [result["state"]["method"] for result in results], results[index]["status"]
    name = names[index] if names.count(names[index]) == 1 else f"{names[index]} {index + 1}"
    return name if status is None else f"{name}: {Status(status).name.lower().replace('_', ' ')}"
