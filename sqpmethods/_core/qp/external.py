"""QP solvers that have no elastic constraints of their own: piqp, called directly, and those of qpsolvers."""

from __future__ import annotations

import warnings
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, diagonal_matrix, magnitude, norm_inf, sparse_and_low_rank_parts
from .problem import QP, Inconsistent, Step


class StandardFormQP:
    """Minimise q @ u + u @ P @ u / 2 subject to low <= (u, A @ u) <= high, where u starts with d.

    The other variables are slacks for the elastic constraints, and the products of d with H's low-rank vectors.
    The objective is divided by `scale`, since these solvers' tolerances are absolute.
    """

    def __init__(self, qp: QP, slack_curvature: float = 0.0) -> None:
        self.n = n = qp.g.size
        self.m = qp.lower.size - n
        matrix, vectors, weights = sparse_and_low_rank_parts(qp.H)
        self.scale = scale = max(norm_inf(qp.g), 1e-3 * magnitude(qp.H), _least_weight(qp) * 1e-6)
        slacks, costs, curvature, min_slacks = _slacks(qp)
        curvature = np.maximum(curvature, slack_curvature * costs)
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
        self.size = size = self.q.size
        self.equal = self.low[size:] == self.high[size:]
        # piqp takes 1e30 for infinite, and prints a complaint about a constraint with two such bounds.
        self.ranged = ~self.equal & ((self.low[size:] > -1e25) | (self.high[size:] < 1e25))

    def step(self, u: Array, z: Array, y: Array) -> Step:
        """The solver's answer, without the small multipliers that interior-point methods leave on inactive bounds."""
        values, multipliers = np.concatenate([u, self.A @ u]), np.concatenate([z, y])
        gaps = np.where(multipliers > 0, self.high - values, values - self.low)
        multipliers[(np.abs(multipliers) < gaps) & (self.low < self.high)] = 0.0
        return Step(u[: self.n], self.scale * np.append(multipliers[: self.n], multipliers[self.size :][: self.m]))


def _least_weight(qp: QP) -> float:
    least = np.inf if qp.weights is None else float(qp.weights.min(initial=np.inf))
    return least if least < np.inf else 0.0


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


def solve_piqp(qp: QP, keeps_regularisation: bool = False) -> Step | None:
    import piqp

    form = StandardFormQP(qp)
    size, equal, ranged = form.size, form.equal, form.ranged
    low, high = form.low[size:], form.high[size:]
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.max_iter, settings.eps_primal_inf = 1e-9, 100, 1e-8
    if (
        not keeps_regularisation
    ):  # with less regularisation of the equalities it is faster, and H need be convex only on them
        settings.delta_init, settings.reg_lower_limit = 1e-11, 1e-13
        settings.preconditioner_iter = 0  # the problem is scaled already
    solver.setup(
        form.P, form.q, sp.csc_matrix(form.A[equal]), low[equal],
        sp.csc_matrix(form.A[ranged]), low[ranged], high[ranged], form.low[:size], form.high[:size],
    )  # fmt: skip
    status, result = solver.solve(), solver.result
    if status == piqp.PIQP_PRIMAL_INFEASIBLE:
        raise Inconsistent
    is_nearly_solved = status == piqp.PIQP_MAX_ITER_REACHED and max(result.info.primal_res, result.info.dual_res) < 1e-6
    if status != piqp.PIQP_SOLVED and not is_nearly_solved:
        return None
    y = np.zeros(low.size)
    y[equal], y[ranged] = result.y, result.z_u - result.z_l
    return form.step(np.array(result.x), result.z_bu - result.z_bl, y)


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

    form = StandardFormQP(qp, slack_curvature=1e-7)  # quadprog needs a positive definite P
    normals = sp.vstack([diagonal_matrix(np.ones(form.size)), form.A], format="csr")
    equal = form.low == form.high
    below, above = ~equal & (form.low > -np.inf), ~equal & (form.high < np.inf)
    wants_dense = name in qpsolvers.dense_solvers and not (
        type(qp.H) is not np.ndarray and name in qpsolvers.sparse_solvers
    )
    convert = (lambda matrix: matrix.toarray()) if wants_dense else sp.csc_matrix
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
        multipliers[below] -= solution.z[: np.count_nonzero(below)]
        multipliers[above] += solution.z[np.count_nonzero(below) :]
    return form.step(np.array(solution.x), multipliers[: form.size], multipliers[form.size :])
