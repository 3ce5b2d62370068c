"""Finds negative curvature on the null space of a working set, from the inertia of the KKT matrix."""

from __future__ import annotations

import numpy as np

from .linalg.arrays import Array, Hessian, Matrix, magnitude, pseudorandom_vector, shifted
from .linalg.kkt import Factorisation

CURVATURE_TOLERANCE = 1e-7  # Negative curvature below this fraction of its variables' diagonal entries is ignored.
HESSIAN_ROUNDING = 1e-13  # Negative curvature below this fraction of the largest entry is rounding.
MAX_INVERSE_ITERATIONS = 30  # In the search for an eigenvector.


def is_nearly_convex(
    H: Hessian,
    J: Matrix,
    working_set: Array,
    kkt: Factorisation,
    dual_regularization: float = 0.0,
    tolerance: float = CURVATURE_TOLERANCE,
) -> bool:
    """Whether H + J.T J / δ, for the working set, is positive semidefinite to within `tolerance`."""
    size = magnitude(H)
    if not size or kkt.factor(H, J, working_set, dual_regularization):
        return True
    return kkt.factor(
        shifted(H, tolerance * np.abs(H.diagonal()) + HESSIAN_ROUNDING * size), J, working_set, dual_regularization
    )


def least_curvature(
    H: Hessian,
    J: Matrix,
    working_set: Array,
    dual_regularization: float,
    kkt: Factorisation,
    tolerance: float = CURVATURE_TOLERANCE,
) -> tuple[float, Array | None]:
    """Minus a negative eigenvalue of H + J.T J / δ for the working set, and its eigenvector. Else (0, None).

    The inertia of the KKT matrix tells whether there is one. Inverse iteration, shifted just past it, finds it.
    """
    if is_nearly_convex(H, J, working_set, kkt, dual_regularization, tolerance):
        return 0.0, None
    n, shift = J.shape[1], _convexifying_shift(H, J, working_set, dual_regularization, kkt)
    rhs, curvature = np.append(pseudorandom_vector(n, 0), np.zeros(J.shape[0])), 0.0
    for iteration in range(MAX_INVERSE_ITERATIONS):
        if (solution := kkt.solve(rhs)) is None:
            return 0.0, None
        u = solution[:n]
        if not (square := float(u.dot(u))):
            return 0.0, None
        curvature = float(u.dot(rhs[:n])) / square - shift  # the Rayleigh quotient
        rhs[:n] = u / square**0.5
        if iteration >= 4 and curvature < -0.2 * shift:
            break
    return (-curvature, rhs[:n]) if curvature < 0 else (0.0, None)


def _convexifying_shift(
    H: Hessian, J: Matrix, working_set: Array, dual_regularization: float, kkt: Factorisation
) -> float:
    """Within a factor of four, the least shift of H that gives the correct inertia. `kkt` is left factored for it."""
    low, high = HESSIAN_ROUNDING * magnitude(H), 4 * J.shape[1] * magnitude(H)  # no eigenvalue is as large as that
    while high > 4 * low:
        middle = low**0.5 * high**0.5
        low, high = (
            (low, middle) if kkt.factor(shifted(H, middle), J, working_set, dual_regularization) else (middle, high)
        )
    kkt.factor(shifted(H, high), J, working_set, dual_regularization)
    return high
