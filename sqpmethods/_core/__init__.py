"""The thin layer that the five papers share. It imports nothing else of ours, and runs alone."""
