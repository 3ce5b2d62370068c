"""FiSQP, a filter method with no restoration phase: Gould, Loh and Robinson, SIAM Journal on Optimization 24 (2014).

Equation numbers and line numbers are the paper's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from .._hessian.quasi_newton import HessianModel
from .._linalg.arrays import Array, bound_violation, inner, norm_1, norm_inf
from .._linalg.sparse_plus_low_rank import Hessian
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import NEGLIGIBLE_INFEASIBILITY
from .._sqp.line_search import (
    MAX_RELATIVE_STEP,
    evaluate_trial,
    linear_violation,
    merit_error,
    second_order_correction,
    snap_to_bounds,
    step_length_range,
)
from .._sqp.parameters import PaperConstants, constant
from .._sqp.penalty import (
    MAX_PENALTY,
    blend,
    certificate_among,
    consistent_step,
    decreased_penalty,
    least_violation_step,
)
from .._sqp.projection import locate_keeping_feasible
from .._sqp.protocol import ExitReason, Iterate, Iterates, MethodExit, MethodState

SUMMARY = """Minimise by FiSQP, a filter SQP method with no restoration phase.

    A filter accepts more full steps than a penalty function does (Gould, Loh and Robinson, SIAM J. Optim. 24,
    2014)."""
COLUMNS = ("penalty", "kind")

MOST_VIOLATION = 10.0  # that the filter admits, and as many times the first
WASTED = 0.5  # a predictor that makes less than this share of the LP's gain shows that σ is far too low
STRAYED = 0.1  # a violation; the accelerator is a local step, and may not raise it past this


class Constants(PaperConstants):
    initial_penalty: float = constant(10.0, "σ₀", "(2.1)", "first weight of the violation")
    penalty_increase: float = constant(5.0, "σ_inc", "(2.19)", "least rise of the weight")
    eta_v: float = constant(1e-3, "η_v", "(2.16)", "share of the steering gain that the step must keep", high=1)
    eta_sigma: float = constant(1e-6, "η_σ", "(2.19)", "share of it that the penalty model must show", high=1)
    eta_phi: float = constant(
        1e-3, "η_φ", "(2.36)", "share of the predictor's decrease that the step must keep", high=1
    )
    beta: float = constant(0.98, "β", "(2.29)", "the filter's margin in v", high=1)
    gamma: float = constant(1e-3, "γ", "(2.29)", "the filter's margin in f", high=1)
    gamma_v: float = constant(1e-3, "γ_v", "(2.30)", "gain in f, relative to v, that asks for an o-pair", high=1)
    gamma_f: float = constant(1e-4, "γ_f", "(2.31)", "share of the predicted decrease in f", high=1)
    gamma_phi: float = constant(1e-4, "γ_φ", "(2.34)", "share of the predicted decrease in φ", high=1)
    xi: float = constant(0.5, "ξ", "Algorithm 1", "factor by which the line search backs off", high=1)
    min_radius: float = constant(1e-6, "δ_min", "(2.10)", "least radius of the steering LP")
    max_radius: float = constant(100.0, "δ_max", "(2.10)", "greatest and first radius of the steering LP")
    accelerator_radius: float = constant(100.0, "δᵃ", "(2.25)", "longest correction to the predictor")
    accelerate: bool = constant(True, "sᵃ", "(2.25)", "whether to try the accelerator step")
    bfgs_predictor: bool = constant(
        False, "B", "(2.12)", "whether the predictor uses BFGS even where Hessians are given"
    )


def iterate(
    problem: ScaledProblem, solver: QPSolver, point: Point, method_state: MethodState, constants: Constants
) -> Iterates:
    """Algorithm 1."""
    hessian = method_state.hessian
    convex = HessianModel(problem) if constants.bfgs_predictor and hessian.is_exact else hessian
    penalty, radius = method_state.penalty or constants.initial_penalty, constants.max_radius
    entries, in_penalty_mode, kind = [Entry(MOST_VIOLATION * max(1.0, point.v), -inf)], False, None
    while True:
        qp, predictor = consistent_step(solver, point, convex)  # (2.12a)
        steering = predictor  # Ours: if it lies within the radius, it solves the LP too.
        if point.v > NEGLIGIBLE_INFEASIBILITY and (predictor is None or predictor.norm > radius):
            steering = least_violation_step(problem, solver, point, radius)  # line 5, (2.10)
            if steering is not None and (steering.violation or predictor is None):  # line 8, (2.12b)
                elastic = QP(qp.H, qp.g, qp.J, qp.lower, qp.upper, problem.penalty_weights(penalty, point))
                if (step := solver.solve(elastic, convex.multipliers)) is not None:  # it may be unbounded
                    qp, predictor = elastic, step
        if steering is None or predictor is None:
            return MethodExit(point, ExitReason.QP_FAILED)
        if (
            steering.violation
            and (y := certificate_among(problem, point, predictor.y / penalty, steering.y)) is not None
        ):
            return MethodExit(point, certificate=y)  # line 7
        yield Iterate(point, predictor, (penalty, kind))  # line 9

        possible = point.v - steering.violation
        s, gain = _direction(problem, point, steering, predictor, constants)  # line 11
        if not predictor.violation:
            penalty = decreased_penalty(method_state, penalty, 4 * predictor.multiplier_norm)
        penalty = _descent_penalty(penalty, -inner(point.g, s), gain, possible, constants)  # line 12
        H = hessian.exact(point, predictor.y) if hessian.is_exact else qp.H
        trials = _Trials(problem, solver, qp, point, predictor, s)
        if hessian.is_exact and constants.accelerate:
            trials.accelerate(H, constants.accelerator_radius)  # line 13
        pairs = _Pairs(problem, point, s, H, gain, possible, penalty, entries, constants)
        if (found := pairs.search(trials, in_penalty_mode)) is None:  # lines 15 to 33
            return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
        trial, length, kind = found
        if kind in "vb":
            entries.append(pairs.own_entry(length))
        in_penalty_mode = kind == "b" or (kind == "p" and not all(entry.admits(trial) for entry in entries))
        penalty = _raised_penalty(qp, point, predictor, s, gain, possible, penalty, constants)  # line 34
        method_state.penalty, radius = penalty, _next_radius(norm_inf(trial.x - point.x), length, constants)
        hessian.update(point, trial, predictor, length)
        if convex is not hessian:
            convex.update(point, trial, predictor, length)
        point = trial


def _direction(
    problem: ScaledProblem, point: Point, steering: Step, predictor: Step, constants: Constants
) -> tuple[Array, float]:
    """(2.15) and (2.16): the search direction, and its gain in linearised violation."""
    goal = point.v - constants.eta_v * (point.v - steering.violation)
    if predictor.violation <= goal or predictor is steering:
        return snap_to_bounds(problem, point, predictor), point.v - predictor.violation
    weight, violation = blend(point, steering.d, predictor.d, goal)
    return weight * steering.d + (1 - weight) * predictor.d, point.v - violation


def _descent_penalty(penalty: float, f_gain: float, gain: float, possible: float, constants: Constants) -> float:
    """(2.19): a weight for which the direction lowers the penalty function."""
    spare = gain - constants.eta_sigma * possible
    if spare <= 0 or f_gain + penalty * spare >= 0:
        return penalty
    return min(max(penalty + constants.penalty_increase, -f_gain / spare), MAX_PENALTY)


def _raised_penalty(
    qp: QP, point: Point, predictor: Step, s: Array, gain: float, possible: float, penalty: float, constants: Constants
) -> float:
    """(2.36), and a faster rise of ours while the predictor wastes the gain that the LP shows possible."""
    if not predictor.violation:
        return penalty

    def decrease(d: Array, gain: float) -> float:
        return penalty * gain - float(point.g.dot(d) + 0.5 * d.dot(qp.H.dot(d)))

    if decrease(s, gain) < constants.eta_phi * decrease(predictor.d, point.v - predictor.violation):
        penalty += constants.penalty_increase
    return min(10 * penalty, MAX_PENALTY) if point.v - predictor.violation < WASTED * possible else penalty


def _next_radius(moved: float, length: float, constants: Constants) -> float:
    """Ours: the LP may look well beyond a full step, and only a little beyond one that was cut."""
    return min(max((MAX_RELATIVE_STEP if length == 1 else 2) * moved, constants.min_radius), constants.max_radius)


class Entry(NamedTuple):
    """A pair of the filter, with the margins of (2.29) already applied."""

    v: float
    f: float

    def admits(self, trial: Point) -> bool:
        return trial.v <= self.v or trial.f <= self.f


@dataclass(eq=False, repr=False)
class _Trials:
    """The trial points of one line search."""

    problem: ScaledProblem
    solver: QPSolver
    qp: QP
    point: Point
    predictor: Step
    s: Array
    accelerator: Array | None = None

    def accelerate(self, H: Hessian, radius: float) -> None:
        """(2.25): the minimiser of the exact model on the predictor's active set, cut back to the radius."""
        qp, d = self.qp, self.predictor.d
        step = self.solver.solve_on(QP(H, qp.g, qp.J, qp.lower, qp.upper, qp.weights), self.predictor.multipliers)
        if step is None or (distance := float(np.linalg.norm(step.d - d))) <= 1e-6 * norm_inf(d):
            return  # the predictor had the exact model already
        accelerator = d + min(1.0, radius / distance, MAX_RELATIVE_STEP * self.point.typical_norm / distance) * (
            step.d - d
        )
        beyond_bounds = norm_1(bound_violation(accelerator, qp.lower[: d.size], qp.upper[: d.size]))
        if (
            beyond_bounds + norm_1(qp.signed_violation(accelerator))
            <= self.predictor.violation + NEGLIGIBLE_INFEASIBILITY
        ):
            self.accelerator = accelerator

    def along(self, factor: float) -> Iterator[tuple[Point, float, bool]]:
        """Each point with its step length, and whether it lies along the search direction itself."""
        problem, point, bend = self.problem, self.point, None
        length, shortest = step_length_range(problem, point, self.s)
        tolerated = max(point.v, STRAYED)  # Ours.
        while length >= shortest:
            if self.accelerator is not None and (trial := self._at(length * self.accelerator)).v <= tolerated:
                yield trial, length, False
            trial = self._at(length * self.s if bend is None else length * self.s + length**2 * bend)
            if trial.key == point.key:
                return
            yield trial, length, length < 1 or not problem.user.functions
            if length == 1 and problem.user.functions:  # Ours: a second-order correction.
                step = (
                    second_order_correction(self.solver, self.qp, point, trial, self.predictor.multipliers)
                    if 0 < trial.v < inf
                    else None
                )
                if step is not None:
                    bend = step.d - self.s
                    trial = self._at(step.d)
                yield trial, length, True
            length *= factor

    def _at(self, d: Array) -> Point:
        return evaluate_trial(
            self.problem, self.point, locate_keeping_feasible(self.problem, self.solver, self.point, d)
        )


@dataclass(eq=False, repr=False)
class _Pairs:
    """Definitions 2.14 to 2.17: the four ways in which a trial point can be accepted."""

    problem: ScaledProblem
    point: Point
    s: Array
    H: Hessian
    gain: float
    possible: float
    penalty: float
    entries: list[Entry]
    constants: Constants

    def search(self, trials: _Trials, in_penalty_mode: bool) -> tuple[Point, float, str] | None:
        self.f_gain, self.curvature = -inner(self.point.g, self.s), inner(self.s, self.H.dot(self.s))
        for trial, length, may_block in trials.along(self.constants.xi):
            if not trial.f < inf:
                continue
            if in_penalty_mode:
                kind = "p" if self._lowers_penalty(trial, length) else None
            else:
                kind = self._filter_kind(trial, length)
                if kind is None and may_block and trial.v < self.point.v and self._lowers_penalty(trial, length):
                    kind = "b"  # (2.33)
            if kind is not None and self.problem.differentiate(trial):
                return trial, length, kind
        return None

    def own_entry(self, length: float) -> Entry:
        """(2.29), for the current point."""
        point, constants = self.point, self.constants
        margins = point.v - length * constants.eta_v * self.possible, constants.beta * point.v
        return Entry(max(margins), point.f - constants.gamma * min(margins))

    def _filter_kind(self, trial: Point, length: float) -> str | None:
        constants, point = self.constants, self.point
        if not all(entry.admits(trial) for entry in self.entries):
            return None
        if self.f_gain < constants.gamma_v * self.gain and point.v:  # (2.30)
            return "v" if self.own_entry(length).admits(trial) else None
        cauchy = min(1.0, self.f_gain / self.curvature) if self.curvature > 0 else 1.0  # (2.27)
        predicted = min(self.f_gain, cauchy * self.f_gain - 0.5 * cauchy**2 * self.curvature)  # (2.32)
        allowed = point.f - constants.gamma_f * length * predicted + merit_error(self.problem, point, 0.0)
        return "o" if trial.f <= allowed else None  # (2.31)

    def _lowers_penalty(self, trial: Point, length: float) -> bool:
        """(2.34)."""
        point = self.point
        decrease = (
            point.f - trial.f + self.penalty * (point.v - trial.v) + merit_error(self.problem, point, self.penalty)
        )
        return decrease >= 0 and decrease >= self.constants.gamma_phi * length * self._predicted_decrease

    @cached_property
    def _predicted_decrease(self) -> float:
        """(2.35), with the Cauchy-φ step (2.28) found segment by segment."""
        point, n = self.point, self.s.size
        Js = point.J.dot(self.s)
        crossings = np.concatenate([point.lower[n:] / Js, point.upper[n:] / Js])
        inside = ((crossings > 0) & (crossings < 1)).nonzero()[0]
        inside = inside[np.argsort(crossings[inside])]
        knots = np.concatenate([[0.0], crossings[inside], [1.0]])
        widths = np.diff(knots)
        first = (linear_violation(point, knots[1] * Js) - point.v) / knots[1]
        slopes = first + np.append(0.0, np.cumsum(np.abs(np.tile(Js, 2)[inside])))
        violations = np.append(0.0, np.cumsum(slopes * widths))[:-1]
        lengths = knots[1:]
        if self.curvature > 0:
            lengths = np.clip((self.f_gain - self.penalty * slopes) / self.curvature, knots[:-1], knots[1:])
        changes = violations + slopes * (lengths - knots[:-1])
        cauchy = np.max(lengths * self.f_gain - 0.5 * lengths**2 * self.curvature - self.penalty * changes)
        return min(self.f_gain + self.penalty * self.gain, float(cauchy))
