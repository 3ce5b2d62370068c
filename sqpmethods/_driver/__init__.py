"""One solve, from the options to the result: the loop, the termination tests and the restarts."""
