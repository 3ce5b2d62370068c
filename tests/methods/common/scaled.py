"""Small problems as the methods see them, in the user's own units, for testing one kernel at a time."""

import numpy as np

from sqpmethods._core.differences.accuracy import Accuracy
from sqpmethods._core.point import Scales
from sqpmethods._core.qp.problem import QP
from sqpmethods._core.user.budget import Budget
from sqpmethods._large.user_problem import SparseAwareProblem
from sqpmethods._parallel.differences import ParallelDifferences
from sqpmethods._safeguards.problem import GuardedProblem


def problem_at(x, fun=lambda x: 0.0, jac=np.zeros_like, bounds=None, constraints=()):
    """The problem, and its point x with the derivatives there."""
    user = SparseAwareProblem(fun, x, (), jac, None, None, bounds, constraints, Budget())
    problem = GuardedProblem(user, ParallelDifferences(user), Scales(), Accuracy())
    point = problem.evaluate(user.x0)
    assert problem.differentiate(point)
    return problem, point


def subproblem(point, curvature=1.0):
    return QP(curvature * np.eye(point.x.size), point.g, point.J, point.lower, point.upper)
