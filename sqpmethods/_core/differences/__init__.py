"""Jacobians by finite differences, in the user's units."""
