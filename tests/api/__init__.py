"""Tests of `sqpmethods._api`."""
