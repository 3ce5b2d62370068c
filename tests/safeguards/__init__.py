"""Tests of `sqpmethods._driver`."""
