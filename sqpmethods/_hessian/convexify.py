"""Makes an exact Hessian fit for a convex QP, changing it as little as possible where the step will lie."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

from .._linalg.arrays import Array, Matrix, pseudorandom_vector
from .._linalg.kkt_dense import Factorisation
from .._linalg.sparse_plus_low_rank import Hessian, diagonal_of, magnitude, shifted

# Negative curvature may be only error while it is below this share of its own variables' curvature,
FAINT = 1e-7
ROUNDING = 1e-13  # or this share of the stiffest one's.


def convexify_dense(H: Array, J: Array, held: Array, least: float, floor: float, stiffest: float) -> Array:
    """A positive definite H, split along the normals of the `held` limits and their null space.

    On the null space, curvature above `least` is untouched, and the rest is mirrored and raised to `floor`.
    What else is needed goes along the normals, where it changes the multipliers but not the step.
    """
    n = len(H)
    if not dpotrf(shifted(H, -least), lower=1)[1]:
        return H
    normals = np.vstack([held[:n].nonzero()[0][:, None] == np.arange(n), J[held[n:]]])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    singular, basis = np.zeros(0), np.eye(n)
    if len(normals):
        _, singular, basis = np.linalg.svd(normals / lengths[:, None], full_matrices=len(normals) < n)
    rank = np.count_nonzero(singular > 1e-6)
    Y, Z = basis[:rank].T, basis[rank:].T

    values, vectors = np.linalg.eigh(Z.T @ H @ Z)
    Z = Z @ vectors
    raised = np.where(values > least, values, np.maximum(np.abs(values), max(floor, least)))
    coupling = Y.T @ H @ Z
    raised = np.maximum(raised, (coupling * coupling).sum(axis=0) / (stiffest * magnitude(H) or 1.0))
    schur, vectors = np.linalg.eigh(Y.T @ H @ Y - (coupling / raised) @ coupling.T)
    lift = np.maximum(np.abs(schur), max(floor, 1e-6 * magnitude(H), 1e-8 * np.abs(schur).max(initial=0.0))) - schur
    convex = H + (Z * (raised - values)) @ Z.T + Y @ (vectors * lift) @ vectors.T @ Y.T
    return 0.5 * (convex + convex.T)


def is_nearly_convex(
    H: Hessian, J: Matrix, held: Array, kkt: Factorisation, dual_regularization: float = 0.0, faint: float = FAINT
) -> bool:
    """Whether H + J.T J / μ has no negative curvature worth the name, on what `held` leaves free."""
    size = magnitude(H)
    if not size or kkt.factor(H, J, held, dual_regularization):
        return True
    return kkt.factor(shifted(H, faint * np.abs(diagonal_of(H)) + ROUNDING * size), J, held, dual_regularization)


def least_curvature(
    H: Hessian, J: Matrix, held: Array, dual_regularization: float, kkt: Factorisation, faint: float = FAINT
) -> tuple[float, Array | None]:
    """How far below zero the least eigenvalue of H + J.T J / μ lies, on what `held` leaves free, and its vector.

    The inertia of the KKT matrix tells whether there is one. Inverse iteration, shifted just past it, finds it.
    """
    if is_nearly_convex(H, J, held, kkt, dual_regularization, faint):
        return 0.0, None
    n, shift = J.shape[1], _convexifying_shift(H, J, held, dual_regularization, kkt)
    rhs, curvature = np.append(pseudorandom_vector(n, 0), np.zeros(J.shape[0])), 0.0
    for sweep in range(30):
        u = np.zeros(n) if (solution := kkt.solve(rhs)) is None else solution[:n]
        if not (square := float(u.dot(u))):
            return 0.0, None
        curvature, rhs[:n] = float(u.dot(rhs[:n])) / square - shift, u / square**0.5  # Rayleigh's quotient
        if sweep >= 4 and curvature < -0.2 * shift:
            break
    return (-curvature, rhs[:n]) if curvature < 0 else (0.0, None)


def _convexifying_shift(H: Hessian, J: Matrix, held: Array, dual_regularization: float, kkt: Factorisation) -> float:
    """Within a factor of four, the least δ for which H + δ I is convex there. `kkt` is left factored for it."""
    low, high = ROUNDING * magnitude(H), 4 * J.shape[1] * magnitude(H)  # no eigenvalue is as large as that
    while high > 4 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if kkt.factor(shifted(H, middle), J, held, dual_regularization) else (middle, high)
    kkt.factor(shifted(H, high), J, held, dual_regularization)
    return high
