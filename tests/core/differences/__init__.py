"""Tests of `sqpmethods._differences`."""
