"""Five SQP methods for `scipy.optimize.minimize`: pass ``method=sqpmethods.squid``."""

import importlib
import typing

from ._api.methods import METHODS, fisqp, rfsqp, squid, stabilized, steering
from ._api.minimize import minimize
from ._core.status import Status
from ._version import __version__ as __version__

__all__ = [
    "METHODS",
    "Status",
    "check_derivatives",
    "covariance",
    "curve_fit",
    "fisqp",
    "instead_of_slsqp",
    "least_squares",
    "minimax",
    "minimize",
    "multistart",
    "plot",
    "report",
    "rfsqp",
    "sensitivity",
    "squid",
    "stabilized",
    "steering",
]

if typing.TYPE_CHECKING:
    from ._api.check_derivatives import check_derivatives
    from ._api.covariance import covariance
    from ._api.curve_fit import curve_fit
    from ._api.instead_of_slsqp import instead_of_slsqp
    from ._api.least_squares import least_squares
    from ._api.minimax import minimax
    from ._api.multistart import multistart
    from ._api.plot import plot
    from ._api.report import report
    from ._api.sensitivity import sensitivity
else:

    def __getattr__(name: str) -> object:
        """Imports a tool when it is first used, from the module of its own name."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"._api.{name}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
