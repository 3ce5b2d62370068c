"""FiSQP, a filter method with no restoration phase.

Gould, Loh and Robinson, SIAM Journal on Optimization 24 (2014). Equation and line numbers are the paper's.
"""

from .algorithm import iterate
from .constants import Constants

__all__ = ["COLUMNS", "SUMMARY", "Constants", "iterate"]

SUMMARY = """Minimise by FiSQP, a filter SQP method with no restoration phase.

    A filter accepts more full steps than a penalty function does (Gould, Loh and Robinson, SIAM J. Optim. 24,
    2014)."""
COLUMNS = ("penalty", "kind")
