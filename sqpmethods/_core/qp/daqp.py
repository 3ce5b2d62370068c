"""Dense QPs by daqp, called directly."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import daqp
import numpy as np

from ..linalg.arrays import Array, norm_inf
from .problem import QP, QP_FEASIBILITY_TOLERANCE, Inconsistent, Step

DAQP_SOFT = 8  # daqp's `sense` of a constraint that may be violated.
DAQP_SOLVED = (1, 2)  # daqp's exit flags for a solution. With its other positive ones, a hard constraint is violated.
DAQP_INFEASIBLE = (-1, -6)  # daqp's exit flags for constraints that cannot all hold.
# daqp's default tolerances take a Hessian or a gradient below about 1e-6 for zero, and it then solves another problem.
DAQP_SETTINGS: dict[str, Any] = {
    "primal_tol": QP_FEASIBILITY_TOLERANCE,
    "zero_tol": 1e-28,
    "progress_tol": 1e-24,
    "eps_prox": 0.0,
    "eq_reduction": -1,  # its elimination of equalities takes `zero_tol` as the test of rank, and misses redundant ones
    "fval_bound": np.inf,  # it reports an objective above this as infeasibility
}
MAX_EXTRA_SOFT_CONSTRAINTS = 300  # daqp is given at most 2 n plus this many soft constraints.


def has_too_many_soft_constraints(qp: QP) -> bool:
    """daqp's memory grows as the square of their number, and it crashes if an allocation fails."""
    return bool(qp.J.shape[0] > 2 * qp.g.size + MAX_EXTRA_SOFT_CONSTRAINTS)


def solve_daqp(qp: QP, guess: Array | None = None) -> Step | None:
    """H must be positive definite. Raises `Inconsistent`."""
    if qp.weights is None and not qp.dual_regularization:
        sense = np.zeros(qp.lower.size, np.intc)
        d, _, flag, info = daqp.solve(qp.H, qp.g, qp.J, qp.upper, qp.lower, sense, dual_start=guess, **DAQP_SETTINGS)
    elif has_too_many_soft_constraints(qp):
        return None
    else:
        d, flag, info = _solve_soft(qp, guess)
    if flag in DAQP_SOLVED:
        return Step(d, info["lam"])
    if flag not in DAQP_INFEASIBLE:
        return None
    # daqp holds an equality whose gradient is zero to `zero_tol`, not to `primal_tol`.
    is_rounding = (qp.lower == qp.upper) & (np.abs(qp.lower) <= QP_FEASIBILITY_TOLERANCE)
    if not qp.lower[is_rounding].any():
        raise Inconsistent
    lower, upper = np.where(is_rounding, 0.0, [qp.lower, qp.upper])
    return solve_daqp(replace(qp, lower=lower, upper=upper), guess)


def _solve_soft(qp: QP, guess: Array | None) -> tuple[Array, int, dict[str, Any]]:
    """daqp penalises a soft constraint's violation s by w s + s² / (2 ρ), so elastic ones need no slack variables."""
    n, size = qp.g.size, qp.lower.size
    sense, rho, w = np.zeros(size, dtype=np.intc), np.ones(size), np.zeros(size)
    if qp.weights is None:
        sense[n:], rho[n:] = DAQP_SOFT, qp.dual_regularization
    else:
        elastic = qp.weights < np.inf
        sense[n:] = np.where(elastic, DAQP_SOFT, 0)
        w[n:] = np.where(elastic, qp.weights, 1.0)
        rho[n:] = 1e10 * max(1.0, norm_inf(qp.signed_violation(np.zeros(n)))) / w[n:]
    model = daqp.Model()
    model.settings = DAQP_SETTINGS
    flag, _ = model.setup(qp.H, qp.g, qp.J, qp.upper, qp.lower, sense, dual_start=None if w[-1] else guess)
    if flag < 0:
        return qp.g, flag, {}
    model.soft_weights(rho, rho, w, w)
    d, _, flag, info = model.solve()
    if qp.dual_regularization and flag > 0:  # daqp drops a constraint whose gradient is zero, even if it is violated
        violations, y = qp.signed_violation(d), info["lam"][n:]
        np.copyto(y, violations / qp.dual_regularization, where=(y == 0) & (np.abs(violations) > 1e-9))
    return d, flag, info


def solve_by_constraint_generation(qp: QP, guess: Array | None) -> Step | None:
    """Starts with the 2 n constraints nearest their bounds, and adds the most violated ones until all hold."""
    n, m = qp.g.size, qp.lower.size - qp.g.size
    if m <= 2 * n:
        return solve_daqp(qp, guess)
    gaps = np.minimum(-qp.lower[n:], qp.upper[n:])
    chosen = np.zeros(m, dtype=bool)
    chosen[np.argpartition(gaps, 2 * n)[: 2 * n]] = True
    if guess is not None:
        chosen |= guess[n:] != 0
    while True:
        subset = chosen.nonzero()[0]
        stacked = np.concatenate([np.arange(n), n + subset])
        weights = None if qp.weights is None else qp.weights[subset]
        relaxed = QP(qp.H, qp.g, qp.J[subset], qp.lower[stacked], qp.upper[stacked], weights, qp.dual_regularization)
        if (step := solve_daqp(relaxed, None if guess is None else guess[stacked])) is None:
            return None
        guess = np.zeros(n + m)
        guess[stacked] = step.multipliers
        violations = np.where(chosen, 0.0, np.abs(qp.signed_violation(step.d)))
        violated = (violations > QP_FEASIBILITY_TOLERANCE).nonzero()[0]
        if not violated.size:
            return Step(step.d, guess)
        if violated.size > subset.size:  # the subset at most doubles, so there are few rounds
            violated = violated[np.argpartition(-violations[violated], subset.size)[: subset.size]]
        chosen[violated] = True
