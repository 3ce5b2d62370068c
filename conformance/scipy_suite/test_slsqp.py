"""scipy's test_slsqp.py."""

from .adoption import adopt

globals().update(adopt("test_slsqp"))
