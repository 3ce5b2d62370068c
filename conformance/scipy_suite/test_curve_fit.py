"""The tests of `curve_fit` in scipy's test_minpack.py."""

from .adoption import adopt

globals().update(adopt("test_minpack", only={"TestCurveFit"}, swapped=["curve_fit"], methods=["squid"]))
