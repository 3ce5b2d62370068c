"""The steps that a default run takes in place of the paper's. docs/methods/fisqp.md gives the gain of each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._core.hessian import HessianModel
from ..._core.linalg.arrays import Array, Hessian, bound_violation, norm_1, norm_inf
from ..._core.penalty import MAX_PENALTY, elastic_subproblem, least_violation_step
from ..._core.point import Point
from ..._core.qp.problem import QP
from ..common.kkt_error import NEGLIGIBLE_INFEASIBILITY
from ..common.line_search import (
    MAX_RELATIVE_STEP,
    halves_violation,
    snap_to_bounds,
    step_length_range,
    trial_points,
)
from ..common.penalty import certificate_among, consistent_step
from .acceptance import Direction, Trial
from .paper import Fisqp, Steps

MIN_PREDICTOR_DECREASE = 0.5  # σ rises tenfold while the predictor makes less than this of the steering decrease.
MAX_ACCELERATOR_VIOLATION = 0.1  # The accelerator is a local step, and may not raise the scaled violation above this.
MAX_VIOLATION_GROWTH = 10.0  # In one step, from at least one. An empty filter would accept any violation.


class DefaultFisqp(Fisqp):
    def subproblems(self, point: Point, B: HessianModel, penalty: float, radius: float) -> Steps | None:
        """(2.12a) first. Its step solves the steering LP too, if it lies within the radius or proves to be good."""
        problem, solver = self.problem, self.solver
        qp, predictor = consistent_step(solver, point, B)
        if point.v <= NEGLIGIBLE_INFEASIBILITY:
            return None if predictor is None else Steps(predictor, predictor, qp)
        if predictor is not None and (predictor.norm <= radius or halves_violation(problem, point, predictor.d)):
            return Steps(predictor, predictor, qp)
        if (steering := least_violation_step(problem, solver, point, radius)) is None:
            return None
        if steering.violation or predictor is None:
            elastic_qp = elastic_subproblem(problem, qp, point, penalty)
            if (elastic := solver.solve(elastic_qp, B.multipliers)) is not None:  # it may be unbounded
                return Steps(steering, elastic, elastic_qp)
        return None if predictor is None else Steps(steering, predictor, qp)

    def infeasibility_certificate(self, point: Point, steps: Steps, penalty: float) -> Array | None:
        """A test that depends neither on the units nor on the radius."""
        return certificate_among(self.problem, point, steps.predictor.y / penalty, steps.steering.y)

    def accelerator(self, point: Point, steps: Steps, H: Hessian) -> Array | None:
        """One factorisation, where H is convex on the working set. The step must keep the predictor's feasibility."""
        _, predictor, qp = steps
        d = predictor.d
        step = self.solver.solve_on(QP(H, qp.g, qp.J, qp.lower, qp.upper, qp.weights), predictor.multipliers)
        if step is None:
            return None
        distance = float(np.linalg.norm(step.d - d))
        if distance <= 1e-6 * predictor.norm:  # the predictor had the exact Hessian already
            return None
        radius = min(self.constants.accelerator_radius, MAX_RELATIVE_STEP * point.typical_norm)
        accelerator = d + min(1.0, radius / distance) * (step.d - d)
        violation = norm_1(bound_violation(np.append(accelerator, qp.J.dot(accelerator)), qp.lower, qp.upper))
        return accelerator if violation <= predictor.violation + NEGLIGIBLE_INFEASIBILITY else None

    def trial_points(self, point: Point, steps: Steps, s: Array, accelerator: Array | None) -> Iterator[Trial]:
        """The accelerator has one trial, and may not stray far. Second-order corrections follow a rejected step."""
        problem, (_, predictor, qp) = self.problem, steps
        if accelerator is not None:
            alpha, _ = step_length_range(problem, point, accelerator)
            trial = self.evaluate(point, alpha * accelerator)
            if trial.key != point.key and trial.v <= max(point.v, MAX_ACCELERATOR_VIOLATION):
                yield Trial(trial, alpha, False)
        if s is predictor.d:
            s = snap_to_bounds(problem, point, predictor)
        for trial, alpha, _ in trial_points(problem, self.solver, qp, point, predictor, s, self.constants.xi):
            if trial.v <= MAX_VIOLATION_GROWTH * max(point.v, 1.0):
                yield Trial(trial, alpha, True)

    def next_penalty(self, point: Point, steps: Steps, direction: Direction, penalty: float) -> float:
        """σ rises faster while the predictor falls well short of the steering step."""
        penalty, violation = super().next_penalty(point, steps, direction, penalty), steps.predictor.violation
        if violation and point.v - violation < MIN_PREDICTOR_DECREASE * direction.steering_decrease:
            return min(10 * penalty, MAX_PENALTY)
        return penalty

    def next_radius(self, point: Point, trial: Point, alpha: float) -> float:
        """The steering LP may look well beyond a full step, and only a little beyond a shortened one."""
        return (MAX_RELATIVE_STEP if alpha == 1 else 2) * norm_inf(trial.x - point.x)
