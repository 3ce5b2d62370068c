"""Dense QPs by daqp, called directly."""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np

from .._linalg.arrays import Array, norm_inf
from .problem import FEASIBILITY, QP, Inconsistent, Step

SOFT = 8  # daqp's `sense` of a row that may be violated
INCONSISTENT = (-1, -6)  # its exit flags for limits that cannot all hold
# Its defaults take a Hessian or a row below about 1e-6 for zero, and then solve another problem.
ZERO, PROGRESS = 1e-28, 1e-24
SPARE_SOFT_ROWS = 300  # beyond two for each variable. Its memory grows as their square, and it cannot survive a lack.


def solve_daqp(qp: QP, guess: Array | None = None) -> Step | None:
    if qp.weights is None and not qp.dual_regularization:
        sense = np.zeros(qp.lower.size, np.intc)
        d, _, flag, info = daqp.solve(
            qp.H, qp.g, qp.J, qp.upper, qp.lower, sense, dual_start=guess,
            primal_tol=FEASIBILITY, zero_tol=ZERO, progress_tol=PROGRESS, eps_prox=0.0,
        )  # fmt: skip
    elif qp.J.shape[0] > 2 * qp.g.size + SPARE_SOFT_ROWS:
        return None
    else:
        d, flag, info = _solve_soft(qp, guess)
    if flag > 0:
        return Step(d, info["lam"])
    if flag in INCONSISTENT:
        raise Inconsistent
    return None


def _solve_soft(qp: QP, guess: Array | None) -> tuple[Array, int, dict[str, Any]]:
    """daqp prices a soft row's violation s at w s + s² / (2 ρ), so elastic rows need no slacks."""
    n, size = qp.g.size, qp.lower.size
    sense, rho, w = np.zeros(size, dtype=np.intc), np.ones(size), np.zeros(size)
    if qp.weights is None:
        sense[n:], rho[n:] = SOFT, qp.dual_regularization
    else:
        elastic = qp.weights < np.inf
        sense[n:] = SOFT * elastic
        w[n:] = np.where(elastic, qp.weights, 1.0)
        rho[n:] = 1e10 * max(1.0, norm_inf(qp.signed_violation(np.zeros(n)))) / w[n:]
    model = daqp.Model()
    model.settings = {"primal_tol": FEASIBILITY, "zero_tol": ZERO, "progress_tol": PROGRESS, "eps_prox": 0.0}
    flag, _ = model.setup(qp.H, qp.g, qp.J, qp.upper, qp.lower, sense, dual_start=None if w[-1] else guess)
    if flag < 0:
        return qp.g, flag, {}
    model.soft_weights(rho, rho, w, w)
    d, _, flag, info = model.solve()
    if qp.dual_regularization and flag > 0:  # daqp drops a row of zeros, which still has a price
        excess = qp.signed_violation(d)
        np.copyto(
            info["lam"][n:], excess / qp.dual_regularization, where=(info["lam"][n:] == 0) & (np.abs(excess) > 1e-9)
        )
    return d, flag, info


def solve_screened(qp: QP, guess: Array | None) -> Step | None:
    """Leaves the distant rows out, and takes in the worst of those that the step then violates."""
    n, m = qp.g.size, qp.lower.size - qp.g.size
    if m <= 2 * n:
        return solve_daqp(qp, guess)
    gaps = np.minimum(-qp.lower[n:], qp.upper[n:])
    chosen = np.zeros(m, dtype=bool)
    chosen[np.argpartition(gaps, 2 * n)[: 2 * n]] = True
    if guess is not None:
        chosen |= guess[n:] != 0
    while True:
        rows = chosen.nonzero()[0]
        limits = np.concatenate([np.arange(n), n + rows])
        weights = None if qp.weights is None else qp.weights[rows]
        part = QP(qp.H, qp.g, qp.J[rows], qp.lower[limits], qp.upper[limits], weights, qp.dual_regularization)
        if (step := solve_daqp(part, None if guess is None else guess[limits])) is None:
            return None
        guess = np.zeros(n + m)
        guess[limits] = step.multipliers
        misses = np.abs(qp.signed_violation(step.d)) * ~chosen
        violated = (misses > FEASIBILITY).nonzero()[0]
        if not violated.size:
            return Step(step.d, guess)
        if violated.size > rows.size:  # the rows at most double, so there are few rounds
            violated = violated[np.argpartition(-misses[violated], rows.size)[: rows.size]]
        chosen[violated] = True
