"""The interface of the KKT factorisations.

The KKT matrix is [[H, J.T], [J, -δ I]], for n variables, m constraints and a dual regularisation δ. It has the correct
inertia if it has n positive and m negative eigenvalues. That is so exactly when H + J.T J / δ is positive definite,
or for δ = 0 when H is positive definite on the null space of J (Nocedal and Wright, Theorem 16.3).
"""

from __future__ import annotations

from typing import Protocol

from .arrays import Array, Hessian, Matrix

MAX_KKT_RESIDUAL = 1e-6  # A solve with a larger relative residual is taken to have met a singular matrix.


class Factorisation(Protocol):
    """Solves equality-constrained QPs. A working set marks n variables as fixed, and then m constraints as active."""

    def factor(self, H: Hessian, J: Matrix, working_set: Array, dual_regularization: float) -> bool:
        """Factors the KKT matrix of the free variables and the active constraints. True if its inertia is correct."""

    def solve(self, rhs: Array) -> Array | None:
        """(d, y) for a right-hand side of n + m entries, or None if the residual is too large.

        Fixed variables and inactive constraints get zeros.
        """
