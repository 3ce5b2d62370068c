"""scipy's own installed tests of SLSQP and trust-constr, run on our methods."""
