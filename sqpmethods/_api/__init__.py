"""What users call: the signatures, the checks of their arguments, and the docstrings."""
