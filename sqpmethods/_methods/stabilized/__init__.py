"""Stabilized SQP on a primal-dual augmented Lagrangian.

Gill, Kungurtsev and Robinson, IMA Journal of Numerical Analysis 37 (2017). Equation and algorithm numbers are the
paper's. Its multipliers have the opposite sign to ours.
"""

from .algorithm import iterate
from .constants import Constants

__all__ = ["COLUMNS", "SUMMARY", "Constants", "iterate"]

SUMMARY = """Minimise by stabilized SQP, on a primal-dual augmented Lagrangian.

    Suited to dependent and surplus constraints. With Hessians it ends at second-order points (Gill, Kungurtsev
    and Robinson, IMA J. Numer. Anal. 37, 2017)."""
COLUMNS = ("mu", "kind")
