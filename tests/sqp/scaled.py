"""Small problems as the methods see them, in the user's own units, for testing one kernel at a time."""

import numpy as np

from sqpmethods._differences.accuracy import Accuracy
from sqpmethods._differences.jacobian import Differences
from sqpmethods._qp.problem import QP
from sqpmethods._scaled.point import Scales
from sqpmethods._scaled.problem import ScaledProblem
from sqpmethods._user.budget import Budget
from sqpmethods._user.problem import UserProblem


def problem_at(x, fun=lambda x: 0.0, jac=np.zeros_like, bounds=None, constraints=()):
    """The problem, and its point x with the derivatives there."""
    user = UserProblem(fun, x, (), jac, None, None, bounds, constraints, Budget())
    problem = ScaledProblem(user, Differences(user), Scales(), Accuracy())
    point = problem.evaluate(user.x0)
    assert problem.differentiate(point)
    return problem, point


def subproblem(point, curvature=1.0):
    return QP(curvature * np.eye(point.x.size), point.g, point.J, point.lower, point.upper)
