"""Tests of `sqpmethods._scaled`."""
