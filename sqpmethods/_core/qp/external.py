"""The back ends of qpsolvers, which have no elastic constraints of their own."""

from __future__ import annotations

import warnings
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, dense, diagonal_matrix, magnitude, norm_inf, sparse_and_low_rank_parts
from .problem import QP, Step

SLACK_CURVATURE = 1e-7  # Of a slack, relative to its constraint's weight. quadprog needs a positive definite P.
MAX_BOUND = 1e25  # A bound beyond this is left out. piqp takes 1e30 for infinite, and prints a complaint.


class StandardFormQP:
    """Minimise q @ u + u @ P @ u / 2 subject to low <= (u, A @ u) <= high, where u starts with d.

    The other variables are slacks for the elastic constraints, and the products of d with H's low-rank vectors.
    The objective is divided by `scale`, since these solvers' tolerances are absolute.
    """

    def __init__(self, qp: QP) -> None:
        self.n = n = qp.g.size
        self.m = qp.lower.size - n
        matrix, vectors, weights = sparse_and_low_rank_parts(qp.H)
        slacks, costs, curvature, min_slacks = _slacks(qp)
        self.scale = scale = max(norm_inf(qp.g), 1e-3 * magnitude(qp.H), 1e-6 * costs.min() if costs.size else 0.0)
        curvature = np.maximum(curvature, SLACK_CURVATURE * costs)
        rank = weights.size
        self.P, self.A = matrix, sp.csr_array(qp.J)
        if costs.size or rank:
            self.P = sp.block_diag([self.P, diagonal_matrix(np.append(curvature, weights))])
            blocks = [[self.A, slacks, None], [sp.csr_array(vectors), None, -diagonal_matrix(np.ones(rank))]]
            self.A = sp.block_array(blocks, format="csr")
        self.P = sp.csc_matrix(self.P / scale)
        self.q = np.concatenate([qp.g, costs, np.zeros(rank)]) / scale
        self.low = np.concatenate([qp.lower[:n], min_slacks, np.full(rank, -np.inf), qp.lower[n:], np.zeros(rank)])
        self.high = np.concatenate([qp.upper[:n], np.full(costs.size + rank, np.inf), qp.upper[n:], np.zeros(rank)])
        self.size = self.q.size

    def step(self, u: Array, multipliers: Array) -> Step:
        """The solver's answer, without the small multipliers that interior-point methods leave on inactive bounds."""
        values = np.concatenate([u, self.A @ u])
        gaps = np.where(multipliers > 0, self.high - values, values - self.low)
        multipliers[(np.abs(multipliers) < gaps) & (self.low < self.high)] = 0.0
        return Step(u[: self.n], self.scale * np.append(multipliers[: self.n], multipliers[self.size :][: self.m]))


def _slacks(qp: QP) -> tuple[Any, Array, Array, Array]:
    """The slack variables' columns of A, linear and quadratic costs, and lower bounds."""
    n, m = qp.g.size, qp.lower.size - qp.g.size
    if qp.dual_regularization:  # scaled by √δ, to have unit curvature
        return (
            diagonal_matrix(np.full(m, -np.sqrt(qp.dual_regularization))),
            np.zeros(m),
            np.ones(m),
            np.full(m, -np.inf),
        )
    weights = np.full(m, np.inf) if qp.weights is None else qp.weights
    below, above = (((weights < np.inf) & np.isfinite(bounds[n:])).nonzero()[0] for bounds in (qp.lower, qp.upper))
    owners = np.append(below, above)
    signs = np.repeat([1.0, -1.0], [below.size, above.size])
    columns = sp.csr_array((signs, (owners, np.arange(owners.size))), shape=(m, owners.size))
    return columns, weights[owners], np.zeros(owners.size), np.zeros(owners.size)


_FILTERING = Lock()  # two threads inside `catch_warnings` would restore each other's filters


@cache
def installed_solvers() -> list[str]:
    with _FILTERING, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it reports each optional solver that it lacks
        import qpsolvers
    return list(qpsolvers.available_solvers)


def solve_qpsolvers(qp: QP, name: str) -> Step | None:
    installed_solvers()
    import qpsolvers

    form = StandardFormQP(qp)
    normals = sp.vstack([diagonal_matrix(np.ones(form.size)), form.A], format="csr")
    equal = form.low == form.high
    below, above = ~equal & (form.low > -MAX_BOUND), ~equal & (form.high < MAX_BOUND)
    convert = sp.csc_matrix if name in qpsolvers.sparse_solvers else dense
    parts: dict[str, Any] = {}
    if below.any() or above.any():
        parts["G"] = convert(sp.vstack([-normals[below], normals[above]]))
        parts["h"] = np.append(-form.low[below], form.high[above])
    if equal.any():
        parts["A"], parts["b"] = convert(normals[equal]), form.low[equal]
    with _FILTERING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=f"qpsolvers|{name}")  # unconstrained and inconsistent QPs are routine
        solution = qpsolvers.solve_problem(qpsolvers.Problem(convert(form.P), form.q, **parts), solver=name)
    if not solution.found:
        return None
    multipliers = np.zeros(equal.size)
    if "A" in parts:
        multipliers[equal] = solution.y
    if "G" in parts:
        at_lower, at_upper = np.split(solution.z, [np.count_nonzero(below)])
        multipliers[below] -= at_lower
        multipliers[above] += at_upper
    return form.step(np.array(solution.x), multipliers)
