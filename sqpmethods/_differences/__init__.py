"""Jacobians and Hessians by finite differences, in the user's units."""
