"""scipy's test_minimize_constrained.py."""

from .adoption import adopt

globals().update(adopt("test_minimize_constrained"))
