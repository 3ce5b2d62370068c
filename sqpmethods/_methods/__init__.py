"""One module for each paper. Each is a generator of iterates."""
