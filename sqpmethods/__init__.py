"""Five SQP methods for `scipy.optimize.minimize`: pass ``method=sqpmethods.squid``."""

from ._registry import METHODS, fisqp, rfsqp, squid, stabilized, steering
from ._status import Status
from ._tools.check_derivatives import check_derivatives
from ._tools.instead_of_slsqp import instead_of_slsqp
from ._tools.minimax import minimax
from ._tools.minimize import minimize
from ._tools.multistart import multistart
from ._tools.plot import plot
from ._tools.report import report

__all__ = [
    "METHODS",
    "Status",
    "check_derivatives",
    "fisqp",
    "instead_of_slsqp",
    "minimax",
    "minimize",
    "multistart",
    "plot",
    "report",
    "rfsqp",
    "squid",
    "stabilized",
    "steering",
]
