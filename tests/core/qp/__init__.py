"""Tests of `sqpmethods._qp`."""
