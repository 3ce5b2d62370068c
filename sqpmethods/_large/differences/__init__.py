"""Sparse Jacobians and Hessians by finite differences, one for each colour of columns."""
