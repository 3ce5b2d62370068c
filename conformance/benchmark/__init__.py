"""Our methods beside their peers: `python -m conformance.benchmark --help`."""
