"""Workers, which evaluate the user's functions in parallel."""
