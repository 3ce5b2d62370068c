"""Models of the Hessian of the Lagrangian: quasi-Newton, exact and convexified."""
