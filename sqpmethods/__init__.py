"""Five SQP methods for `scipy.optimize.minimize`: pass ``method=sqpmethods.squid``."""

from ._driver.method import define as _define
from ._methods import squid as _squid
from ._status import Status

squid = _define(_squid)
