"""Stabilized SQP on a primal-dual augmented Lagrangian.

Gill, Kungurtsev and Robinson, IMA Journal of Numerical Analysis 37 (2017). Equation and algorithm numbers are the
paper's. Its multipliers have the opposite sign to ours.
"""

from .algorithm import iterate
from .constants import Constants

__all__ = ["COLUMNS", "HANDLES_DEPENDENT_EQUALITIES", "Constants", "iterate"]

COLUMNS = ("mu", "kind")
HANDLES_DEPENDENT_EQUALITIES = True
