"""The one door to the subproblem layer: picks a back end by size and structure, and recovers from its failures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.arrays import Array, Matrix, norm_1, norm_inf, transposed_product
from .._linalg.kkt_dense import DenseKKT, Factorisation
from .._linalg.kkt_systems import CondensedKKT, SparseKKT
from .._linalg.sparse_plus_low_rank import Hessian, SparsePlusLowRank, identity, magnitude, shifted
from .active_set import correct_sides, guess_sides, solve_on
from .daqp import SPARE_SOFT_ROWS, solve_daqp, solve_screened
from .external import installed_solvers, solve_piqp, solve_qpsolvers
from .interior_point import solve_interior
from .problem import QP, Inconsistent, Step
from .trust_region import TrustRegion, without_box

SMALL = 60  # variables; up to here daqp is faster than a guess of the active set
LARGE_MULTIPLIER = 1e4  # relative to the gradient
DENSE_CORRECTIONS = 4
SPARSE_CORRECTIONS = 3
MOST_FOR_QUADPROG = 600  # variables and rows; its slack formulation is dense
CANCELLING = 1e6  # the rows' pulls, over what they balance, that only dependent rows have
SLIGHT_MISS = 1e-8  # of a soft row, with which its step still serves for the hard one
DEAR = 1e4  # the price of a hard row that is made elastic, relative to the dearest other
LAST_SHIFT = 1e-6  # of a sparse Hessian whose QP has failed, relative to its size


def check_backend(name: Any) -> None:
    if name not in (None, "daqp") and name not in installed_solvers():
        raise ValueError(f"qp_solver must be one of the installed {sorted(installed_solvers())}, but is {name!r}")


def least_dual_regularization(H: Hessian) -> float:
    """Enough to let dependent rows disagree by rounding, and too little to move the step."""
    return 1e-10 / (magnitude(H) or 1.0)


class QPSolver:
    """Solves the subproblems of one run, and counts them. No call raises: a failure gives None."""

    def __init__(self, backend: str | None = None) -> None:
        self.backend = backend
        self.count = 0
        self.region = TrustRegion()
        self.is_degenerate = False  # whether the last QP had huge multipliers
        self._misses = 0  # sparse QPs in a row whose active set could not be guessed
        self._conflicting: Matrix | None = None  # the last Jacobian whose hard rows could not all hold
        self._dense: DenseKKT | None = None
        self._sparse: SparseKKT | None = None
        self._wider: QPSolver | None = None

    def solve(self, qp: QP, guess: Array | None = None) -> Step | None:
        """The solution, tried first at the limits where `guess` has multipliers. None if the hard rows conflict."""
        self.count += 1
        if qp.weights is None:
            self._conflicting = None
        solve = self._solve if qp.weights is None else self._solve_elastic
        is_boxed = self.region.radius < inf and isinstance(qp.H, SparsePlusLowRank) and not qp.H.definite
        if is_boxed and (step := solve(boxed := self.region.around(qp), guess)) is not None:
            return without_box(step, qp, boxed)
        # Hard rows that need a longer step than the trust region allows are granted it.
        return solve(qp, guess)

    def _solve_elastic(self, qp: QP, guess: Array | None) -> Step | None:
        weights = qp.weights
        assert weights is not None
        # An elastic QP has the solution of the hard one, which is cheaper, if no multiplier exceeds its weight.
        least = weights.item(weights.argmin()) if weights.size else inf
        n, hard = qp.g.size, None
        is_likely = guess is None or self.is_degenerate or norm_inf(guess[n:]) < least
        is_likely = is_likely or (guess is not None and not np.count_nonzero(np.abs(guess[n:]) >= weights))
        if is_likely and (qp.J is not self._conflicting or least == inf):
            hard = self._solve(QP(qp.H, qp.g, qp.J, qp.lower, qp.upper), guess, persist=least == inf)
            if least == inf or (
                hard and (hard.multiplier_norm <= least or not np.count_nonzero(np.abs(hard.y) > weights))
            ):
                return hard
        is_mixed = least < norm_inf(weights) == inf
        step = None if is_mixed and isinstance(qp.H, SparsePlusLowRank) else self._solve(qp, guess)
        if step is None and is_mixed:
            # Hard rows that are nearly dependent defeat every solver. Very dear elastic ones do not.
            qp.weights = np.minimum(weights, DEAR * weights[weights < inf].max())
            step = self._solve(qp, guess)
        # What the elastic step gains may lie within the tolerance of the rows. The hard one is then the more exact.
        step = step and step.measure(qp)
        return hard if hard and self.is_degenerate and step and not step.violation else step

    def least_violation(self, J: Matrix, lower: Array, upper: Array, weights: Array, radius: float) -> Step | None:
        """The LP: minimise the 1-norm of the rows' violation within the bounds and a box of this radius.

        A little curvature, too little to move an LP's solution, picks the shortest step among equal ones.
        """
        n = J.shape[1]
        lower, upper = lower.copy(), upper.copy()
        np.maximum(lower[:n], -radius, out=lower[:n])
        np.minimum(upper[:n], radius, out=upper[:n])
        H = identity(n, 1e-7 / radius, type(J) is not np.ndarray)
        return self.solve(QP(H, np.zeros(n), J, lower, upper, weights))

    def solve_tilted(self, qp: QP, tilts: Array, guess: Array | None) -> Step | None:
        """The solution with J d - tilts * (g @ d) in place of J d."""
        n, m = qp.g.size, tilts.size
        if not isinstance(qp.H, SparsePlusLowRank):
            return self.solve(QP(qp.H, qp.g, qp.J - np.multiply.outer(tilts, qp.g), qp.lower, qp.upper), guess)
        # That would fill a sparse J, so the product becomes one more variable, with one more row to define it.
        J = sp.block_array([[qp.J, sp.csr_array(-tilts[:, None])], [sp.csr_array(qp.g[None]), -np.ones((1, 1))]])
        lower, upper = np.insert(qp.lower, [n, n + m], [-np.inf, 0.0]), np.insert(qp.upper, [n, n + m], [np.inf, 0.0])
        wider = QP(qp.H.padded(), np.append(qp.g, 0.0), sp.csr_array(J), lower, upper)
        self._wider = self._wider or QPSolver(self.backend)
        self._wider.region = self.region
        self.count += 1
        step = self._wider.solve(wider, None if guess is None else np.insert(guess, [n, n + m], 0.0))
        return step and Step(step.d[:n], np.delete(step.multipliers, [n, n + m + 1]))

    def solve_on(self, qp: QP, multipliers: Array) -> Step | None:
        """The minimiser on the equalities and the limits where `multipliers` are, ignoring all others.

        H need be convex only there; None if it is not.
        """
        self.count += 1
        step = solve_on(qp, guess_sides(qp, multipliers), self.kkt(qp.H))
        return step if step is not None and isfinite(norm_1(step.d)) else None

    def kkt(self, H: Hessian) -> Factorisation:
        if isinstance(H, SparsePlusLowRank):
            return self.sparse_system()
        self._dense = self._dense or DenseKKT()
        return self._dense

    def sparse_system(self) -> SparseKKT:
        self._sparse = self._sparse or SparseKKT()
        return self._sparse

    def _solve(self, qp: QP, guess: Array | None, persist: bool = True) -> Step | None:
        is_hard = qp.weights is None and not qp.dual_regularization
        is_small = self.backend is None and qp.g.size <= SMALL and qp.lower.size <= 4 * SMALL
        try:
            # Near a cusp daqp takes a row and a bound for dependent, and the active-set solve does not.
            is_direct = is_small and not (is_hard and self.is_degenerate)
            step = _attempt(solve_daqp, qp) if is_direct else self._first_try(qp, guess)
        except Inconsistent:
            step, persist = None, persist and not is_hard
            if is_hard and not is_small:
                self._conflicting = qp.J
            if is_hard and is_small and guess is not None and norm_inf(guess) > 1e2 * norm_inf(qp.g):
                step = self._shortcut(qp, guess, 1)
        if step is None:
            return self._second_try(qp) if persist else None
        if is_hard and (self.is_degenerate or step.multiplier_norm > 100) and (slope := norm_inf(qp.g)):
            self.is_degenerate = step.multiplier_norm > max(100.0, LARGE_MULTIPLIER * slope)
            return self._stabilised(qp, step) if self.is_degenerate else step
        return step

    def _stabilised(self, qp: QP, step: Step) -> Step | None:
        """The step again with slightly soft rows, if dependent ones gave it huge multipliers that only cancel."""
        n = qp.g.size
        terms = transposed_product(abs(qp.J), np.abs(step.y)) * (step.multipliers[:n] == 0)
        if norm_inf(terms) <= CANCELLING * (norm_inf(qp.g) + norm_inf(qp.H.dot(step.d))):
            return step
        dual_regularization = least_dual_regularization(qp.H)
        soft = self._solve(QP(qp.H, qp.g, qp.J, qp.lower, qp.upper, None, dual_regularization), None)
        return step if soft is None else soft if dual_regularization * norm_inf(soft.y) <= SLIGHT_MISS else None

    def _first_try(self, qp: QP, guess: Array | None) -> Step | None:
        if self.backend not in (None, "daqp"):
            solve = solve_piqp if self.backend == "piqp" else partial(solve_qpsolvers, name=self.backend)
            return self._polished(qp, _attempt(solve, qp))
        if isinstance(qp.H, SparsePlusLowRank):
            return self._solve_sparse(qp, guess)
        step = None if self.backend else self._shortcut(qp, guess, DENSE_CORRECTIONS)
        if (step := step or _attempt(solve_screened, qp, guess)) is not None:
            return step
        if qp.J.shape[0] > 2 * qp.g.size + SPARE_SOFT_ROWS:
            return self._polished(qp, _attempt(solve_interior, qp, CondensedKKT(), guess))
        return None if guess is None else _attempt(solve_daqp, qp)

    def _solve_sparse(self, qp: QP, guess: Array | None) -> Step | None:
        """On a degenerate problem the shortcut fails every time, so it is tried ever more rarely."""
        is_due = not self._misses & (self._misses - 1) and self._misses not in (1, 2)  # at none, four, eight, ...
        exact = self._shortcut(qp, guess, SPARSE_CORRECTIONS, is_close=guess is not None) if is_due else None
        step = exact or _attempt(solve_interior, qp, self.sparse_system(), guess)
        if step is not None and exact is None and (is_due or qp.weights is not None):
            exact = self._exact(qp, step, is_close=guess is not None)
        self._misses = 0 if exact else self._misses + 1
        return exact or step

    def _shortcut(self, qp: QP, guess: Array | None, corrections: int, is_close: bool = False) -> Step | None:
        return _attempt(correct_sides, qp, guess_sides(qp, guess), self.kkt(qp.H), corrections, is_close)

    def _second_try(self, qp: QP) -> Step | None:
        """A dense QP goes to quadprog and then piqp. A sparse H need not suit those, and is shifted instead."""
        try:
            if isinstance(qp.H, SparsePlusLowRank):
                return self._solve_sparse(replace(qp, H=shifted(qp.H, LAST_SHIFT * magnitude(qp.H))), None)
            step = _attempt(solve_daqp, qp) if self.backend else None
            if step is None and qp.lower.size <= MOST_FOR_QUADPROG:
                step = self._polished(qp, _attempt(solve_qpsolvers, qp, "quadprog"))
            return step or self._polished(qp, _attempt(solve_piqp, qp, True))
        except Inconsistent:
            return None

    def _polished(self, qp: QP, step: Step | None) -> Step | None:
        return step and (self._exact(qp, step) or step)

    def _exact(self, qp: QP, step: Step, is_close: bool = False) -> Step | None:
        """The solution on the active set of an approximate one, where that works."""
        rough = step if qp.weights is None else Step(step.d, step.multipliers.copy()).measure(qp)
        return self._shortcut(qp, rough.multipliers, 2, is_close)


def _attempt(solve: Callable[..., Step | None], *arguments: Any) -> Step | None:
    try:
        step = solve(*arguments)
    except (Inconsistent, MemoryError):
        raise
    except Exception:  # no user code runs in here, and each back end fails in its own way
        return None
    return step if step is not None and isfinite(norm_1(step.d) + step.multiplier_norm) else None
