"""Second-order analysis at a solution. Everything here is in the user's units."""
