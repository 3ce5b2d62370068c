"""Chooses the scale factors of the variables and the functions."""
