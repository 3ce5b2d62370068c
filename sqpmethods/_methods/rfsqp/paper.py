"""Algorithm RFSQP, in the version of the paper's Section 4. The step length is t.

Each `penalty` belongs to the equalities of extensions.py. Without those it is zero, and so is the violation v.
"""

from __future__ import annotations

from functools import cached_property
from math import inf, sqrt
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.armijo import step_lengths
from ..._core.linalg.arrays import EPS, Array, inner, norm_inf
from ..._core.method import Iterate, Iterates, MethodExit
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from .constants import Constants
from .extensions import Extensions, Margins

NEARLY_ZERO = sqrt(EPS)  # Section 4's limit for the slack of an almost active constraint, and for μ.
MAX_RELATIVE_MARGIN = 1e-2  # QPᶜ aims inside by at most this fraction of ‖d‖.
SLACK_CURVATURE = 1e-6  # Makes the tilted QP strictly convex. It has no effect where ∇f·d = γ, as near a solution.


class Direction(NamedTuple):
    """The solution (d, γ) of the QP that is `qp` with the tilts `eta`. `norm` is ‖d‖."""

    qp: QP
    margins: Margins
    eta: Array
    step: Step
    gamma: float
    norm: float


class Arc(NamedTuple):
    """x + t d + t² correction. `end` is its point at t = 1, if the constraints have been evaluated there."""

    d: Array
    correction: Array | None = None
    end: Point | None = None


class ArcPoint(NamedTuple):
    """Where the search ended. `blocking` marks the constraints that shortened the step, and is None if none did."""

    point: Point
    t: float
    blocking: Array | None


class Rfsqp(Extensions):
    name = "rfsqp"
    columns: ClassVar[tuple[str, ...]] = ("phase", "tilt", "d_norm")
    Constants = Constants
    keeps_feasible = True

    def iterate(self, point: Point) -> Iterates:
        """Algorithm RFSQP, with a step of the first phase wherever it makes no progress."""
        problem, penalty = self.problem, self.state.penalty or 0.0
        epsilon_l = self.constants.epsilon_l or sqrt(self.tolerance)
        C, scale = np.ones(problem.m), epsilon_l**2  # Each tilt η is its own C times the scale, which is ε at first.
        while True:
            eta = C * self.tilted * scale
            direction = self.direction(point, eta, penalty) if problem.may_call_objective(point) else None  # Step 1(i)
            found = None
            if direction is not None:
                step, notes = direction.step, (2, norm_inf(eta), direction.norm)[: len(self.columns)]
                yield Iterate(point, step, notes, self.may_stop(direction))
                self.state.penalty = penalty = self.equality_penalty(penalty, self.needed_penalty(point, step))
                arc = self.corrected_arc(point, direction)  # Step 1(ii)
                found = self.arc_search(point, direction, arc, penalty)  # Step 2
                if found is not None:
                    self.hessian.update(point, found.point, step, found.t)  # Step 3(ii)
                    point, C = found.point, self.next_factors(C, found)  # Steps 3(i) and 3(iii)
                    scale = self.next_step_norm(point, direction, epsilon_l) ** 2
                    if not self.is_blocked(point, found.t):
                        continue
            outcome = yield from self.first_phase_step(point, is_new=direction is None or found is not None)
            if isinstance(outcome, MethodExit):
                return outcome
            point = outcome

    @cached_property
    def tilted(self) -> Array:
        """A mask of the nonlinear inequalities. Linear constraints and bounds need no tilt."""
        inequalities = self.problem.keep_feasible
        return self.problem.user.is_nonlinear() & (False if inequalities is None else inequalities)

    def direction(self, point: Point, eta: Array, penalty: float) -> Direction | None:
        """QP(x, H, η). Where the inequalities leave no room for tilts and margins, the plain SQP subproblem."""
        problem, guess, margins = self.problem, self.hessian.multipliers, Margins(self.problem, point)
        qp = QP(self.hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
        penalty_term = penalty * point.v  # The equalities add this to the decrease of the merit function, -γ.
        if np.count_nonzero(self.tilted):
            # A constraint with two sides is tilted away from the nearer.
            signed_eta = np.copysign(eta, -point.lower[problem.n :] - point.upper[problem.n :])
            step, slack = self.tilted_step(margins.tighten(qp, eta * penalty_term), signed_eta)
        else:
            step, slack = self.solver.solve(margins.tighten(qp), guess), 0.0
        if step is None:
            qp, step = self.plain_step(point, qp)
        if step is None:
            return None
        gamma = inner(point.g, step.d) + slack - penalty_term
        return Direction(qp, margins, eta, step, gamma, sqrt(inner(step.d, step.d)))

    def tilted_step(self, qp: QP, eta: Array) -> tuple[Step | None, float]:
        """The step, with its multipliers divided by μ, and the slack γ - ∇f·d, which is the QP's extra variable."""
        n = qp.g.size
        H, J = block_diag(qp.H, SLACK_CURVATURE), np.column_stack([qp.J, np.zeros(eta.size)])
        extended = QP(H, np.append(qp.g, 1.0), J, np.insert(qp.lower, n, 0.0), np.insert(qp.upper, n, inf))
        if (step := self.solver.solve_tilted(extended, eta, None)) is None:
            return None, 0.0
        mu, multipliers = 1 - inner(step.y, eta), np.delete(step.multipliers, n)  # (2.3)
        return Step(step.d[:n], multipliers / mu if mu > NEARLY_ZERO else multipliers), step.d[n]

    def plain_step(self, point: Point, qp: QP) -> tuple[QP, Step | None]:
        return qp, None if self.problem.keep_feasible is None else self.solver.solve(qp, self.hessian.multipliers)

    def may_stop(self, direction: Direction) -> bool:
        """(4.1). The judge then decides whether the point is a solution."""
        return direction.norm <= self.tolerance

    def corrected_arc(self, point: Point, direction: Direction) -> Arc:
        """QPᶜ, on the almost active constraints and the binding bounds. The correction is clipped to the others."""
        problem, n, d = self.problem, self.problem.n, direction.step.d
        Jd = point.J.dot(d)
        slacks = np.minimum(Jd - point.lower[n:], point.upper[n:] - Jd) + direction.gamma * direction.eta
        is_almost_active, end = slacks < NEARLY_ZERO, problem.locate(point.x + d)
        if end.v == inf or not np.any(is_almost_active & problem.user.is_nonlinear()):
            return Arc(d)
        is_kept = np.append(direction.step.multipliers[:n] != 0, is_almost_active)
        H, margin = direction.qp.H, min(MAX_RELATIVE_MARGIN * direction.norm, direction.norm**self.constants.tau)
        qp = QP(H, point.g + H.dot(d), point.J, np.where(is_kept, end.lower, -inf), np.where(is_kept, end.upper, inf))
        correction = self.solver.solve(direction.margins.tighten(qp, np.where(self.tilted, margin, 0.0)))
        if correction is None or np.linalg.norm(correction.d) > direction.norm:
            return Arc(d)
        return Arc(d, np.clip(correction.d, end.lower[:n], end.upper[:n]))

    def arc_search(self, point: Point, direction: Direction, arc: Arc, penalty: float) -> ArcPoint | None:
        """The first point of the arc that is feasible and meets the Armijo condition, to within rounding errors."""
        problem, blocking = self.problem, None
        predicted = max(0.0, penalty * point.v - inner(point.g, arc.d))
        merit = point.f + penalty * point.v + problem.merit_error(point, penalty)
        correction = 0.0 if arc.correction is None else arc.correction
        for t in step_lengths(point, arc.d, self.constants.beta):
            trial = problem.locate(point.x + t * arc.d + t**2 * correction)
            if trial.key == point.key:
                break
            if not problem.may_call_objective(trial):
                blocking = self.blocking_constraints(blocking, trial)
                continue
            change = problem.evaluate_trial(trial).f + penalty * trial.v - merit
            if change <= -self.constants.alpha * t * predicted and problem.differentiate(trial):
                return ArcPoint(trial, t, blocking)
        return None

    def blocking_constraints(self, blocking: Array | None, trial: Point) -> Array:
        """Adds the first constraint that `trial` violates. The linear ones come first, then those that have blocked."""
        violated = trial.signed_violation[self.problem.n :] != 0
        violated &= ~self.problem.equal[self.problem.n :]
        blocking = np.zeros_like(violated) if blocking is None else blocking.copy()
        if not np.any(violated & (blocking | ~self.tilted)):
            blocking[violated.argmax()] = True
        return blocking

    def next_factors(self, C: Array, found: ArcPoint) -> Array:
        """More tilt for the inequalities that shortened the step, or less for all if the objective did."""
        constants = self.constants
        if found.t == 1:
            return C
        if found.blocking is None:
            return np.maximum(C / constants.delta_c, constants.c_min)
        return np.where(found.blocking, np.minimum(constants.delta_c * C, constants.c_max), C)

    def next_step_norm(self, point: Point, last: Direction, epsilon_l: float) -> float:
        """ε_ℓ after a long step. After a short one, an estimate by LSᴱ: the QP at `point` on the last binding set."""
        if last.norm >= epsilon_l or not np.count_nonzero(self.tilted):
            return epsilon_l
        qp = QP(self.hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
        multipliers = last.step.multipliers
        estimate = self.solver.solve_on(qp, multipliers)
        if estimate is None or np.any((estimate.multipliers * multipliers < 0) & ~self.problem.equal):  # λᴱ ≥ 0
            return last.norm
        norm = sqrt(inner(estimate.d, estimate.d))
        return norm if norm <= self.constants.d_max * epsilon_l else last.norm
