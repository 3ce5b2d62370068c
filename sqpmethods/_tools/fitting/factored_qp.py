"""Subproblems whose Hessian is known as RᵀR, and is too ill-conditioned to be used in that squared form."""

from __future__ import annotations

from math import inf

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._core.linalg.arrays import Array
from ..._core.qp.problem import QP, Step
from ..._large.qp.solver import LargeQPSolver

MAX_SQUARED_CONDITION = 1e4  # Up to this condition number of R, forming RᵀR leaves the step half of its digits.


class FactoredQPSolver(LargeQPSolver):
    """Solves such a subproblem in the variables w = R d, in which its Hessian is the identity.

    This is the reduction of Lawson and Hanson, Solving Least Squares Problems (1974), Chapter 23.
    """

    def __init__(self, backend: str | None = None) -> None:
        super().__init__(backend)
        self._matrix: Array | None = None
        self._inverse_factor = np.zeros((0, 0))
        self._transformed_solver = LargeQPSolver(backend)

    def matrix_of(self, R: Array) -> Array:
        """RᵀR, for a nonsingular upper triangular R. A subproblem that has this very array as its H is solved by R."""
        matrix, inverse = R.T @ R, dtrtri(R)[0]
        if np.abs(R).sum(axis=0).max() * np.abs(inverse).sum(axis=0).max() > MAX_SQUARED_CONDITION:
            self._matrix, self._inverse_factor = matrix, inverse
        return matrix

    def solve(self, qp: QP, guess: Array | None = None) -> Step | None:
        # Dual regularisation would apply to the bounds too, once they are general constraints.
        if qp.H is not self._matrix or qp.dual_regularization:
            return super().solve(qp, guess)
        if (step := self._solve_transformed(qp, guess)) is None:
            return super().solve(qp, guess)
        self.count += 1
        return step

    def _solve_transformed(self, qp: QP, guess: Array | None) -> Step | None:
        T, n, m = self._inverse_factor, qp.g.size, len(qp.J)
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
