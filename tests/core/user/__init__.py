"""Tests of `sqpmethods._user`."""
