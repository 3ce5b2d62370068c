"""Tests of `sqpmethods._sqp`."""
