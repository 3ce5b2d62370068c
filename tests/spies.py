"""Records the points at which a solver calls a problem's functions."""

from itertools import groupby

import numpy as np
from scipy.optimize import minimize


class Spy:
    """Spies that share a `log` also know the order of each other's calls."""

    def __init__(self, function, log=None, name="fun"):
        self.function, self.points, self.log, self.name = function, [], [] if log is None else log, name

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        self.log.append((self.name, self.points[-1].tobytes()))
        return self.function(x, *args)

    @property
    def repeats(self):
        """Calls at a point already seen, unless they lead to a new derivative there or close the run."""
        visits = [list(calls) for _, calls in groupby(self.log, key=lambda call: call[1])]
        seen, count = set(), 0
        for calls in visits:
            is_needed = calls is visits[-1] or any("fun" not in call[0] and call not in seen for call in calls)
            for call in calls:
                count += call[0] == self.name and call in seen and not is_needed
                seen.add(call)
        return count


def watch(problem, method, order=1, **options):
    """The result, and a spy for each callable: 'fun', 'jac', 'hess', and 'fun0', 'jac0' and so on for constraints."""
    arguments, spies, log = problem.arguments(order), {}, []
    for name in ("fun", "jac", "hess")[: order + 1]:
        arguments[name] = spies[name] = Spy(arguments[name], log, name)
        for index, constraint in enumerate(arguments["constraints"]):
            spies[f"{name}{index}"] = Spy(getattr(constraint, name), log, f"{name}{index}")
            setattr(constraint, name, spies[f"{name}{index}"])
    return minimize(**arguments, method=method, options=options), spies


def assert_within_bounds(spies, bounds):
    lower, upper = np.array(bounds, dtype=float).T
    for name, spy in spies.items():
        outside = [x for x in spy.points if not np.all((lower <= x) & (x <= upper))]
        assert not outside, f"{name} was called outside the bounds, at {outside[0]}"
