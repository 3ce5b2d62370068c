"""Solves the methods' dense subproblems: picks a QP solver by size, and falls back on others if it fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import inf, isfinite
from typing import Any

import numpy as np

from ..linalg.arrays import Array, Hessian, Matrix, magnitude, norm_1, norm_inf, transposed_product
from ..linalg.kkt import Factorisation
from ..linalg.kkt_dense import DenseKKT
from ..status import Stop
from ..user.budget import Budget
from .active_set import guess_working_set, solve_active_set, solve_on_working_set
from .daqp import solve_by_constraint_generation, solve_daqp
from .external import installed_solvers, solve_qpsolvers
from .problem import QP, Inconsistent, Step

MAX_SMALL_QP_VARIABLES = 60  # Up to here, daqp is faster than the active-set method from a guess.
DEGENERATE_MULTIPLIER_RATIO = 1e4  # A QP is degenerate if a multiplier exceeds this multiple of the gradient.
MIN_DEGENERATE_MULTIPLIER = 100.0  # A QP whose multipliers are all below this is not degenerate.
DENSE_WORKING_SET_UPDATES = 4  # Iterations of the active-set method on a dense QP, from a guess.
REFINING_WORKING_SET_UPDATES = 2  # Iterations of the active-set method from an approximate solution.
DEPENDENCE_RATIO = 1e6  # Constraints are dependent if |J|.T |y| exceeds this multiple of the gradient it balances.
MAX_REGULARISED_VIOLATION = 1e-8  # The violation with which a regularised step may stand in for the exact one.
HARD_CONSTRAINT_WEIGHT = 1e4  # Of a hard constraint that is made elastic, relative to the largest finite weight.


def check_backend(name: Any) -> None:
    if name not in (None, "daqp") and name not in installed_solvers():
        raise ValueError(f"qp_solver must be one of the installed {sorted(installed_solvers())}, but is {name!r}")


def least_dual_regularization(H: Hessian) -> float:
    """Enough to let dependent constraints disagree by rounding, and too little to change the step."""
    return 1e-10 / (magnitude(H) or 1.0)


class QPSolver:
    """Solves the subproblems of one run, and counts them. A failure gives None.

    Between calls it keeps the factorisation, and what it has seen of degeneracy.
    """

    dense_kkt_class = DenseKKT

    def __init__(self, backend: str | None = None) -> None:
        self.backend, self.count = backend, 0
        self.budget: Budget | None = None  # whose time limit holds within a subproblem too
        self.is_degenerate = False  # whether the last QP with hard constraints had very large multipliers
        self._inconsistent_J: Matrix | None = None  # the Jacobian of the last QP, if that was inconsistent
        self._dense: DenseKKT | None = None

    def solve(self, qp: QP, guess: Array | None = None) -> Step | None:
        """The solution, or None if the hard constraints are inconsistent. `guess` estimates the multipliers."""
        self.count += 1
        return self._solve_hard_or_elastic(qp, guess)

    def solve_tilted(self, qp: QP, tilts: Array, guess: Array | None) -> Step | None:
        """The solution with J d - tilts * (g @ d) in place of J d."""
        return self.solve(QP(qp.H, qp.g, qp.J - np.multiply.outer(tilts, qp.g), qp.lower, qp.upper), guess)

    def kkt(self, H: Hessian) -> Factorisation:
        """The run's factorisation for a Hessian of this kind."""
        self._dense = self._dense or self.dense_kkt_class(self._before_factoring)
        return self._dense

    def _before_factoring(self) -> None:
        if self.budget is not None:
            self.budget.check()

    def _solve_hard_or_elastic(self, qp: QP, guess: Array | None) -> Step | None:
        if qp.weights is not None:
            return self._solve_elastic(qp, guess)
        self._inconsistent_J = None
        return self._solve(qp, guess)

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
        step = self._solve_mixed(qp, guess) if is_mixed else self._solve(qp, guess)
        if step is None and is_mixed:
            # Nearly dependent hard constraints defeat every solver. Elastic ones with a large weight do not.
            qp = replace(qp, weights=np.minimum(weights, HARD_CONSTRAINT_WEIGHT * weights[weights < inf].max()))
            step = self._solve(qp, guess)
        if step is None:
            return None
        step.record_violation(qp)
        # An elastic step that violates nothing solves the hard QP too, and the hard step is then the more accurate.
        return hard if hard and self.is_degenerate and not step.violation else step

    def _solve_mixed(self, qp: QP, guess: Array | None) -> Step | None:
        """A QP with both hard and elastic constraints."""
        return self._solve(qp, guess)

    def solve_on(self, qp: QP, multipliers: Array) -> Step | None:
        """The minimiser on the working set of the equalities and the constraints that have `multipliers`.

        All others are ignored. None if H is not positive definite on the working set's null space.
        """
        self.count += 1
        step = solve_on_working_set(qp, guess_working_set(qp, multipliers), self.kkt(qp.H))
        return step if step is not None and isfinite(norm_1(step.d)) else None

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
            step = attempt(solve_daqp, qp) if uses_daqp else self._solve_preferred(qp, guess)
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
            return self._solve_externally(qp, self.backend)
        step = None if self.backend else self._solve_from_guess(qp, guess, DENSE_WORKING_SET_UPDATES)
        return step or attempt(solve_by_constraint_generation, qp, guess) or self._solve_whole(qp, guess)

    def _solve_whole(self, qp: QP, guess: Array | None) -> Step | None:
        """With all the constraints at once, after the attempts that began with a few."""
        return None if guess is None else attempt(solve_daqp, qp)

    def _solve_from_guess(self, qp: QP, guess: Array | None, max_updates: int, expect_few: bool = False) -> Step | None:
        return attempt(solve_active_set, qp, guess_working_set(qp, guess), self.kkt(qp.H), max_updates, expect_few)

    def _solve_fallback(self, qp: QP) -> Step | None:
        """By piqp. quadprog can cycle for ever on a degenerate QP, and cannot be interrupted."""
        try:
            step = attempt(solve_daqp, qp) if self.backend else None
            return step or self._solve_externally(qp, "piqp")
        except Inconsistent:
            return None

    def _solve_externally(self, qp: QP, name: str) -> Step | None:
        return self._refined_if_possible(qp, attempt(solve_qpsolvers, qp, name))

    def _refined_if_possible(self, qp: QP, step: Step | None) -> Step | None:
        return step and (self._refined(qp, step) or step)

    def _refined(self, qp: QP, step: Step, expect_few: bool = False) -> Step | None:
        """The exact solution, by the active-set method from an approximate one. None if that fails."""
        if qp.weights is not None:
            step = Step(step.d, step.multipliers.copy())
            step.record_violation(qp)
        return self._solve_from_guess(qp, step.multipliers, REFINING_WORKING_SET_UPDATES, expect_few)


def attempt(solve: Callable[..., Step | None], *arguments: Any) -> Step | None:
    try:
        step = solve(*arguments)
    except (Inconsistent, MemoryError, Stop):
        raise
    except Exception:  # no user code runs in here, and each back end fails in its own way
        return None
    return step if step is not None and isfinite(norm_1(step.d) + step.multiplier_norm) else None
