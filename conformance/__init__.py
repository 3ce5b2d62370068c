"""Checks of the drop-in claim against scipy and its callers, and the benchmark."""
