"""What the Jacobian at a fit's answer says of the parameters: which are undetermined, and the others' covariance.

Each column of the Jacobian is divided by its error, which is the same as giving it unit length and judging it against
its relative error. A direction is flat if the Jacobian's product with it is then no longer than error could make it.
"""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgesdd

from ..._core.linalg.arrays import (
    Array,
    norm_inf,
    pseudorandom_vector,
    row_maxima,
    scaled,
    sparsified,
    transposed_product,
)
from ..._core.output.warning import warn
from ..._large.linalg.kkt_sparse import SparseKKT
from ..._large.linalg.sparse_plus_low_rank import SparsePlusLowRank
from ..solution.active_set import MIN_DIRECTION_SHARE, ActiveSet, first_few
from .jacobian import ScaledJacobian
from .residuals import split_normal_matrix

NORMAL_EQUATIONS_ERROR = 1e-13  # Relative to the diagonal, the least eigenvalue that a sparse factorisation resolves.
INVERSE_ITERATIONS = 8  # Steps towards the null space of a sparse Jacobian.
NO_COVARIANCE = "Covariance of the parameters could not be estimated"  # scipy's words, by which programs filter it


def describe_undetermined(indices: Array) -> str:
    return f"The residuals do not determine {first_few(indices)}, so the point may be no minimum."


class Uncertainty:
    """From the singular values of R Z, where Z spans the steps that keep the constraints. Nothing is squared."""

    pressed_bounds = np.zeros(0, dtype=int)  # the parameters whose variance a bound removes

    def __init__(self, jacobian: ScaledJacobian, active_set: ActiveSet | None, is_known: bool) -> None:
        """`active_set` is None without bounds and constraints. `is_known` says that the residuals have variance one."""
        linearisation, self.scales = jacobian.linearisation().settled(), jacobian.problem.scales
        self.R, self.size = linearisation.factor * jacobian.units, linearisation.residuals.size
        self.active_set, self.is_known, self.sum_of_squares = active_set, is_known, 2 * jacobian.point.f
        units = 1 / jacobian.errors
        self._decompose(np.diag(units) if active_set is None else active_set.null_space(active_set.is_active, units))
        if active_set is not None and active_set.inequalities.any():
            gains = active_set.gains(self.R.T @ self.R, self._inverse, units)
            # Each inequality is judged by the residuals' variance without it, as in Student's test.
            variances = np.maximum(self.sum_of_squares - gains, 0.0) / max(self.degrees_of_freedom - 1, 1)
            is_kept = active_set.pressed(gains / (self.scales.f if is_known else variances))
            self._decompose(active_set.null_space(is_kept, units))
            self.pressed_bounds = np.flatnonzero((is_kept & active_set.inequalities)[: units.size])

    def _decompose(self, Z: Array) -> None:
        """A parameter is undetermined if it moves further along the flat directions than their error explains."""
        singular_values, directions = np.zeros(0), Z
        if Z.size:
            _, singular_values, Vt, _ = dgesdd(self.R @ Z, full_matrices=False)
            directions = Z @ Vt.T
        rank = int(np.count_nonzero(singular_values > 1))
        columns, flat = directions[:, :rank] / singular_values[:rank], directions[:, rank:]
        self._inverse, self.degrees_of_freedom = columns @ columns.T, self.size - rank
        self.undetermined = np.flatnonzero(np.einsum("ij,ij->i", flat, flat) > self._inverse.diagonal())

    def covariance(self) -> Array:
        """Z (Zᵀ JᵀJ Z)⁺ Zᵀ times the residuals' variance, but infinite for the undetermined parameters.

        The warnings point at the caller of `curve_fit`.
        """
        if self.undetermined.size:
            warn(f"{NO_COVARIANCE} in full. {describe_undetermined(self.undetermined)}")
        if not self.is_known and self.degrees_of_freedom <= 0:
            warn(f"{NO_COVARIANCE}: there are too few data points.")
            return np.full(self._inverse.shape, inf)
        if self.active_set is not None:
            self.active_set.warn_if_weakly_active("covariance")
        variance = self.scales.f if self.is_known else self.sum_of_squares / self.degrees_of_freedom
        covariance = variance * scaled(self._inverse, self.scales.x, self.scales.x)
        covariance[self.undetermined] = covariance[:, self.undetermined] = inf
        return covariance


def undetermined_if_sparse(jacobian: ScaledJacobian, active_set: ActiveSet | None) -> Array:
    """The parameters that move along one generic flat direction, which inverse iteration finds.

    Each active bound and constraint counts as one more residual. Only the factorisation is of JᵀJ. The products are
    with J itself, as in the corrected seminormal equations.
    """
    n, scales = jacobian.norms.size, 1 / np.maximum(jacobian.norms, jacobian.errors)
    J, errors = (
        scaled(sparsified(jacobian.linearisation().jacobian), None, jacobian.units * scales),
        jacobian.errors * scales,
    )
    if active_set is not None:
        normals = scaled(sp.vstack([sp.eye_array(n), jacobian.point.J], "csr")[active_set.is_active], None, scales)
        J = sp.vstack([J, scaled(normals, 1 / row_maxima(normals), None)], "csr")
        errors[active_set.is_active[:n]] = 0.0  # a fixed variable's column is all error, but its bound is exact
    (S, V), shifts, system = split_normal_matrix(J), NORMAL_EQUATIONS_ERROR + errors**2, SparseKKT()
    system.load(SparsePlusLowRank(S, V, np.ones(len(V))), J[:0])
    system.factor_with_diagonal(shifts, np.zeros(n), np.ones(n, dtype=bool))
    direction = pseudorandom_vector(n, 0)
    for _ in range(INVERSE_ITERATIONS):
        direction -= system.solve_refined(transposed_product(J, J @ direction), inf)[0]
    is_flat = np.linalg.norm(J @ direction) < np.linalg.norm(errors * direction)
    return np.flatnonzero(is_flat & (np.abs(direction) > MIN_DIRECTION_SHARE * norm_inf(direction)))
