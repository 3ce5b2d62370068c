"""Dense quadratic programs, with hard or elastic constraints."""
