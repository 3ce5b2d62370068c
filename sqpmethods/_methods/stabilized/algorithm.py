"""Algorithm 5, the main loop. Its five steps are numbered as in the paper's summary, at the start of Section 2."""

from __future__ import annotations

from math import sqrt

import numpy as np

from ..._core.linalg.arrays import norm_inf
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit
from ..._core.point import Point
from ..._core.problem import Problem
from ..common.kkt_error import INFEASIBILITY_TOLERANCE, NEGLIGIBLE_INFEASIBILITY, is_least_violation
from ..common.line_search import snap_to_bounds
from .constants import Constants
from .curvature import find_negative_curvature
from .descent import epsilon_active_set, global_step, local_step, multipliers_cancel
from .line_search import Direction, PrimalDualPoint, flexible_search
from .merit import AugmentedLagrangian
from .updates import ConvergenceRateMonitor, IterateClassifier, kkt_residuals

# At a least violation, for slightly violated constraints to be satisfied after all.
MAX_ITERATIONS_WHILE_INFEASIBLE = 10


def _infeasible_exit(problem: Problem, point: Point) -> MethodExit | None:
    """The exit at an infeasible point that meets (2.32), with the multipliers of (2.31) scaled to a norm of one."""
    if point.v <= NEGLIGIBLE_INFEASIBILITY:
        return None
    violations = point.signed_violation[problem.n :]
    y = violations / norm_inf(violations)
    return MethodExit(point, certificate=y, norm=2) if is_least_violation(problem, point, y, norm=2) else None


def _has_slight_violations(point: Point) -> bool:
    """Whether some constraints are violated too little for (2.32) to tell if they can still be satisfied."""
    violations = np.abs(point.signed_violation)
    is_violated = violations > NEGLIGIBLE_INFEASIBILITY * point.v
    return bool(np.any(is_violated & (violations < sqrt(INFEASIBILITY_TOLERANCE) * point.v)))


class Stabilized(Method):
    name, columns = "stabilized", ("mu", "kind")
    Constants = Constants
    handles_dependent_equalities = True

    def iterate(self, point: Point) -> Iterates:
        """Without Hessians this is the paper's first-order variant, which has no Step 1, Step 4 or local direction."""
        problem, solver, method_state, constants = self.problem, self.solver, self.state, self.constants
        hessian = method_state.hessian
        y = np.zeros(problem.m) if hessian.multipliers is None else hessian.multipliers[problem.n :]
        regularization = method_state.regularization or constants.initial_regularization
        merit = AugmentedLagrangian(y, regularization, has_slacks=not problem.all_equal)
        current = PrimalDualPoint(point, y, 1.0, method_state.mu or constants.initial_mu)
        classifier, rate_monitor = IterateClassifier(constants), ConvergenceRateMonitor(constants)
        infeasible_iterations = 0
        while True:
            point, y = current.point, current.y
            residuals = kkt_residuals(point, y)

            # Step 1: estimate the least curvature on the ε-active set.
            curvature = None
            if hessian.is_exact:
                H = hessian.exact(point, y)
                active = epsilon_active_set(point, y, residuals.r, merit.regularization, constants)
                curvature = find_negative_curvature(solver, point, H, active, merit.regularization)

            # Step 2: update the multiplier estimate and the regularisation.
            kind = classifier.update(merit, point, y, residuals, curvature.xi if curvature else 0.0)
            has_progressed = kind in ("V", "O")
            rate_monitor.set_regularization(merit, residuals.r, has_progressed)
            infeasible = None if kind == "V" else _infeasible_exit(problem, point)  # (2.33)
            if infeasible:
                infeasible_iterations += 1
                if infeasible_iterations > MAX_ITERATIONS_WHILE_INFEASIBLE or not _has_slight_violations(point):
                    return infeasible

            # Step 3: compute the local descent direction, or else the global one.
            step = None
            if hessian.is_exact and has_progressed and curvature is None:
                qp = merit.subproblem(point, H)
                step = local_step(solver, qp, point, y, merit, active, residuals.r**constants.lambda_)
            if step is None or multipliers_cancel(problem, point, step):  # Departure: only the global step raises μᴿ.
                convex_H = hessian.for_subproblem(point, y)
                max_regularization = min(1.0, residuals.r) if has_progressed else 0.0
                qp, step = global_step(problem, solver, point, convex_H, hessian.multipliers, merit, max_regularization)
            if step is None:
                return infeasible or MethodExit(point, ExitReason.QP_FAILED)
            method_state.regularization, method_state.mu = merit.regularization, current.mu
            yield Iterate(point, step, (merit.regularization, kind), may_stop=curvature is None)  # (2.30)

            # Step 4: add the direction of negative curvature.
            direction = Direction(snap_to_bounds(problem, point, step), step.y)
            has_vanished = curvature is not None and curvature.vanishes_for(merit.regularization, constants.gamma_s)
            if curvature is not None and not has_vanished and curvature.is_reliable(point, step):
                direction = curvature.added_to(direction, point, y, merit)

            # Step 5: search along their sum.
            accepted = flexible_search(problem, solver, qp, step, direction, current, merit, constants.gamma_s)
            if accepted is not None:
                hessian.update(point, accepted.point, step, accepted.alpha)
                rate_monitor.observe(merit, point, accepted.point, step, y, accepted.alpha)
                current = accepted
            elif not has_vanished:  # if it has, α = 0, and the next iteration estimates the curvature for the new μᴿ
                return infeasible or MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
