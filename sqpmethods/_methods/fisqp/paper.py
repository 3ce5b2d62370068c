"""Algorithm 1: the steering, predictor and accelerator steps, and the updates of the penalty parameter σ.

An equality is elastic on both sides, and the bounds on x are never elastic.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..._core.armijo import step_lengths
from ..._core.hessian import HessianModel
from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.linalg.arrays import EPS, Array, Hessian, inner
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit
from ..._core.penalty import MAX_PENALTY, blend, elastic_subproblem, least_violation_step
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from .acceptance import Acceptance, Direction, FilterEntry, Trial, is_acceptable
from .constants import Constants
from .trust_region import trust_region_step

MAX_ACTIVE_SLACK = sqrt(EPS)  # A linearised constraint that is this near its bound is active in (2.24).


class Steps(NamedTuple):
    """The steering step, and the predictor step with the subproblem that it solves."""

    steering: Step
    predictor: Step
    qp: QP


class Fisqp(Method):
    name, columns = "fisqp", ("penalty", "kind")
    Constants = Constants

    def iterate(self, point: Point) -> Iterates:
        """Algorithm 1. `kind` is that of the last accepted pair: "v", "o", "b" or "p"."""
        hessian, constants = self.hessian, self.constants
        B = self.new_hessian(may_be_exact=False) if constants.bfgs_predictor and hessian.is_exact else hessian
        penalty, radius = self.state.penalty or constants.initial_penalty, constants.max_radius
        entries: list[FilterEntry] = []  # line 3
        in_penalty_mode, kind = False, None
        while True:
            steps = self.subproblems(point, B, penalty, radius)  # lines 5 and 8
            if steps is None:
                return MethodExit(point, ExitReason.QP_FAILED)
            if steps.steering.violation and (y := self.infeasibility_certificate(point, steps, penalty)) is not None:
                return MethodExit(point, certificate=y)  # line 7
            predictor = steps.predictor
            yield Iterate(point, predictor, (penalty, kind))  # line 9 is the judge's

            direction = self.search_direction(point, steps)  # line 11
            penalty = self.penalty_for_descent(direction, penalty)  # line 12
            H = hessian.exact(point, predictor.y) if hessian.is_exact else steps.qp.H
            accelerator = self.accelerator(point, steps, H) if hessian.is_exact and constants.accelerate else None

            acceptance = Acceptance(self.problem, point, direction, H, penalty, entries, constants)  # lines 14 and 24
            trials = self.trial_points(point, steps, direction.s, accelerator)
            if (accepted := acceptance.first_accepted(trials, in_penalty_mode)) is None:  # lines 15 to 33
                return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
            trial, alpha, kind = accepted
            if kind in ("v", "b"):
                entries.append(acceptance.current_entry(alpha))
            in_penalty_mode = kind == "b" or (kind == "p" and not is_acceptable(trial, entries))

            self.state.penalty = penalty = self.next_penalty(point, steps, direction, penalty)  # lines 34 and 35
            radius = min(max(self.next_radius(point, trial, alpha), constants.min_radius), constants.max_radius)
            hessian.update(point, trial, predictor, alpha)
            if B is not hessian:
                B.update(point, trial, predictor, alpha)
            point = trial  # line 36

    def subproblems(self, point: Point, B: HessianModel, penalty: float, radius: float) -> Steps | None:
        """(2.10) and (2.12). At a feasible point a step of zero solves the LP."""
        problem, solver = self.problem, self.solver
        if not point.v:
            steering: Step | None = Step(np.zeros(problem.n), np.zeros(point.lower.size))
        else:
            steering = least_violation_step(problem, solver, point, radius)
        if steering is None:
            return None
        qp = QP(B.for_subproblem(point), point.g, point.J, point.lower, point.upper)
        predictor = None if steering.violation else solver.solve(qp, B.multipliers)  # (2.12a)
        if predictor is None:  # Rounding errors can make (2.12a) inconsistent too.
            qp = elastic_subproblem(problem, qp, point, penalty)
            predictor = solver.solve(qp, B.multipliers)  # (2.12b)
        return None if predictor is None else Steps(steering, predictor, qp)

    def infeasibility_certificate(self, point: Point, steps: Steps, penalty: float) -> Array | None:
        """Line 6, to within the tolerance: the LP's multipliers, if the violation has no slope along its step."""
        slope = (point.v - steps.steering.violation) / max(1.0, steps.steering.norm)
        is_stationary = slope <= self.tolerance * min(1.0, point.v)
        return steps.steering.y if is_stationary and point.v > self.tolerance else None

    def search_direction(self, point: Point, steps: Steps) -> Direction:
        """(2.15) and (2.16): the convex combination nearest the predictor with enough of the steering decrease."""
        steering, predictor, _ = steps
        steering_decrease = point.v - steering.violation
        target = point.v - self.constants.eta_v * steering_decrease
        if predictor.violation <= target or predictor is steering:
            s, violation = predictor.d, predictor.violation
        else:
            weight, violation = blend(point, steering.d, predictor.d, target)  # 1 - τ
            s = weight * steering.d + (1 - weight) * predictor.d
        return Direction(s, -inner(point.g, s), point.v - violation, steering_decrease)

    def penalty_for_descent(self, direction: Direction, penalty: float) -> float:
        """(2.19): a penalty parameter for which the direction is one of descent for the penalty function."""
        denominator = direction.v_decrease - self.constants.eta_sigma * direction.steering_decrease
        if denominator <= 0 or direction.f_decrease + penalty * denominator >= 0:
            return penalty
        return min(max(penalty + self.constants.penalty_increase, -direction.f_decrease / denominator), MAX_PENALTY)

    def accelerator(self, point: Point, steps: Steps, H: Hessian) -> Array | None:
        """Line 13: the predictor, plus the solution of (2.25) on the null space Z of the active constraints."""
        d, rows = steps.predictor.d, np.vstack([np.eye(self.problem.n), point.J])
        values = rows.dot(d)
        is_active = np.minimum(abs(values - point.lower), abs(values - point.upper)) <= MAX_ACTIVE_SLACK
        Z = null_space(rows[is_active]) if is_active.any() else np.eye(d.size)
        return d + Z @ trust_region_step(Z.T @ H @ Z, Z.T @ (point.g + H @ d), self.constants.accelerator_radius)

    def trial_points(self, point: Point, steps: Steps, s: Array, accelerator: Array | None) -> Iterator[Trial]:
        """For each step length, the point along the accelerator and then the one along the search direction."""
        for alpha in step_lengths(point, s, self.constants.xi):
            if accelerator is not None and (trial := self.evaluate(point, alpha * accelerator)).key != point.key:
                yield Trial(trial, alpha, False)
            if (trial := self.evaluate(point, alpha * s)).key != point.key:
                yield Trial(trial, alpha, True)

    def evaluate(self, point: Point, move: Array) -> Point:
        return self.problem.evaluate_trial(locate_keeping_feasible(self.problem, self.solver, point, move))

    def next_penalty(self, point: Point, steps: Steps, direction: Direction, penalty: float) -> float:
        """(2.36), which cannot hold where the direction is the predictor."""
        _, predictor, qp = steps
        if not predictor.violation:
            return penalty

        def model_decrease(d: Array, v_decrease: float) -> float:
            return penalty * v_decrease - float(point.g.dot(d) + 0.5 * d.dot(qp.H.dot(d)))

        required = self.constants.eta_phi * model_decrease(predictor.d, point.v - predictor.violation)
        is_short = model_decrease(direction.s, direction.v_decrease) < required
        return penalty + self.constants.penalty_increase if is_short else penalty

    def next_radius(self, point: Point, trial: Point, alpha: float) -> float:
        """Line 36 allows any radius between the limits. As in the authors' code, it never changes."""
        return self.constants.max_radius
