"""RFSQP, feasible SQP with one tilted QP in each iteration.

Lawrence and Tits, SIAM Journal on Optimization 11 (2001), in the version of its Section 4. Step numbers are the
paper's. Every inequality is treated as `keep_feasible`, so the layers below refuse to call the objective outside
them, in finite differences as well.
"""

from .departures import DefaultRfsqp
from .paper import Rfsqp

PUBLISHED, DEFAULT = Rfsqp, DefaultRfsqp
