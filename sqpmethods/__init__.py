"""Five SQP methods for `scipy.optimize.minimize`: pass ``method=sqpmethods.squid``."""

from ._api.check_derivatives import check_derivatives
from ._api.instead_of_slsqp import instead_of_slsqp
from ._api.methods import METHODS, fisqp, rfsqp, squid, stabilized, steering
from ._api.minimax.api import minimax
from ._api.minimize import minimize
from ._api.multistart import multistart
from ._api.plot import plot
from ._api.report import report
from ._status import Status
from ._version import __version__ as __version__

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
