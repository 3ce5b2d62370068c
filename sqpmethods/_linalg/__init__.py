"""Arrays, sparse matrices and KKT factorisations."""
