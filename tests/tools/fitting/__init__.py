"""Tests of `sqpmethods._api.fitting`."""
