"""The user's problem in one form, xl <= x <= xu and cl <= c(x) <= cu, and the calls of its functions."""
