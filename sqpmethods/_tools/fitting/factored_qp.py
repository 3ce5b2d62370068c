"""Subproblems whose Hessian is known as RᵀR, and is too ill-conditioned to be used in that squared form."""

from __future__ import annotations

from math import inf

import numpy as np
from scipy.linalg.lapack import dlange, dpotrs, dtrtri

from ..._core.linalg.arrays import Array
from ..._core.qp.problem import QP, Step
from ..._large.qp.solver import LargeQPSolver

MAX_SQUARED_CONDITION = 1e4  # Up to this condition number of R, forming RᵀR leaves the step half of its digits.


def is_fit_to_square(R: Array) -> bool:
    """For a nonsingular upper triangular R."""
    return bool(dlange("1", R) * dlange("1", dtrtri(R)[0]) <= MAX_SQUARED_CONDITION)


class FactoredQPSolver(LargeQPSolver):
    """Solves such a subproblem in the variables w = R d, in which its Hessian is the identity.

    This is the reduction of Lawson and Hanson, Solving Least Squares Problems (1974), Chapter 23.
    """

    def __init__(self, backend: str | None = None) -> None:
        super().__init__(backend)
        self._matrix = self._factor = np.zeros((0, 0))
        self._transformed_solver = LargeQPSolver(backend)

    def matrix_of(self, R: Array) -> Array:
        """RᵀR, for a nonsingular upper triangular R. A subproblem that has this very array as its H is solved by R."""
        self._matrix, self._factor = R.T.dot(R), R
        return self._matrix

    def solve(self, qp: QP, guess: Array | None = None) -> Step | None:
        # Dual regularisation would apply to the bounds too, once they are general constraints.
        if qp.H is not self._matrix or qp.dual_regularization:
            return super().solve(qp, guess)
        if (step := self._solve_unconstrained(qp) or self._solve_transformed(qp, guess)) is None:
            return super().solve(qp, guess)
        self.count += 1
        return step

    def _solve_unconstrained(self, qp: QP) -> Step | None:
        """None if a bound or a constraint is in the way."""
        d = dpotrs(self._factor, -qp.g)[0]
        values = np.concatenate([d, qp.J.dot(d)])
        if np.count_nonzero((qp.lower < values) & (values < qp.upper)) < values.size:
            return None
        return Step(d, np.zeros(values.size))

    def _solve_transformed(self, qp: QP, guess: Array | None) -> Step | None:
        """None if the squared form is accurate enough."""
        if is_fit_to_square(self._factor):
            return None
        T, n, m = dtrtri(self._factor)[0], qp.g.size, len(qp.J)
        bounded = np.flatnonzero((qp.lower[:n] > -inf) | (qp.upper[:n] < inf))
        rows, free = np.concatenate([bounded, n + np.arange(m)]), np.full(n, inf)
        transformed = QP(
            np.eye(n),
            qp.g @ T,
            np.vstack([T[bounded], qp.J @ T]),
            np.concatenate([-free, qp.lower[rows]]),
            np.concatenate([free, qp.upper[rows]]),
            None if qp.weights is None else np.concatenate([free[bounded], qp.weights]),
        )
        transformed_guess = None if guess is None else np.concatenate([np.zeros(n), guess[rows]])
        if (solution := self._transformed_solver.solve(transformed, transformed_guess)) is None:
            return None
        multipliers = np.zeros(n + m)
        multipliers[rows] = solution.y
        step = Step(T @ solution.d, multipliers)
        if solution.violated is not None and solution.violated[bounded.size :].any():
            step.violated, step.violation = solution.violated[bounded.size :], solution.violation
        return step
