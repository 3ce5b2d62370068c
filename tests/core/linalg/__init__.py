"""Tests of `sqpmethods._linalg`."""
