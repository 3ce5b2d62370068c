"""The tools that are built on a solve."""
