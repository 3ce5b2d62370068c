"""What the five methods share: their interface to the driver, the line search, penalty steps and KKT errors."""
