"""Solves sparse subproblems within a trust region, and very large dense ones by an interior-point method."""

from __future__ import annotations

from dataclasses import replace
from math import inf, log2

import numpy as np
import scipy.sparse as sp

from ..._core.linalg.arrays import Array, Hessian, inner, magnitude, shifted
from ..._core.linalg.kkt import Factorisation
from ..._core.qp.daqp import has_too_many_soft_constraints
from ..._core.qp.problem import QP, Inconsistent, Step
from ..._core.qp.solver import QPSolver, attempt
from ..linalg.kkt_condensed import CondensedKKT, CondensingKKT
from ..linalg.kkt_sparse import SparseKKT
from ..linalg.sparse_plus_low_rank import SparsePlusLowRank
from .interior_point import solve_interior
from .trust_region import MAX_SHORTENED_RADIUS, TrustRegion, without_trust_region_multipliers

MAX_DAQP_VARIABLES = 500  # On more, daqp is slower than an interior-point method, and cannot be interrupted.
LARGE_DENSE_WORKING_SET_UPDATES = 15  # Iterations of the active-set method on a dense QP that is too large for daqp.
SPARSE_WORKING_SET_UPDATES = 3  # Iterations of the active-set method on a sparse QP, from a guess.
FALLBACK_SHIFT = 1e-6  # Added to the diagonal of a sparse Hessian whose QP has failed, relative to its size.
MAX_QP_FACTORISATIONS = 200  # A subproblem that needs more counts as failed.


class _OutOfFactorisations(Exception):
    """Ends an attempt at a subproblem, which then gives None like any other failure."""


class LargeQPSolver(QPSolver):
    """It also counts the factorisations, and gives up on a subproblem that needs too many."""

    dense_kkt_class = CondensingKKT

    def __init__(self, backend: str | None = None) -> None:
        super().__init__(backend)
        self.factorisations, self.max_qp_factorisations = 0, MAX_QP_FACTORISATIONS
        self._max_factorisations = inf
        self.region = TrustRegion()
        self._failed_guesses = 0  # consecutive sparse QPs that the active-set method did not solve
        self._sparse: SparseKKT | None = None
        self._tilted_solver: LargeQPSolver | None = None

    def solve(self, qp: QP, guess: Array | None = None) -> Step | None:
        self.count += 1
        self._max_factorisations = self.factorisations + self.max_qp_factorisations
        try:
            return self._solve_within_region(qp, guess)
        finally:
            self._max_factorisations = inf

    def solve_tilted(self, qp: QP, tilts: Array, guess: Array | None) -> Step | None:
        """The solution with J d - tilts * (g @ d) in place of J d."""
        n, m = qp.g.size, tilts.size
        if not isinstance(qp.H, SparsePlusLowRank):
            return super().solve_tilted(qp, tilts, guess)
        # That would fill a sparse J, so g @ d becomes one more variable, with one more equality to define it.
        J = sp.block_array([[qp.J, sp.csr_array(-tilts[:, None])], [sp.csr_array(qp.g[None]), -np.ones((1, 1))]])
        lower, upper = np.insert(qp.lower, [n, n + m], [-np.inf, 0.0]), np.insert(qp.upper, [n, n + m], [np.inf, 0.0])
        extended = QP(qp.H.with_extra_variable(), np.append(qp.g, 0.0), sp.csr_array(J), lower, upper)
        solver = self._tilted_solver = self._tilted_solver or LargeQPSolver(self.backend)
        solver.region, solver.budget, solver.factorisations = self.region, self.budget, self.factorisations
        step = solver.solve(extended, None if guess is None else np.insert(guess, [n, n + m], 0.0))
        self.count, self.factorisations = self.count + 1, solver.factorisations
        return step and Step(step.d[:n], np.delete(step.multipliers, [n, n + m + 1]))

    def kkt(self, H: Hessian) -> Factorisation:
        return self.sparse_system() if isinstance(H, SparsePlusLowRank) else super().kkt(H)

    def _before_factoring(self) -> None:
        super()._before_factoring()
        if self.factorisations >= self._max_factorisations:
            raise _OutOfFactorisations
        self.factorisations += 1

    def _solve_within_region(self, qp: QP, guess: Array | None) -> Step | None:
        solve = self._solve_hard_or_elastic
        if not isinstance(qp.H, SparsePlusLowRank) or qp.H.definite:
            return solve(qp, guess)

        def solve_restricted() -> Step | None:
            restricted = self.region.restrict(qp)
            step = solve(restricted, guess)
            return step and without_trust_region_multipliers(step, qp, restricted)

        if self.region.radius < inf and (step := solve_restricted()) is not None:
            return step
        step = solve(qp, guess)  # the hard constraints may need a longer step than the trust region allows
        if self.region.radius == inf and step is not None and _comes_from_singularity(qp, step):
            self.region.radius = MAX_SHORTENED_RADIUS
            return solve_restricted() or step
        return step

    def _solve_mixed(self, qp: QP, guess: Array | None) -> Step | None:
        """The sparse solvers are left to take the hard constraints as elastic ones with a large weight."""
        return None if isinstance(qp.H, SparsePlusLowRank) else self._solve(qp, guess)

    def _solve_preferred(self, qp: QP, guess: Array | None) -> Step | None:
        if self.backend in (None, "daqp") and isinstance(qp.H, SparsePlusLowRank):
            return self._solve_sparse(qp, guess)
        if self.backend is None and qp.g.size > MAX_DAQP_VARIABLES:
            return self._solve_from_guess(qp, guess, LARGE_DENSE_WORKING_SET_UPDATES) or self._solve_condensed(
                qp, guess
            )
        return super()._solve_preferred(qp, guess)

    def _solve_whole(self, qp: QP, guess: Array | None) -> Step | None:
        return (
            self._solve_condensed(qp, guess) if has_too_many_soft_constraints(qp) else super()._solve_whole(qp, guess)
        )

    def _solve_fallback(self, qp: QP) -> Step | None:
        """A sparse H may be indefinite, and is shifted."""
        if not isinstance(qp.H, SparsePlusLowRank):
            return super()._solve_fallback(qp)
        try:
            return self._solve_sparse(replace(qp, H=shifted(qp.H, FALLBACK_SHIFT * magnitude(qp.H))), None)
        except Inconsistent:
            return None

    def sparse_system(self) -> SparseKKT:
        self._sparse = self._sparse or SparseKKT(self._before_factoring)
        return self._sparse

    def _solve_condensed(self, qp: QP, guess: Array | None) -> Step | None:
        return self._refined_if_possible(qp, attempt(solve_interior, qp, CondensedKKT(self._before_factoring), guess))

    def _solve_sparse(self, qp: QP, guess: Array | None) -> Step | None:
        """On a degenerate problem the active-set method fails every time, so it is tried again after 4, 8, 16, ..."""
        failures, has_guess = self._failed_guesses, guess is not None
        tries_active_set = failures == 0 or (failures >= 4 and log2(failures).is_integer())
        exact = self._solve_from_guess(qp, guess, SPARSE_WORKING_SET_UPDATES, has_guess) if tries_active_set else None
        step = exact or attempt(solve_interior, qp, self.sparse_system(), guess)
        if step is not None and exact is None and (tries_active_set or qp.weights is not None):
            exact = self._refined(qp, step, has_guess)
        self._failed_guesses = 0 if exact else self._failed_guesses + 1
        return exact or step


def _comes_from_singularity(qp: QP, step: Step) -> bool:
    """Whether it is a long step uphill on which H is zero but for rounding. That rounding has then set its sign."""
    if step.norm < 1e3 or inner(qp.g, step.d) <= 0:
        return False
    return inner(step.d, qp.H.dot(step.d)) <= 1e-6 * magnitude(qp.H) * inner(step.d, step.d)
