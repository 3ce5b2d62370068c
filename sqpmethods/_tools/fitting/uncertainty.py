"""What the Jacobian at a fit's answer says of the parameters: which are undetermined, and the others' covariance.

Each column of the Jacobian is divided by its error, which is the same as giving it unit length and judging it against
its relative error. A direction is flat if the Jacobian's product with it is then no longer than error could make it.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgesdd
from scipy.optimize import OptimizeWarning

from ..._core.linalg.arrays import (
    Array,
    norm_inf,
    pseudorandom_vector,
    row_maxima,
    scaled,
    sparsified,
    transposed_product,
)
from ..._large.linalg.kkt_sparse import SparseKKT
from ..._large.linalg.sparse_plus_low_rank import SparsePlusLowRank
from ..solution.active_set import MAX_NAMED_ITEMS, MIN_DIRECTION_SHARE, ActiveSet
from .residuals import Linearisation, split_normal_matrix

NORMAL_EQUATIONS_ERROR = 1e-13  # Relative to the diagonal, the least eigenvalue that a sparse factorisation resolves.
INVERSE_ITERATIONS = 8  # Steps towards the null space of a sparse Jacobian.
NO_COVARIANCE = "Covariance of the parameters could not be estimated"  # scipy's words, by which programs filter it


def name_parameters(indices: Array) -> str:
    names = ", ".join(f"x[{j}]" for j in indices[:MAX_NAMED_ITEMS])
    return names if len(indices) <= MAX_NAMED_ITEMS else f"{names} and {len(indices) - MAX_NAMED_ITEMS} more"


def describe_undetermined(indices: Array) -> str:
    return f"The residuals do not determine {name_parameters(indices)}, so the point may be no minimum."


class Uncertainty:
    """From the singular values of R Z, where Z spans the steps that keep the constraints. Nothing is squared."""

    pressed_bounds = np.zeros(0, dtype=int)  # the parameters whose variance a bound removes

    def __init__(
        self, linearisation: Linearisation, errors: Array, active_set: ActiveSet | None, cost: float, is_known: bool
    ) -> None:
        """`active_set` is None without bounds and constraints. `is_known` says that the residuals have variance one."""
        self.R, self.size, self.active_set = linearisation.factor, linearisation.residuals.size, active_set
        self.sum_of_squares, self.is_known = 2 * cost, is_known
        scales = 1 / errors
        if active_set is None:
            self._decompose(np.diag(scales))
            return
        active_set = replace(active_set, scales=scales)
        self._decompose(active_set.null_space())
        if active_set.inequalities.any():
            decreases = active_set.squared_scores(self.R.T @ self.R, self._inverse)
            # Each inequality is judged by the residuals' variance without it, as in Student's test.
            variances = np.maximum(self.sum_of_squares - decreases, 0.0) / max(self.degrees_of_freedom - 1, 1)
            pressed = active_set.pressed(decreases if is_known else decreases / variances)
            self._decompose(pressed.null_space())
            self.pressed_bounds = pressed.inequalities[: errors.size].nonzero()[0]

    def _decompose(self, Z: Array) -> None:
        """A parameter is undetermined if it moves further along the flat directions than their error explains."""
        singular_values, directions = np.zeros(0), Z
        if Z.size:
            _, singular_values, Vt, _ = dgesdd(self.R @ Z, full_matrices=False)
            directions = Z @ Vt.T
        rank = int(np.count_nonzero(singular_values > 1))
        columns, flat = directions[:, :rank] / singular_values[:rank], directions[:, rank:]
        self._inverse, self.degrees_of_freedom = columns @ columns.T, self.size - rank
        self.undetermined = (np.einsum("ij,ij->i", flat, flat) > self._inverse.diagonal()).nonzero()[0]

    def covariance(self) -> Array:
        """Z (Zᵀ JᵀJ Z)⁺ Zᵀ times the residuals' variance, but infinite for the undetermined parameters."""
        if self._lacks_data():
            return np.full(self._inverse.shape, inf)
        covariance = self._inverse * (1.0 if self.is_known else self.sum_of_squares / self.degrees_of_freedom)
        covariance[self.undetermined] = covariance[:, self.undetermined] = inf
        return covariance

    def warn(self, stacklevel: int) -> None:
        if self.undetermined.size:
            message = f"{NO_COVARIANCE} in full. {describe_undetermined(self.undetermined)}"
            warnings.warn(message, OptimizeWarning, stacklevel=stacklevel)
        if self._lacks_data():
            warnings.warn(f"{NO_COVARIANCE}: there are too few data points.", OptimizeWarning, stacklevel=stacklevel)
        elif self.active_set is not None:
            self.active_set.warn_if_weakly_active("covariance", stacklevel + 1)

    def _lacks_data(self) -> bool:
        return not self.is_known and self.degrees_of_freedom <= 0


def undetermined_if_sparse(linearisation: Linearisation, errors: Array, active_set: ActiveSet | None) -> Array:
    """The parameters that move along one generic flat direction, which inverse iteration finds.

    Each active bound and constraint counts as one more residual. Only the factorisation is of JᵀJ. The products are
    with J itself, as in the corrected seminormal equations.
    """
    n, scales = errors.size, 1 / np.maximum(linearisation.column_norms, errors)
    J, errors = scaled(sparsified(linearisation.jacobian), None, scales), errors * scales
    if active_set is not None:
        normals = scaled(sp.vstack([sp.eye_array(n), active_set.solution.J], "csr")[active_set.is_active], None, scales)
        J = sp.vstack([J, scaled(normals, 1 / row_maxima(normals), None)], "csr")
    (S, V), shifts, system = split_normal_matrix(J), NORMAL_EQUATIONS_ERROR + errors**2, SparseKKT()
    system.load(SparsePlusLowRank(S, V, np.ones(len(V))), J[:0])
    system.factor_with_diagonal(shifts, np.zeros(n), np.ones(n, dtype=bool))
    direction = pseudorandom_vector(n, 0)
    for _ in range(INVERSE_ITERATIONS):
        direction -= system.solve_refined(transposed_product(J, J @ direction), inf)[0]
    is_flat = np.linalg.norm(J @ direction) < np.linalg.norm(errors * direction)
    return np.flatnonzero(is_flat & (np.abs(direction) > MIN_DIRECTION_SHARE * norm_inf(direction)))
