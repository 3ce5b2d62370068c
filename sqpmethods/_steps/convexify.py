"""Makes an exact Hessian fit for a convex QP, changing it as little as possible where the step will lie."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

from .._arrays import Array, Matrix, generic_vector, row_maxima, scaled
from .._subproblems.kkt import Factorisation
from .._subproblems.qp import Hessian
from .._subproblems.sparse_hessian import SparseHessian, diagonal_matrix, magnitude, shifted, sparse_sum

WIDEST_SQUARED_ROW = 50  # entries; the outer product of a wider row would fill the Hessian


def convexify_dense(
    H: Array, J: Array, held: Array, least: float, floor: float, stiffest: float
) -> tuple[Array, Array | None, bool]:
    """A positive definite H, split along the normals of the `held` limits and their null space.

    On the null space, curvature above `least` is untouched, and the rest is mirrored and raised to `floor`.
    What else is needed goes along the normals, where it changes the multipliers but not the step. Also
    returned: the matrix that takes that change out of the held rows' multipliers, given the step, and
    whether the null space was left alone.
    """
    n = len(H)
    if not dpotrf(shifted(H, -least), lower=1)[1]:
        return H, None, True
    normals = np.vstack([held[:n].nonzero()[0][:, None] == np.arange(n), J[held[n:]]])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    if len(normals):
        left, singular, basis = np.linalg.svd(normals / lengths[:, None])
    else:
        left, singular, basis = np.zeros((0, 0)), np.zeros(0), np.eye(n)
    rank = np.count_nonzero(singular > 1e-6)
    Y, Z = basis[:rank].T, basis[rank:].T

    values, vectors = np.linalg.eigh(Z.T @ H @ Z)
    Z = Z @ vectors
    raised = np.where(values > least, values, np.maximum(np.abs(values), max(floor, least)))
    coupling = Y.T @ H @ Z
    raised = np.maximum(raised, (coupling * coupling).sum(axis=0) / (stiffest * magnitude(H) or 1.0))
    schur, vectors = np.linalg.eigh(Y.T @ H @ Y - (coupling / raised) @ coupling.T)
    lift = np.maximum(np.abs(schur), max(floor, 1e-6 * magnitude(H), 1e-8 * np.abs(schur).max(initial=0.0))) - schur
    along_normals = (vectors * lift) @ vectors.T @ Y.T
    convex = H + (Z * (raised - values)) @ Z.T + Y @ along_normals
    push = (left[:, :rank] / singular[:rank] / lengths[:, None]) @ along_normals
    return 0.5 * (convex + convex.T), push[np.count_nonzero(held[:n]) :], bool(np.all(values == raised))


def convexify_sparse(
    H: SparseHessian, J: Matrix, held: Array, equal: Array, kkt: Factorisation, shift: float
) -> tuple[SparseHessian, float]:
    """H made convex on the null space of the equalities, and the multiple of I that this took.

    The KKT matrix's inertia decides. Curvature goes first along the normals of the held inequalities, and
    then along all directions, starting from `shift`.
    """
    if H.definite or kkt.factor(H, J, equal, 0.0):
        return H, 0.0
    n, size = J.shape[1], magnitude(H) or 1.0
    held = held & ~equal
    if np.count_nonzero(held):
        narrow = held[n:] & (np.diff(J.indptr) <= WIDEST_SQUARED_ROW)
        rows = scaled(J, 1 / np.maximum(row_maxima(J), 1e-300), None)[narrow]
        normals = sparse_sum([diagonal_matrix(held[:n].astype(float)), rows.T @ rows])
        for weight in (10 * size, 1e3 * size):
            stiff = SparseHessian(sparse_sum([H.matrix, weight * normals]), H.vectors, H.weights, definite=False)
            if kkt.factor(stiff, J, equal, 0.0):
                return stiff, 0.0
            if not kkt.factor(H, J, held | equal, 0.0):
                break
        H = SparseHessian(sparse_sum([H.matrix, 10 * size * normals]), H.vectors, H.weights, definite=False)
    return shift_until_convex(H, J, equal, 0.0, kkt, max(shift, 1e-6 * size))


def least_curvature(
    H: Hessian, J: Matrix, held: Array, softness: float, kkt: Factorisation
) -> tuple[float, Array | None]:
    """How far below zero the least eigenvalue of H + J.T J / μ lies, on what `held` leaves free, and its vector.

    The inertia of the KKT matrix tells whether there is one. Inverse iteration, shifted just past it, finds it.
    """
    n, size = J.shape[1], magnitude(H)
    if not size or kkt.factor(H, J, held, softness):
        return 0.0, None
    if kkt.factor(shifted(H, 1e-7 * size), J, held, softness):
        return 0.0, None
    _, shift = shift_until_convex(H, J, held, softness, kkt, 1e-4 * size)
    rhs, curvature = np.append(generic_vector(n, 0), np.zeros(J.shape[0])), 0.0
    for sweep in range(30):
        u = kkt.solve(rhs)[:n]
        if not (square := float(u.dot(u))):
            return 0.0, None
        curvature, rhs[:n] = float(u.dot(rhs[:n])) / square - shift, u / square**0.5  # Rayleigh's quotient
        if sweep >= 4 and curvature < -0.2 * shift:
            break
    return (-curvature, rhs[:n]) if curvature < 0 else (0.0, None)


def shift_until_convex(
    H: Hessian, J: Matrix, held: Array, softness: float, kkt: Factorisation, shift: float
) -> tuple[Hessian, float]:
    """H + δ I and δ, for the first δ in shift, 4 shift, ... that gives the KKT matrix the inertia of a minimum."""
    for _ in range(60):
        result = shifted(H, shift)
        if kkt.factor(result, J, held, softness):
            break
        shift *= 4
    return result, shift
