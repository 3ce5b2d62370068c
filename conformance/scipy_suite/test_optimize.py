"""The SLSQP and trust-constr cases of scipy's test_optimize.py."""

from .adoption import adopt
from .selection import FROM_TEST_OPTIMIZE

globals().update(adopt("test_optimize", only=FROM_TEST_OPTIMIZE))
