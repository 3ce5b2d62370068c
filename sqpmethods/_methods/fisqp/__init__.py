"""FiSQP, a filter method with no restoration phase.

Gould, Loh and Robinson, SIAM Journal on Optimization 24 (2014). Equation and line numbers are the paper's.
"""

from .departures import DefaultFisqp
from .paper import Fisqp

PUBLISHED, DEFAULT = Fisqp, DefaultFisqp
