"""A plain form for test problems, and the problems that several files share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from .derivatives import hessian, jacobian


@dataclass(frozen=True)
class Problem:
    """Minimise f(x) subject to eq(x) == 0, ineq(x) >= 0 and the bounds, which are pairs of floats."""

    f: Callable
    x0: Sequence
    eq: Callable | None = None
    ineq: Callable | None = None
    bounds: Sequence | None = None
    solution: Sequence | None = None

    def but(self, **changes):
        return replace(self, **changes)

    def arguments(self, order=1):
        """The keywords of `minimize`, with derivatives up to this order."""

        def derivatives(function):
            return dict([("jac", partial(jacobian, function)), ("hess", partial(hessian, function))][:order])

        constraints = [
            NonlinearConstraint(function, 0, upper, **derivatives(function))
            for function, upper in ((self.eq, 0), (self.ineq, np.inf))
            if function is not None
        ]
        start = np.array(self.x0, dtype=float)
        return {"fun": self.f, "x0": start, "bounds": self.bounds, "constraints": constraints, **derivatives(self.f)}

    def solve(self, method, order=1, callback=None, **options):
        return minimize(**self.arguments(order), method=method, callback=callback, options=options)

    def trace(self, method, order=1, **options):
        """The result, and the iterates from x0 on."""
        iterates = [np.array(self.x0, dtype=float)]
        result = self.solve(method, order, lambda x: iterates.append(x), **options)
        return result, np.array(iterates)


def eq(fun, **more):
    return {"type": "eq", "fun": fun, **more}


def ineq(fun, **more):
    return {"type": "ineq", "fun": fun, **more}


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


# The point of the unit disc nearest (3, 4).
DISC = Problem(
    lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, [0.3, -0.4], ineq=lambda x: [1 - x @ x], solution=[0.6, 0.8]
)

# Hock and Schittkowski's problem 71: an equality, an inequality and a bound are active.
HS71 = Problem(
    lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    [1, 5, 5, 1],
    eq=lambda x: [x @ x - 40],
    ineq=lambda x: [x[0] * x[1] * x[2] * x[3] - 25],
    bounds=[(1, 5)] * 4,
    solution=[1, 4.74299964, 3.82114998, 1.37940829],
)

# A long run from a feasible start. The ball and the bounds hold the unconstrained minimiser.
VALLEY = Problem(
    rosenbrock, [-1.2, 1, 0.5, -0.7], ineq=lambda x: [5 - x @ x], bounds=[(-2, 2)] * 4, solution=[1, 1, 1, 1]
)

# Full steps along the circle raise both the objective and the violation, however near the solution they start.
MARATOS = Problem(lambda x: 50 * (x @ x - 1) - x[0], [np.cos(1), np.sin(1)], eq=lambda x: [x @ x - 1], solution=[1, 0])

# Three infeasible problems of Byrd, Curtis and Nocedal (2010). `solution` has the least 1-norm of the violation.
UNIQUE = Problem(
    lambda x: x[0] + x[1], [3, 2], ineq=lambda x: [x[1] - x[0] ** 2 - 1, 0.3 * (1 - np.exp(x[1]))], solution=[0, 1]
)
ISOLATED = Problem(
    lambda x: x[0] + x[1],
    [3, 2],
    ineq=lambda x: [-(x[0] ** 2) + x[1] - 1, -(x[0] ** 2) - x[1] - 1, x[0] - x[1] ** 2 - 1, -x[0] - x[1] ** 2 - 1],
    solution=[0, 0],
)
NACTIVE = Problem(
    lambda x: x[0],
    [-20, 10],
    ineq=lambda x: [(-x[0] - x[1] ** 2 - 1) / 2, x[0] - x[1] ** 2, -x[0] + x[1] ** 2],
    solution=[0, 0],
)
