"""Local solves from many starts."""
