"""SQuID, SQP with rapid infeasibility detection.

Burke, Curtis and Wang, SIAM Journal on Optimization 24 (2014). Equation and step numbers are the paper's. The paper
weighs the objective by ρ. Here the violation is weighed by `penalty` = 1 / ρ, as in the other methods.
"""

from .algorithm import Squid

PUBLISHED = DEFAULT = Squid
