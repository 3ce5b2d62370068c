"""A clock for tests of `maxtime` that do not depend on the machine's speed."""

import sys


def count_calls_as_seconds(monkeypatch, *spies):
    """Makes each call of these spies take one second of a clock that otherwise stands still."""
    for name, module in list(sys.modules.items()):
        if name.startswith("sqpmethods.") and hasattr(module, "perf_counter"):
            monkeypatch.setattr(module, "perf_counter", lambda: 1000.0 + sum(len(spy.points) for spy in spies))
