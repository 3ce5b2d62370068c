"""The line-search exact penalty method with steering rules.

Byrd, López-Calva and Nocedal, Mathematical Programming 133 (2012). Equation and step numbers are the paper's.
"""

from .departures import DefaultSteering
from .paper import Steering

PUBLISHED, DEFAULT = Steering, DefaultSteering
