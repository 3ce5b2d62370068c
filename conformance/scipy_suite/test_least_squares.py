"""scipy's test_least_squares.py."""

from .adoption import adopt

globals().update(adopt("test_least_squares", swapped=["least_squares"], methods=["squid"]))
