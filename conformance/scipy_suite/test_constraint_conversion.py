"""scipy's test_constraint_conversion.py."""

from .adoption import adopt

globals().update(adopt("test_constraint_conversion"))
