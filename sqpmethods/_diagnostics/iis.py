"""Finds the limits that cannot hold together, at a point of least violation."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .._linalg.arrays import Array, norm_inf, row_maxima, scaled, transposed_product
from .._linalg.sparse_plus_low_rank import diagonal_matrix
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._user.parse import first_crossed
from .._user.problem import UserProblem

MOST_NAMED = 6  # in a message


def find_iis(problem: ScaledProblem, point: Point, certificate: Array) -> list[dict[str, Any]]:
    """An irreducible set of limits whose linearisations at `point` are inconsistent.

    Weights w >= 0 that cancel the limits' normals, and give them a positive total violation, prove that they
    conflict. At a vertex of the set of such weights, no limit can be spared (Gleeson and Ryan). The simplex
    method finds one. The normals cancel only as well as the point is stationary, so they may miss at a price.
    """
    n = problem.n
    support = certificate != 0
    support[:n] |= np.minimum(-point.lower[:n], point.upper[:n]) <= 0
    below = (support & (point.lower > -np.inf) & ((certificate <= 0) | (point.lower == point.upper))).nonzero()[0]
    above = (support & (point.upper < np.inf) & ((certificate >= 0) | (point.lower == point.upper))).nonzero()[0]
    limits, signs = np.append(below, above), np.repeat([-1.0, 1.0], [below.size, above.size])
    normals = sp.vstack([diagonal_matrix(np.ones(n)), sp.csr_array(point.J)], format="csr")[limits]
    normals = scaled(normals, signs, point.typical_x)
    violations = np.append(point.lower[below], -point.upper[above]) / point.v
    residual = certificate[:n] + transposed_product(point.J, certificate[n:])
    gradient_error = max(1e-10, 10 * norm_inf(residual * point.typical_x), point.gradient_error)
    identity = diagonal_matrix(np.ones(n))
    matrix = sp.block_array([[normals.T, identity, -identity], [sp.csr_array(violations[None]), None, None]])
    prices = np.append(np.ones(limits.size), np.full(2 * n, min(1e7, 0.1 / gradient_error + 10)))
    fit = linprog(prices, A_eq=matrix, b_eq=np.append(np.zeros(n), 1.0), method="highs-ds")
    weights = fit.x[: limits.size] if fit.success else np.maximum(signs * certificate[limits], 0.0)
    effects = weights * np.maximum(row_maxima(normals), np.abs(violations))
    chosen = effects > min(10 * gradient_error, 1e-2) * effects.max(initial=0.0)
    excess = np.append(np.zeros(n), problem.user_violation(point))
    entries = sorted(zip(limits[chosen].tolist(), signs[chosen].tolist(), strict=True), key=lambda e: (e[0] < n, e))
    return [_entry(problem.user, limit, sign, excess[limit]) for limit, sign in entries]


def crossed_bounds(user: UserProblem) -> list[dict[str, Any]]:
    """The two sides of the first row whose lower limit is above its upper one, if there is any."""
    if not user.m or (limit := first_crossed(user.lower, user.upper)) is None:
        return []
    value = user.constraints(user.x0, user.x0.tobytes())[limit - user.n]
    return [
        _entry(user, limit, -1.0, min(0.0, value - user.lower[limit])),
        _entry(user, limit, 1.0, max(0.0, value - user.upper[limit])),
    ]


def _entry(user: UserProblem, limit: int, sign: float, excess: float) -> dict[str, Any]:
    owner, row = ("bounds", limit) if limit < user.n else user.locate_component(limit - user.n)
    equal = user.lower[limit] == user.upper[limit]
    side = "equal" if equal else "upper" if sign > 0 else "lower"
    return {
        "constraint": owner,
        "row": row,
        "side": side,
        "violation": float(abs(excess) if equal else max(0.0, sign * excess)),
    }


def name_constraint(owner: int | str, row: int, side: str) -> str:
    if owner == "bounds":
        return f"bounds on x[{row}] ({side})"
    return f"constraints[{owner}] row {row} ({side})"


def name_conflict(conflict: list[dict[str, Any]]) -> str:
    names = [name_constraint(item["constraint"], item["row"], item["side"]) for item in conflict[:MOST_NAMED]]
    rest = f" and {len(conflict) - MOST_NAMED} more in result.conflict" if len(conflict) > MOST_NAMED else ""
    return ", ".join(names) + rest
