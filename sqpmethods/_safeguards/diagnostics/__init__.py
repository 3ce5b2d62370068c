"""Questions that the driver asks at a point: of noise, curvature, dependence and infeasibility."""
