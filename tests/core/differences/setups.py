"""Sets up the differencing kernels without a solver around them."""

import numpy as np
from scipy.optimize import NonlinearConstraint

from sqpmethods._core.differences.accuracy import Accuracy
from sqpmethods._core.differences.formulas import Stencil
from sqpmethods._core.user.budget import Budget
from sqpmethods._large.user_problem import SparseAwareProblem
from sqpmethods._parallel.differences import ParallelBatch


def problem_of(x, objective=lambda x: 0.0, constraints=(), bounds=None):
    return SparseAwareProblem(objective, x, (), None, None, None, bounds, constraints, Budget())


def batch_of(function, x, bounds=None):
    """A batch that holds `function` as its one constraint."""
    user = problem_of(x, constraints=NonlinearConstraint(function, -np.inf, 0), bounds=bounds)
    return ParallelBatch(user, user.functions, None)


def stencil_of(n, central=False):
    """For variables of magnitude one, with the textbook step of each scheme."""
    return Stencil(np.ones(n), 6e-6 if central else 1.5e-8, Accuracy(central=central), 2.2e-16)


def random_pattern(rng, m, n, per_row):
    pattern = np.zeros((m, n), dtype=bool)
    for row in pattern:
        row[rng.choice(n, rng.integers(per_row + 1), replace=False)] = True
    return pattern


class SineSums:
    """f_i(x) = sum_j a_ij sin(x_j), whose Jacobian has the pattern of a."""

    def __init__(self, a):
        self.a, self.calls = a, 0

    def __call__(self, x):
        self.calls += 1
        return self.a @ np.sin(x)

    def jacobian(self, x):
        return self.a * np.cos(x)
