"""What users call: the five methods, and the tools around them."""
