"""stabilized: a run that leaves a saddle."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from sqpmethods import METHODS, stabilized
from tests.methods.test_stabilized import STATIONARY

from ..benchmark.page import table
from .experiments import COLOURS, MODES, PUBLISHED, Experiments, listed, status_name

# On the axis x[1] = 0 no gradient points off it, and the axis leads to the saddle.
SADDLE = STATIONARY["saddle"].but(x0=[2, 0])


def section(experiments: Experiments) -> list[str]:
    results = {
        name: {mode: SADDLE.solve(method, 2, **options) for mode, options in MODES.items()}
        for name, method in METHODS.items()
    }
    lines = [
        [name, *(f"{result.fun:.4f}, {result.nit}, {status_name(result.status)}" for result in by_mode.values())]
        for name, by_mode in results.items()
    ]
    leaving = [name for name, by_mode in results.items() if by_mode[PUBLISHED].fun < 0.5]
    return [
        "## stabilized",
        "Gill, Kungurtsev and Robinson give no results in this paper, and no values for its constants. Those that we "
        "use as published are on [the method's page](methods/stabilized.md). The paper proves convergence to "
        "second-order points, for which it follows directions of negative curvature.",
        "Here each method minimises x₁² + (x₂² - 1)² from (2, 0), with Hessians. No gradient on that axis points off "
        "it, and the axis leads to a saddle at the origin, where f is 1. The minima at (0, ±1) have f = 0. The cells "
        "give the last f, the iterations and the status.",
        table(["Method", *MODES], lines),
        f"The methods that leave the saddle as published: {listed(leaving)}. By default, a safeguard that all five "
        "share looks for negative curvature before it grants success.",
        experiments.picture(_plot(), "papers-stabilized", "The iterates of stabilized on the contours of f"),
    ]


def _plot() -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    paths = {mode: SADDLE.trace(stabilized, 2, **options)[1] for mode, options in MODES.items()}
    height = 1.1 * max(1.4, *(np.abs(path[:, 1]).max() for path in paths.values()))
    x = np.meshgrid(np.linspace(-0.8, 2.3, 200), np.linspace(-height, height, 200))
    axes.contour(*x, SADDLE.f(x), [0.1, 0.4, 0.7, 1, 1.5, 2.5, 4, 6], colors="#aaaaaa", linewidths=0.7)
    for (mode, path), style in zip(paths.items(), ("o-", "s--"), strict=True):
        axes.plot(*path.T, style, color=COLOURS[mode], markerfacecolor="none", label=f"stabilized, {mode}")
    axes.plot(0, 0, "kx", label="saddle")
    axes.plot([0, 0], [-1, 1], "k*", label="minima")
    axes.set(xlabel="x₁", ylabel="x₂")
    figure.legend(loc="outside right center", frameon=False)
    return figure
