"""Constrained least squares, and what can be said about a solution: its covariance and its sensitivity."""
