"""Sparse and very large quadratic programs."""
