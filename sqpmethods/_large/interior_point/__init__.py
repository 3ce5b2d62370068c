"""The interior-point phase of a large sparse problem."""
