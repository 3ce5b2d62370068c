"""A convex problem of any even size, with banded derivatives and a known solution."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint


class Banded:
    """Neighbours lie within discs, some are tied by equalities, and some rest on bounds."""

    def __init__(self, n):
        self.n, index = n, np.arange(n)
        self.solution = x = 1 + 0.5 * np.sin(index)
        self.matrix = sparse.diags([-0.5, 2.0, -0.5], [-1, 0, 1], shape=(n, n), format="csr")
        self.pattern = sparse.diags([1.0, 1.0], [0, 1], shape=(n - 1, n), format="csr")
        self.ties = sparse.diags([1.0, -1.0], [0, 1], shape=(n - 1, n), format="csr")[2::5]
        self.prices = np.where(index[:-1] % 5 == 0, 0.5, 0.0)
        self.radii = self.rows(x) + (self.prices == 0)
        on_bound = index % 5 == 4
        self.bounds = Bounds(np.where(on_bound, x, 0.0), 3.0)
        self.slope = on_bound - self.jacobian(x).T @ self.prices + self.ties.T @ np.ones(self.ties.shape[0])

    def cost(self, x):
        step = x - self.solution
        return step @ (self.slope + 0.5 * (self.matrix @ step))

    def gradient(self, x):
        return self.slope + self.matrix @ (x - self.solution)

    def rows(self, x):
        return x[:-1] ** 2 + x[1:] ** 2

    def jacobian(self, x):
        return sparse.diags([2 * x[:-1], 2 * x[1:]], [0, 1], shape=self.pattern.shape, format="csr")

    def arguments(self, hessians=True, **changes):
        """The keywords of `minimize`. `changes` go to the nonlinear constraint."""
        derivatives = {"jac": self.jacobian}
        if hessians:
            derivatives["hess"] = lambda x, v: sparse.diags(2 * (self.pattern.T @ v))
        levels = self.ties @ self.solution
        discs = NonlinearConstraint(**{"fun": self.rows, "lb": -np.inf, "ub": self.radii, **derivatives, **changes})
        return {
            "fun": self.cost,
            "x0": self.solution + 0.4,
            "jac": self.gradient,
            "hess": (lambda x: self.matrix) if hessians else None,
            "bounds": self.bounds,
            "constraints": [discs, LinearConstraint(self.ties, levels, levels)],
        }
