"""Decides when the SQP method hands a large sparse problem back to the interior-point phase."""

from __future__ import annotations

from math import inf

from ..._core.qp.problem import Step
from ..qp.solver import MAX_QP_FACTORISATIONS, LargeQPSolver

RETURN_ALLOWANCE = 40  # The factorisations that SQP iterations may use before they must be converging fast.
FIRST_ALLOWANCE = 200  # The same where the method comes first: on a QP, and before Hessians are differenced.
FAST_STEP_CONTRACTION = 0.1  # The method is converging fast if a step is at most this fraction of the one before.


class Handover:
    """An interior-point iteration costs one to three factorisations, and an SQP iteration can cost a hundred.

    The method's allowance doubles at each return, so it still gets its turn where the other phase does no better.
    """

    def __init__(self, solver: LargeQPSolver) -> None:
        self._solver, self._allowance = solver, RETURN_ALLOWANCE
        self._limit, self._last_norm = FIRST_ALLOWANCE, inf

    def end_phase(self, has_found_infeasibility: bool) -> None:
        """Gives the method its next allowance, and at least one iteration, so that maxiter ends any cycle."""
        solver = self._solver
        self._limit, self._last_norm = solver.factorisations + self._allowance, inf
        # One subproblem may not use much more. But those that confirm infeasibility have no other way to go on.
        solver.max_qp_factorisations = MAX_QP_FACTORISATIONS if has_found_infeasibility else self._allowance * 3 // 2
        self._allowance *= 2

    def is_due(self, step: Step) -> bool:
        """Takes in the step at the method's next iterate."""
        is_converging, self._last_norm = step.norm <= FAST_STEP_CONTRACTION * self._last_norm, step.norm
        return self._solver.factorisations > self._limit and not is_converging
