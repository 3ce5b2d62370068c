"""Sparse and limited-memory models of the Hessian of the Lagrangian."""
