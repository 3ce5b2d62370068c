"""Tests of `sqpmethods._diagnostics`."""
