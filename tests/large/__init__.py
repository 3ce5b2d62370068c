"""Tests of `sqpmethods._auxiliary`."""
