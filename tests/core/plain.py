"""Small problems as a run as published sees them."""

import numpy as np

from sqpmethods._core.differences.accuracy import Accuracy
from sqpmethods._core.differences.jacobian import Differences
from sqpmethods._core.point import Scales
from sqpmethods._core.problem import Problem
from sqpmethods._core.user.budget import Budget
from sqpmethods._core.user.problem import UserProblem


def plain_problem(x, fun, jac, hess=None, bounds=None, constraints=()):
    """The problem, and its point x with the derivatives there."""
    user = UserProblem(fun, np.array(x, dtype=float), (), jac, hess, None, bounds, constraints, Budget())
    problem = Problem(user, Differences(user), Scales(), Accuracy())
    return problem, point_of(problem, x)


def point_of(problem, x):
    point = problem.evaluate(np.array(x, dtype=float))
    assert problem.differentiate(point)
    return point
