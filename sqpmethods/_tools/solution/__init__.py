"""Second-order analysis at a solution: its covariance, and its sensitivity to parameters."""
