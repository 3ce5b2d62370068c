"""Solves the methods' subproblems: picks a QP solver by size and structure, and falls back on others if it fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf, isfinite, log2
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.arrays import Array, Matrix, inner, norm_1, norm_inf, transposed_product
from .._linalg.kkt import Factorisation
from .._linalg.kkt_condensed import CondensedKKT
from .._linalg.kkt_dense import DenseKKT
from .._linalg.kkt_sparse import SparseKKT
from .._linalg.sparse_plus_low_rank import Hessian, SparsePlusLowRank, identity, magnitude, shifted
from .._status import Stop
from .._user.budget import Budget
from .active_set import guess_working_set, solve_active_set, solve_on_working_set
from .daqp import has_too_many_soft_constraints, solve_by_constraint_generation, solve_daqp
from .external import installed_solvers, solve_piqp, solve_qpsolvers
from .interior_point import solve_interior
from .problem import QP, Inconsistent, Step
from .trust_region import MAX_SHORTENED_RADIUS, TrustRegion, without_trust_region_multipliers

MAX_SMALL_QP_VARIABLES = 60  # Up to here, daqp is faster than the active-set method from a guess.
DEGENERATE_MULTIPLIER_RATIO = 1e4  # A QP is degenerate if a multiplier exceeds this multiple of the gradient.
MIN_DEGENERATE_MULTIPLIER = 100.0  # A QP whose multipliers are all below this is not degenerate.
DENSE_WORKING_SET_UPDATES = 4  # Iterations of the active-set method on a dense QP, from a guess.
MAX_DAQP_VARIABLES = 500  # On more, daqp is slower than an interior-point method, and cannot be interrupted.
LARGE_DENSE_WORKING_SET_UPDATES = 15  # Iterations of the active-set method on a dense QP that is too large for daqp.
SPARSE_WORKING_SET_UPDATES = 3  # Iterations of the active-set method on a sparse QP, from a guess.
REFINING_WORKING_SET_UPDATES = 2  # Iterations of the active-set method from an approximate solution.
MAX_QUADPROG_SIZE = 600  # Variables plus constraints, above which quadprog's dense formulation is too slow.
DEPENDENCE_RATIO = 1e6  # Constraints are dependent if |J|.T |y| exceeds this multiple of the gradient it balances.
MAX_REGULARISED_VIOLATION = 1e-8  # The violation with which a regularised step may stand in for the exact one.
HARD_CONSTRAINT_WEIGHT = 1e4  # Of a hard constraint that is made elastic, relative to the largest finite weight.
FALLBACK_SHIFT = 1e-6  # Added to the diagonal of a sparse Hessian whose QP has failed, relative to its size.
MAX_QP_FACTORISATIONS = 200  # A subproblem that needs more counts as failed.


class _OutOfFactorisations(Exception):
    """Ends an attempt at a subproblem, which then gives None like any other failure."""


def check_backend(name: Any) -> None:
    if name not in (None, "daqp") and name not in installed_solvers():
        raise ValueError(f"qp_solver must be one of the installed {sorted(installed_solvers())}, but is {name!r}")


def least_dual_regularization(H: Hessian) -> float:
    """Enough to let dependent constraints disagree by rounding, and too little to change the step."""
    return 1e-10 / (magnitude(H) or 1.0)


class QPSolver:
    """Solves the subproblems of one run, and counts them. A failure gives None.

    Between calls it keeps the factorisations, the trust region of the sparse path, and what it has seen of degeneracy.
    """

    def __init__(self, backend: str | None = None) -> None:
        self.backend = backend
        self.count = self.factorisations = 0
        self.budget = Budget()  # whose time limit holds within a subproblem too
        self.max_qp_factorisations = MAX_QP_FACTORISATIONS
        self._max_factorisations = inf
        self.region = TrustRegion()
        self.is_degenerate = False  # whether the last QP with hard constraints had very large multipliers
        self._failed_guesses = 0  # consecutive sparse QPs that the active-set method did not solve
        self._inconsistent_J: Matrix | None = None  # the Jacobian of the last QP, if that was inconsistent
        self._dense: DenseKKT | None = None
        self._sparse: SparseKKT | None = None
        self._tilted_solver: QPSolver | None = None

    def solve(self, qp: QP, guess: Array | None = None) -> Step | None:
        """The solution, or None if the hard constraints are inconsistent. `guess` estimates the multipliers."""
        self.count += 1
        self._max_factorisations = self.factorisations + self.max_qp_factorisations
        try:
            return self._solve_within_region(qp, guess)
        finally:
            self._max_factorisations = inf

    def _before_factoring(self) -> None:
        if self.budget.limited:
            self.budget.check()
        if self.factorisations >= self._max_factorisations:
            raise _OutOfFactorisations
        self.factorisations += 1

    def _solve_within_region(self, qp: QP, guess: Array | None) -> Step | None:
        if qp.weights is None:
            self._inconsistent_J = None
        solve = self._solve if qp.weights is None else self._solve_elastic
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

    def _solve_elastic(self, qp: QP, guess: Array | None) -> Step | None:
        """An elastic QP has the solution of the hard one, which is cheaper, if no multiplier exceeds its weight."""
        weights = qp.weights
        assert weights is not None
        least_weight = weights.item(weights.argmin()) if weights.size else inf
        is_all_hard, hard = least_weight == inf, None
        may_be_feasible = guess is None or self.is_degenerate
        if guess is not None and not may_be_feasible:
            may_be_feasible = not np.count_nonzero(np.abs(guess[qp.g.size :]) >= weights)
        if may_be_feasible and (qp.J is not self._inconsistent_J or is_all_hard):
            hard = self._solve(QP(qp.H, qp.g, qp.J, qp.lower, qp.upper), guess, fall_back=is_all_hard)
            if is_all_hard:
                return hard
            if hard and (hard.multiplier_norm <= least_weight or not np.count_nonzero(np.abs(hard.y) > weights)):
                return hard
        is_mixed = least_weight < norm_inf(weights) == inf
        step = None if is_mixed and isinstance(qp.H, SparsePlusLowRank) else self._solve(qp, guess)
        if step is None and is_mixed:
            # Nearly dependent hard constraints defeat every solver. Elastic ones with a large weight do not.
            qp = replace(qp, weights=np.minimum(weights, HARD_CONSTRAINT_WEIGHT * weights[weights < inf].max()))
            step = self._solve(qp, guess)
        if step is None:
            return None
        step.record_violation(qp)
        # An elastic step that violates nothing solves the hard QP too, and the hard step is then the more accurate.
        return hard if hard and self.is_degenerate and not step.violation else step

    def least_violation(self, J: Matrix, lower: Array, upper: Array, weights: Array, radius: float) -> Step | None:
        """The LP that minimises the weighted 1-norm of the violation, within the bounds and a box of this radius.

        A little curvature, too little to move an LP's solution, picks the shortest step among equally good ones.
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
        # That would fill a sparse J, so g @ d becomes one more variable, with one more equality to define it.
        J = sp.block_array([[qp.J, sp.csr_array(-tilts[:, None])], [sp.csr_array(qp.g[None]), -np.ones((1, 1))]])
        lower, upper = np.insert(qp.lower, [n, n + m], [-np.inf, 0.0]), np.insert(qp.upper, [n, n + m], [np.inf, 0.0])
        extended = QP(qp.H.with_extra_variable(), np.append(qp.g, 0.0), sp.csr_array(J), lower, upper)
        solver = self._tilted_solver = self._tilted_solver or QPSolver(self.backend)
        solver.region, solver.budget, solver.factorisations = self.region, self.budget, self.factorisations
        step = solver.solve(extended, None if guess is None else np.insert(guess, [n, n + m], 0.0))
        self.count, self.factorisations = self.count + 1, solver.factorisations
        return step and Step(step.d[:n], np.delete(step.multipliers, [n, n + m + 1]))

    def solve_on(self, qp: QP, multipliers: Array) -> Step | None:
        """The minimiser on the working set of the equalities and the constraints that have `multipliers`.

        All others are ignored. None if H is not positive definite on the working set's null space.
        """
        self.count += 1
        step = solve_on_working_set(qp, guess_working_set(qp, multipliers), self.kkt(qp.H))
        return step if step is not None and isfinite(norm_1(step.d)) else None

    def kkt(self, H: Hessian) -> Factorisation:
        """The run's factorisation for a Hessian of this kind."""
        if isinstance(H, SparsePlusLowRank):
            return self.sparse_system()
        self._dense = self._dense or DenseKKT(self._before_factoring)
        return self._dense

    def sparse_system(self) -> SparseKKT:
        self._sparse = self._sparse or SparseKKT(self._before_factoring)
        return self._sparse

    def _solve(self, qp: QP, guess: Array | None, fall_back: bool = True) -> Step | None:
        is_hard = qp.weights is None and not qp.dual_regularization
        is_small = (
            self.backend is None
            and type(qp.H) is np.ndarray
            and qp.g.size <= MAX_SMALL_QP_VARIABLES
            and qp.lower.size <= 4 * MAX_SMALL_QP_VARIABLES
        )
        try:
            # Near a cusp daqp takes a constraint and a bound for dependent, and the active-set method does not.
            uses_daqp = is_small and not (is_hard and self.is_degenerate)
            step = _attempt(solve_daqp, qp) if uses_daqp else self._solve_preferred(qp, guess)
        except Inconsistent:
            step, fall_back = None, fall_back and not is_hard
            if is_hard and not is_small:
                self._inconsistent_J = qp.J
            if is_hard and is_small and guess is not None and norm_inf(guess) > 1e2 * norm_inf(qp.g):
                step = self._solve_from_guess(qp, guess, 1)
        if step is None:
            return self._solve_fallback(qp) if fall_back else None
        may_be_degenerate = self.is_degenerate or step.multiplier_norm > MIN_DEGENERATE_MULTIPLIER
        if is_hard and may_be_degenerate and (gradient_norm := norm_inf(qp.g)):
            threshold = max(MIN_DEGENERATE_MULTIPLIER, DEGENERATE_MULTIPLIER_RATIO * gradient_norm)
            self.is_degenerate = step.multiplier_norm > threshold
            return self._regularised_if_dependent(qp, step) if self.is_degenerate else step
        return step

    def _regularised_if_dependent(self, qp: QP, step: Step) -> Step | None:
        """Solves again with dual regularisation, if the step's multipliers are large only because they cancel."""
        n = qp.g.size
        terms = np.where(step.multipliers[:n] == 0, transposed_product(abs(qp.J), np.abs(step.y)), 0.0)
        if norm_inf(terms) <= DEPENDENCE_RATIO * (norm_inf(qp.g) + norm_inf(qp.H.dot(step.d))):
            return step
        dual_regularization = least_dual_regularization(qp.H)
        regularised = self._solve(QP(qp.H, qp.g, qp.J, qp.lower, qp.upper, None, dual_regularization), None)
        if regularised is None:
            return step
        return regularised if dual_regularization * norm_inf(regularised.y) <= MAX_REGULARISED_VIOLATION else None

    def _solve_preferred(self, qp: QP, guess: Array | None) -> Step | None:
        if self.backend not in (None, "daqp"):
            solve = solve_piqp if self.backend == "piqp" else partial(solve_qpsolvers, name=self.backend)
            return self._refined_if_possible(qp, _attempt(solve, qp))
        if isinstance(qp.H, SparsePlusLowRank):
            return self._solve_sparse(qp, guess)
        is_large = self.backend is None and qp.g.size > MAX_DAQP_VARIABLES
        max_updates = LARGE_DENSE_WORKING_SET_UPDATES if is_large else DENSE_WORKING_SET_UPDATES
        step = None if self.backend else self._solve_from_guess(qp, guess, max_updates)
        if is_large:
            return step or self._solve_condensed(qp, guess)
        if (step := step or _attempt(solve_by_constraint_generation, qp, guess)) is not None:
            return step
        if has_too_many_soft_constraints(qp):
            return self._solve_condensed(qp, guess)
        return None if guess is None else _attempt(solve_daqp, qp)

    def _solve_condensed(self, qp: QP, guess: Array | None) -> Step | None:
        return self._refined_if_possible(qp, _attempt(solve_interior, qp, CondensedKKT(self._before_factoring), guess))

    def _solve_sparse(self, qp: QP, guess: Array | None) -> Step | None:
        """On a degenerate problem the active-set method fails every time, so it is tried again after 4, 8, 16, ..."""
        failures, has_guess = self._failed_guesses, guess is not None
        tries_active_set = failures == 0 or (failures >= 4 and log2(failures).is_integer())
        exact = self._solve_from_guess(qp, guess, SPARSE_WORKING_SET_UPDATES, has_guess) if tries_active_set else None
        step = exact or _attempt(solve_interior, qp, self.sparse_system(), guess)
        if step is not None and exact is None and (tries_active_set or qp.weights is not None):
            exact = self._refined(qp, step, has_guess)
        self._failed_guesses = 0 if exact else self._failed_guesses + 1
        return exact or step

    def _solve_from_guess(self, qp: QP, guess: Array | None, max_updates: int, expect_few: bool = False) -> Step | None:
        return _attempt(solve_active_set, qp, guess_working_set(qp, guess), self.kkt(qp.H), max_updates, expect_few)

    def _solve_fallback(self, qp: QP) -> Step | None:
        """A dense QP goes to quadprog and then piqp. A sparse H may be indefinite, and is shifted instead."""
        try:
            if isinstance(qp.H, SparsePlusLowRank):
                return self._solve_sparse(replace(qp, H=shifted(qp.H, FALLBACK_SHIFT * magnitude(qp.H))), None)
            step = _attempt(solve_daqp, qp) if self.backend else None
            if step is None and qp.lower.size <= MAX_QUADPROG_SIZE:
                step = self._refined_if_possible(qp, _attempt(solve_qpsolvers, qp, "quadprog"))
            return step or self._refined_if_possible(qp, _attempt(solve_piqp, qp, True))
        except Inconsistent:
            return None

    def _refined_if_possible(self, qp: QP, step: Step | None) -> Step | None:
        return step and (self._refined(qp, step) or step)

    def _refined(self, qp: QP, step: Step, expect_few: bool = False) -> Step | None:
        """The exact solution, by the active-set method from an approximate one. None if that fails."""
        if qp.weights is not None:
            step = Step(step.d, step.multipliers.copy())
            step.record_violation(qp)
        return self._solve_from_guess(qp, step.multipliers, REFINING_WORKING_SET_UPDATES, expect_few)


def _comes_from_singularity(qp: QP, step: Step) -> bool:
    """Whether it is a long step uphill on which H is zero but for rounding. That rounding has then set its sign."""
    if step.norm < 1e3 or inner(qp.g, step.d) <= 0:
        return False
    return inner(step.d, qp.H.dot(step.d)) <= 1e-6 * magnitude(qp.H) * inner(step.d, step.d)


def _attempt(solve: Callable[..., Step | None], *arguments: Any) -> Step | None:
    try:
        step = solve(*arguments)
    except (Inconsistent, MemoryError, Stop):
        raise
    except Exception:  # no user code runs in here, and each back end fails in its own way
        return None
    return step if step is not None and isfinite(norm_1(step.d) + step.multiplier_norm) else None
