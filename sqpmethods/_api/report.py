"""A result in words."""

from __future__ import annotations

from scipy.optimize import OptimizeResult

from .._tools.fitting.run import FitReport
from .._tools.minimax.report import MinimaxReport
from .._tools.report import Report

REPORT_CLASSES = (MinimaxReport, FitReport, Report)  # The first that describes a result is used.


def report(result: OptimizeResult) -> str:
    """Describe a result: its status, the active constraints and bounds, any conflict, the counts, and what to try.

    Each active constraint or bound is listed with its shadow price. That is the change of the optimal objective for
    each unit by which its bound is raised, in the problem's own units. The bound of a dict constraint is the zero in
    ``fun(x) >= 0`` or ``fun(x) == 0``.

    Parameters
    ----------
    result : OptimizeResult
        From one of this package's methods.

    Returns
    -------
    str
    """
    if not isinstance(result, dict) or "conflict" not in result or result.get("status") is None:
        raise TypeError("result must be the final result of one of sqpmethods' methods")
    return next(kind for kind in REPORT_CLASSES if kind.describes(result))(result).text()
