"""Quadratic programs, dense or sparse, with hard or elastic constraints."""
