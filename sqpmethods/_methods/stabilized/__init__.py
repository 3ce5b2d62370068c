"""Stabilized SQP on a primal-dual augmented Lagrangian.

Gill, Kungurtsev and Robinson, IMA Journal of Numerical Analysis 37 (2017). Equation and algorithm numbers are the
paper's. Its multipliers have the opposite sign to ours.
"""

from .departures import DefaultStabilized
from .paper import Stabilized

PUBLISHED, DEFAULT = Stabilized, DefaultStabilized
