"""Finds an irreducible infeasible subset (IIS) of the bounds and constraints, at a point of least violation."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ..._core.linalg.arrays import Array, diagonal_matrix, norm_inf, row_maxima, scaled, transposed_product
from ..._core.output.conflict import conflict_entry
from ..._core.point import Point
from ..problem import GuardedProblem


def find_iis(problem: GuardedProblem, point: Point, certificate: Array) -> list[dict[str, Any]]:
    """An IIS of the bounds and constraints as linearised at `point`, among those that `certificate` involves.

    Weights w >= 0 that cancel the constraints' normals, and give them a positive total violation, are a Farkas
    certificate of infeasibility. The support of a vertex of the set of such weights is an IIS (Gleeson and Ryan), and
    the simplex method finds a vertex. The normals cancel only as accurately as the point is stationary, so those
    equations have penalised slack variables.
    """
    n = problem.n
    support = certificate != 0
    support[:n] |= np.minimum(-point.lower[:n], point.upper[:n]) <= 0
    at_lower = (support & (point.lower > -np.inf) & ((certificate <= 0) | (point.lower == point.upper))).nonzero()[0]
    at_upper = (support & (point.upper < np.inf) & ((certificate >= 0) | (point.lower == point.upper))).nonzero()[0]
    indices, signs = np.append(at_lower, at_upper), np.repeat([-1.0, 1.0], [at_lower.size, at_upper.size])
    normals = sp.vstack([diagonal_matrix(np.ones(n)), sp.csr_array(point.J)], format="csr")[indices]
    normals = scaled(normals, signs, point.typical_x)
    violations = np.append(point.lower[at_lower], -point.upper[at_upper]) / point.v
    residual = certificate[:n] + transposed_product(point.J, certificate[n:])
    gradient_error = max(1e-10, 10 * norm_inf(residual * point.typical_x), point.gradient_error)
    identity = diagonal_matrix(np.ones(n))
    matrix = sp.block_array([[normals.T, identity, -identity], [sp.csr_array(violations[None]), None, None]])
    costs = np.append(np.ones(indices.size), np.full(2 * n, min(1e7, 0.1 / gradient_error + 10)))
    solution = linprog(costs, A_eq=matrix, b_eq=np.append(np.zeros(n), 1.0), method="highs-ds")
    weights = solution.x[: indices.size] if solution.success else np.maximum(signs * certificate[indices], 0.0)
    contributions = weights * np.maximum(row_maxima(normals), np.abs(violations))
    chosen = contributions > min(10 * gradient_error, 1e-2) * contributions.max(initial=0.0)
    signed_violation = np.append(np.zeros(n), problem.user_violation(point))
    entries = sorted(zip(indices[chosen].tolist(), signs[chosen].tolist(), strict=True), key=lambda e: (e[0] < n, e))
    return [conflict_entry(problem.user, index, sign, signed_violation[index]) for index, sign in entries]
