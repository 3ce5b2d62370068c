"""The Newton step on measured curvature: how much it predicts, and whether it delivers."""

from __future__ import annotations

from functools import cached_property
from math import inf, isfinite, sqrt

import numpy as np

from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.kkt import bounds_admitting_zero, complementarity_gaps
from ..._core.linalg.arrays import EPS, Array, inner, norm_inf, row_maxima, scaled, transposed_product
from ..._core.point import Point
from ..._core.qp.problem import QP
from ..._large.qp.solver import LargeQPSolver
from ..._methods.common.projection import project_onto_constraints
from ..problem import GuardedProblem
from .first_order import FirstOrderError
from .reduced_hessian import MAX_MEASURED_DIRECTIONS, SHORTEST_DIFFERENCE, ReducedModel

ACCUMULATED_ROUNDINGS = 100.0  # The rounding errors that a long calculation may pile up.
NOISE_ALLOWANCE = 10.0  # The decrease, in multiples of the noise, that a model built on noisy values may feign.
MIN_SHARE_OF_ZERO = 0.1  # A Newton step that would remove this share of |f| shows that the least value is zero.
ZERO_SOLUTION_RATIO = 100.0  # Of the model's change over |x| to the decrease: at most this if x tends to zero.
MAX_NEWTON_TRIALS = 8  # The most trial points of the line search.
MAX_VALLEY_CORRECTIONS = 5  # The most corrections of one trial point, each of which costs a gradient.
VALLEY_CURVATURE_RATIO = 100.0  # A direction leads up a valley's side if it is this much more curved than the step.
MIN_DECREASE_SHARE = 0.1  # The share of the predicted decrease that a trial point must achieve.


class NewtonStep:
    """The step from `point` to the minimiser of the model, within the inactive constraints and the typical x.

    `decrease` is what the model predicts for it, and `change` the objective's greatest change over the typical x.
    `mean_change` is the same with the geometric mean of the least and the greatest curvature.
    """

    def __init__(self, problem: GuardedProblem, kkt: FirstOrderError, model: ReducedModel) -> None:
        point, multipliers = kkt.point, kkt.multipliers
        self.problem, self.point, self.model = problem, point, model
        self.curvatures = np.maximum(np.abs(model.curvatures), np.maximum(model.resolutions, np.abs(model.slopes)))
        u = self._minimiser()
        self.d = u.dot(model.directions)
        self.length = 0.0  # the share of it that the line search has accepted
        self.is_singular = False  # whether the line search has found the least value at twice the step, or beyond
        self.slope = -float(model.slopes.dot(u))
        self.decrease = self.slope - 0.5 * float(self.curvatures.dot(u * u))
        self.relative_norm = norm_inf(self.d / point.typical_x)
        self._add_normal_step(np.where(model.active, multipliers, 0.0) * (2 * point.f if model.is_squared else 1.0))
        self.magnitude = point.f**2 if model.is_squared else abs(point.f)
        self._measure_changes()
        if self.change and not (model.is_squared or model.noise):
            # The KKT error promises this much even at the greatest curvature. Degenerate constraints can hide it.
            error = max(0.1 * kkt.error - point.gradient_error, 0.0)
            self.decrease = max(self.decrease, min(error * error / self.change, error))
        # An f below the least second difference vanishes within the step, where the model cannot follow it.
        unresolved = SHORTEST_DIFFERENCE**2 * float(np.abs(model.curvatures).min()) if u.size else 0.0
        self.reaches_zero = max(self.decrease, unresolved) >= MIN_SHARE_OF_ZERO * self.magnitude and not model.noise
        self.decrease += model.noise
        if model.slope_errors is not None:
            errors = model.slope_errors
            self.decrease += 0.5 * float(np.sum(errors**2 / np.maximum(self.curvatures, errors)))
        self.value_error = NOISE_ALLOWANCE * model.noise + (unresolved if self.magnitude < unresolved else 0.0)
        if self.magnitude < sqrt(EPS) * self._terms:  # f may be what is left when terms of that size cancel
            self.value_error += ACCUMULATED_ROUNDINGS * EPS * self._terms
        if np.all(np.abs(model.curvatures) > model.resolutions) or model.noise:
            self.value_error += ACCUMULATED_ROUNDINGS * model.rounding
        else:  # rounding has hidden the curvature along some direction, and so as much of a decrease
            self.decrease += model.rounding

    def _measure_changes(self) -> None:
        problem, point, model = self.problem, self.point, self.model
        curvatures = np.abs(model.curvatures)
        slope = 0.0 if model.is_squared else norm_inf(point.g * point.typical_x)
        self.change = self.mean_change = max(norm_inf(curvatures), slope)
        if (resolved := curvatures[curvatures > model.resolutions]).size:
            self.mean_change = max(sqrt(resolved.min() * resolved.max()), slope)
        if model.noise and problem.accuracy.changes is not None and not model.is_squared:  # noise inflates curvature
            self.change = problem.accuracy.changes.item(0) * problem.scales.f
        self._shares = np.abs(point.offset) / point.typical_x  # each variable's magnitude over its typical one
        if problem.origin is not None:
            self._shares[problem.origin != 0] = 1.0
        self._diagonal = curvatures.dot((model.directions / point.typical_x) ** 2)
        self._terms = norm_inf(self._diagonal * self._shares**2)  # the greatest change over a variable's own magnitude
        if self._terms <= ZERO_SOLUTION_RATIO * self.decrease:  # x tends to zero, where magnitudes say nothing
            self._shares, self._terms = np.ones(problem.n), norm_inf(self._diagonal)

    def norm_by_magnitudes(self) -> float:
        """The relative length, with a variable that is far below its typical magnitude measured against its own.

        That holds down to where it changes the model less than the others do.
        """
        if not self._terms:
            return self.relative_norm
        shares = np.clip(np.sqrt(self._terms / np.maximum(self._diagonal, self._terms)), self._shares, 1.0)
        return max(self.relative_norm, norm_inf(self.d / (shares * self.point.typical_x)))

    def _minimiser(self) -> Array:
        model, point = self.model, self.point
        u = -model.slopes / self.curvatures
        if not u.any() or (self.problem.user.sparse and u.size <= MAX_MEASURED_DIRECTIONS < self.problem.n):
            return u
        d = u.dot(model.directions)
        lower, upper = bounds_admitting_zero(point)
        changes = np.append(d, point.J.dot(d))
        if not np.any(((changes < lower) | (changes > upper)) & ~model.active):
            return u
        # In these units the model's Hessian is the identity, and its minimiser has a length of about one.
        units = norm_inf(u * np.sqrt(self.curvatures)) / np.sqrt(self.curvatures)
        rows = np.vstack([model.directions.T, point.J.dot(model.directions.T)])[~model.active] * units
        norms, free = np.maximum(row_maxima(rows), 1e-300), np.full(u.size, inf)
        lower, upper = np.append(-free, lower[~model.active] / norms), np.append(free, upper[~model.active] / norms)
        step = LargeQPSolver().solve(QP(np.eye(u.size), -u / units, rows / norms[:, None], lower, upper))
        return u if step is None else step.d * units

    def _add_normal_step(self, multipliers: Array) -> None:
        """Counts the move that would put the active inequalities on their bounds."""
        point, n = self.point, self.problem.n
        z, y = multipliers[:n], multipliers[n:]
        gaps = np.append(
            np.where(z, np.where(z < 0, point.lower[:n], point.upper[:n]), 0.0), complementarity_gaps(point, y)
        )
        gaps = np.where((multipliers * gaps > 0) & ~self.problem.equal, np.abs(gaps), 0.0)
        if gaps.any():
            gaps[n:] = np.maximum(gaps[n:] - self.problem.constraint_errors(point), 0.0)
            changes = np.append(point.typical_x, row_maxima(scaled(point.J, None, point.typical_x)))
            self.decrease += inner(np.abs(multipliers), gaps)
            self.relative_norm = max(self.relative_norm, norm_inf(gaps / np.maximum(changes, 1e-300)))

    def negative_curvature_direction(self) -> Array | None:
        model = self.model
        return model.directions[0] if model.curvatures.size and model.curvatures[0] < -model.resolutions[0] else None

    def is_strict_minimum(self) -> bool:
        """Whether the curvature is positive in every direction of the null space."""
        model, n = self.model, self.problem.n
        is_whole = model.curvatures.size + int(model.active.sum()) >= n
        return is_whole and model.slope_errors is None and bool(np.all(model.curvatures > model.resolutions))

    def line_search(self, solver: LargeQPSolver) -> Point | None:
        """A lower point along the step, with its derivatives. None if the decrease is lost in the errors."""
        error, length = 4 * self.model.rounding + self.model.noise, 1.0
        for _ in range(MAX_NEWTON_TRIALS):
            if not length * self.slope > 2 * error:
                return None
            trial, decrease = self._try(solver, length)
            if decrease > max(MIN_DECREASE_SHARE * length * self.slope, error):
                break
            length *= 0.2
        else:
            return None
        self.length = length
        # Where the Hessian is singular at the solution, the Newton step goes only part of the way.
        while length >= 1 and decrease > 0.55 * self.slope and length * self.relative_norm < 1:
            further, more = self._try(solver, length := length + 1 if length < 4 else 2 * length)
            if not more > decrease + error:
                break
            trial, decrease, self.is_singular = further, more, True
        return trial if self.problem.differentiate(trial) else None

    def _try(self, solver: LargeQPSolver, length: float) -> tuple[Point, float]:
        """The trial point and its decrease.

        A straight step climbs the side of a curved valley. Newton steps in the stiff directions bring it down again.
        """
        problem, point = self.problem, self.point
        trial, decrease = self._evaluate(solver, length * self.d, length)
        for _ in range(MAX_VALLEY_CORRECTIONS):
            if not -inf < decrease < MIN_DECREASE_SHARE * length * self.slope or not self._is_stiff.any():
                break
            if self.model.is_squared or not problem.differentiate(trial):
                break
            stiff, gradient = self.model.directions[self._is_stiff], trial.g + transposed_product(trial.J, self.model.y)
            correction = -(stiff.dot(gradient) / self.curvatures[self._is_stiff]).dot(stiff)
            if norm_inf(correction / point.typical_x) > length * self.relative_norm:
                break
            corrected, more = self._evaluate(solver, trial.x - point.x + correction, length)
            if not more > decrease + 0.5 * max(-decrease, 0.0):
                break
            trial, decrease = corrected, more
        return trial, decrease

    @cached_property
    def _is_stiff(self) -> Array:
        """The directions whose curvature is far above that along the step."""
        along_step = self.slope / (norm_inf(self.d / self.point.typical_x) ** 2 or inf)
        return self.model.curvatures > VALLEY_CURVATURE_RATIO * along_step

    def _evaluate(self, solver: LargeQPSolver, d: Array, length: float) -> tuple[Point, float]:
        """x + d, moved back onto the constraints, and how much lower the Lagrangian is there."""
        problem, point = self.problem, self.point
        trial = locate_keeping_feasible(problem, solver, point, d)
        if trial.v > point.v + problem.violation_noise:
            closer = project_onto_constraints(problem, solver, point.J, trial)
            trial = closer if problem.may_call_objective(closer) else trial
        if trial.v > point.v + problem.violation_noise + 1e-3 * length * self.relative_norm:
            return trial, -inf
        if not isfinite(problem.complete(trial).f):
            return trial, -inf
        decrease = point.f**2 - trial.f * abs(trial.f) if self.model.is_squared else point.f - trial.f
        return trial, decrease - float(self.model.y.dot(trial.c - point.c))
