"""Convexifies a Hessian with the least change on the null space of a working set."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

from ...._core.linalg.arrays import Array, magnitude, shifted

MAX_GROWTH = 1e3  # Of the matrix in the range space. More would leave the subproblem ill-conditioned.


def convexify_dense(H: Array, J: Array, working_set: Array, threshold: float, min_eigenvalue: float) -> Array:
    """A positive definite matrix that differs from H as little as possible on the working set's null space.

    Eigenvalues of the reduced Hessian above `threshold` stay. The others are replaced by their magnitudes, and
    raised to at least `min_eigenvalue`. What else is needed is added in the range space, where it changes the
    multipliers but not the step. No eigenvector adds more than MAX_GROWTH times the size of H there.
    """
    n = len(H)
    if not dpotrf(shifted(H, -threshold), lower=1)[1]:
        return H
    normals = np.vstack([working_set[:n].nonzero()[0][:, None] == np.arange(n), J[working_set[n:]]])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    singular, basis = np.zeros(0), np.eye(n)
    if len(normals):
        _, singular, basis = np.linalg.svd(normals / lengths[:, None], full_matrices=len(normals) < n)
    rank = np.count_nonzero(singular > 1e-6)
    Y, Z = basis[:rank].T, basis[rank:].T

    values, vectors = np.linalg.eigh(Z.T @ H @ Z)
    Z = Z @ vectors
    raised = np.where(values > threshold, values, np.maximum(np.abs(values), max(min_eigenvalue, threshold)))
    coupling = Y.T @ H @ Z
    raised = np.maximum(raised, (coupling * coupling).sum(axis=0) / (MAX_GROWTH * magnitude(H) or 1.0))
    schur, vectors = np.linalg.eigh(Y.T @ H @ Y - (coupling / raised) @ coupling.T)
    increase = (
        np.maximum(np.abs(schur), max(min_eigenvalue, 1e-6 * magnitude(H), 1e-8 * np.abs(schur).max(initial=0.0)))
        - schur
    )
    convex = H + (Z * (raised - values)) @ Z.T + Y @ (vectors * increase) @ vectors.T @ Y.T
    return 0.5 * (convex + convex.T)
