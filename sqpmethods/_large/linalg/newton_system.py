"""KKT matrices with a diagonal that changes often, and the iterative refinement that removes their regularisation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf, sqrt

import numpy as np

from ..._core.linalg.arrays import Array, Hessian, Matrix, inner, magnitude, norm_inf
from ..._core.linalg.kkt import MAX_KKT_RESIDUAL

PRIMAL_REGULARISATION = 1e-10  # Added to a Hessian of unit size, so that a singular one can be factored.
DUAL_REGULARISATION = 1e-11  # Subtracted from the constraints' diagonal, so that dependent ones can be factored.
ACTIVE_SET_RESIDUAL = 1e-11  # The relative residual that a solve on a working set aims for.
MAX_REFINEMENTS = 12  # Steps of iterative refinement in one solve.
MIN_REFINEMENT_RATE = 0.7  # Refinement stops when a step leaves more than this fraction of the residual.


class NewtonSystem(ABC):
    """A KKT matrix plus a diagonal that changes often, as in an interior-point method. It is a `Factorisation` too.

    The factors are of a regularised matrix, and iterative refinement removes the regularisation from each solve.
    """

    _factored_for: tuple[bytes, float] | None = None  # the arguments of `factor`, while its factors are current

    def __init__(self, before_factoring: Callable[[], None] = lambda: None) -> None:
        """`before_factoring` lets the owner count the factorisations, and end the work by an exception."""
        self._before_factoring = before_factoring

    def factor(self, H: Hessian, J: Matrix, working_set: Array, dual_regularization: float) -> bool:
        self.load(H, J)
        if self._factored_for != (working_set.tobytes(), dual_regularization):
            m, n = J.shape
            scale = float(np.abs(H.diagonal()).mean()) or magnitude(H) or 1.0
            primal, dual = PRIMAL_REGULARISATION * scale, max(DUAL_REGULARISATION / scale - dual_regularization, 0.0)
            diagonal, regularisation = np.repeat([[0.0, -dual_regularization], [primal, -dual]], [n, m], axis=1)
            self._unknowns = np.concatenate([~working_set[:n], working_set[n:]])
            self._has_correct_inertia = self.factor_with_diagonal(diagonal, regularisation, self._unknowns)
            self._factored_for = working_set.tobytes(), dual_regularization
        return self._has_correct_inertia

    def solve(self, rhs: Array) -> Array | None:
        solution, residual = self.solve_refined(np.where(self._unknowns, rhs, 0.0), ACTIVE_SET_RESIDUAL)
        return solution if residual <= MAX_KKT_RESIDUAL else None

    @abstractmethod
    def load(self, H: Hessian, J: Matrix, weight: float = 1.0) -> None:
        """Sets the matrix to [[weight * H, J.T], [J, 0]]."""

    @abstractmethod
    def factor_with_diagonal(self, diagonal: Array, regularisation: Array, included: Array) -> bool:
        """Factors the loaded matrix plus both diagonals. True if the inertia is correct.

        Only the rows and columns marked in `included` take part. The others get zeros in a solution.
        """

    @abstractmethod
    def _solve_once(self, rhs: Array) -> Array:
        """Applies the inverse of the regularised matrix."""

    @abstractmethod
    def _product(self, vector: Array) -> Array:
        """Applies the matrix without its regularisation."""

    def solve_refined(self, rhs: Array, tolerance: float) -> tuple[Array, float]:
        """A solution and its relative residual, for a right-hand side that is zero outside the included rows.

        The refinement is the generalised conjugate residual method, preconditioned by the factors. Unlike plain
        iterative refinement, it converges even where the regularisation is not small.
        """
        scale, solution = norm_inf(rhs) or 1.0, self._solve_once(rhs)
        residual = rhs - self._product(solution)
        basis: list[tuple[Array, Array]] = []  # corrections, and their orthonormal images under the matrix
        while len(basis) < MAX_REFINEMENTS and (error := norm_inf(residual)) > tolerance * scale:
            correction = self._solve_once(residual)
            image = self._product(correction)
            for old_correction, old_image in basis:
                overlap = inner(image, old_image)
                correction, image = correction - overlap * old_correction, image - overlap * old_image
            if not (length := sqrt(inner(image, image))) > 0:
                break
            correction, image = correction / length, image / length
            basis.append((correction, image))
            coefficient = inner(residual, image)
            solution, residual = solution + coefficient * correction, residual - coefficient * image
            if len(basis) > 1 and norm_inf(residual) > MIN_REFINEMENT_RATE * error:
                break
        if len(basis) > 1:  # the recurrence may have drifted from the true residual
            residual = rhs - self._product(solution)
        return solution, norm_inf(residual) / scale if inner(residual, residual) < inf else inf
