"""Pictures of how runs converged."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scipy.optimize import OptimizeResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        from .._tools.plot import draw
    except ImportError as error:
        raise ImportError("sqpmethods.plot needs matplotlib: pip install matplotlib") from error
    if not results:
        raise TypeError("plot needs at least one result")
    for index, result in enumerate(results):
        if not isinstance(result, dict):
            raise TypeError(f"results[{index}] is not a result: pass several one by one, as in plot(*results)")
        if not result.get("history"):
            raise ValueError(f"results[{index}] has no history: solve with options={{'history': True}}")
    return draw([OptimizeResult(result) for result in results])
