"""SQuID, SQP with rapid infeasibility detection.

Burke, Curtis and Wang, SIAM Journal on Optimization 24 (2014). Equation and step numbers are the paper's. The paper
weighs the objective by ρ. The line search and the stored state weigh the violation by `penalty` = 1 / ρ instead.
"""

from .departures import DefaultSquid
from .paper import Squid

PUBLISHED, DEFAULT = Squid, DefaultSquid
