"""Records the points at which a solver calls a problem's functions."""

import numpy as np
from scipy.optimize import minimize


class Spy:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)

    @property
    def repeats(self):
        """Calls at a point already seen, but for a closing one."""
        return len(self.points[:-1]) - len({point.tobytes() for point in self.points[:-1]})


def watch(problem, method, order=1, **options):
    """The result, and a spy for each callable: 'fun', 'jac', 'hess', and 'fun0', 'jac0' and so on for constraints."""
    arguments, spies = problem.arguments(order), {}
    for name in ("fun", "jac", "hess")[: order + 1]:
        arguments[name] = spies[name] = Spy(arguments[name])
        for index, constraint in enumerate(arguments["constraints"]):
            spies[f"{name}{index}"] = Spy(getattr(constraint, name))
            setattr(constraint, name, spies[f"{name}{index}"])
    return minimize(**arguments, method=method, options=options), spies


def assert_within_bounds(spies, bounds):
    lower, upper = np.array(bounds, dtype=float).T
    for name, spy in spies.items():
        outside = [x for x in spy.points if not np.all((lower <= x) & (x <= upper))]
        assert not outside, f"{name} was called outside the bounds, at {outside[0]}"
