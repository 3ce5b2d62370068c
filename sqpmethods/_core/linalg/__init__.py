"""Arrays, and the factorisation of dense KKT matrices."""
