"""What a default run adds around a method: scales, relative tests for success, restarts and diagnoses."""
