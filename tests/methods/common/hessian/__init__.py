"""Tests of `sqpmethods._hessian`."""
