"""Tests of `sqpmethods._methods`."""
