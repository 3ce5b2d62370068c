"""Sparse Hessians, and the factorisations of large KKT matrices."""
