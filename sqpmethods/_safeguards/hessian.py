"""Chooses the model of the Lagrangian's Hessian."""

from __future__ import annotations

from .._large.hessian.models import hessian_model
from .._large.qp.solver import LargeQPSolver
from .._methods.common.hessian.quasi_newton import QuasiNewtonModel
from .problem import GuardedProblem


def new_hessian(
    problem: GuardedProblem, solver: LargeQPSolver, weight: float = 1.0, may_be_exact: bool = True
) -> QuasiNewtonModel:
    return hessian_model(problem, solver, weight, may_be_exact and problem.uses_exact_hessians)
