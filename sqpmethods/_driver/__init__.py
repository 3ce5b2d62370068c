"""The driver: options, limits, callbacks, the log, the verdict and the result."""
