"""Functions that users call around a solve."""
