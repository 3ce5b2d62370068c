"""What the five methods share: their protocol, the line search, penalty steps and KKT errors."""
