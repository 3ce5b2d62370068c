"""The surroundings of a stationary point: its active constraints, their null space, and trial points along them."""

from __future__ import annotations

from functools import cached_property
from math import inf, nan

import numpy as np

from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.kkt import bounds_admitting_zero, linear_violation
from ..._core.linalg.arrays import (
    TINY,
    Array,
    Hessian,
    dense,
    norm_1,
    norm_inf,
    row_maxima,
    scaled,
    transposed_product,
)
from ..._core.point import Point
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver, least_dual_regularization
from ..problem import GuardedProblem
from .first_order import constraint_terms_error

MAX_NULL_SPACE_VARIABLES = 300  # The most variables for which a basis of the null space is computed.
MAX_ACTIVE_GAP = 1e-4  # The greatest distance of an active inequality from its bound, relative to its change.
RANK_TOLERANCE = 1e-6  # The singular value below which unit normals count as dependent.
NEGLIGIBLE_MULTIPLIER = 1e-6  # A multiplier's effect below this share of the greatest may be only error.
MAX_TRIAL_VIOLATION = 1e-6  # The scaled violation that a trial point may add.
MAX_TRIAL_CORRECTIONS = 6  # The most Newton steps that bring a trial point back onto curved constraints.
RESTORED_DISTANCE = 1e-10  # A scaled correction that is not worth its call.


class Neighbourhood:
    """With `norm` 0 the objective is minimised around `point`, and with 1 or 2, that norm of the violation.

    A constraint is `active` if it is an equality, or if its multiplier changes the objective by more than `error`.
    Moves are measured in `lengths`. `rounding` and `noise` are the errors of the Lagrangian's values.
    """

    def __init__(
        self,
        problem: GuardedProblem,
        solver: QPSolver,
        point: Point,
        multipliers: Array,
        lengths: Array,
        error: float,
        norm: int = 0,
    ) -> None:
        self.problem, self.solver, self.point, self.norm = problem, solver, point, norm
        self.multipliers, self.lengths = multipliers, lengths
        self.changes = np.append(point.typical_x, row_maxima(scaled(point.J, None, point.typical_x)))
        self.gaps = np.where(multipliers < 0, -point.lower, point.upper)
        effects = np.abs(multipliers) * self.changes
        is_near = self.gaps <= (1.0 if problem.violation_noise else MAX_ACTIVE_GAP) * self.changes
        is_pressed = effects > max(error, NEGLIGIBLE_MULTIPLIER * norm_inf(effects[problem.n :]))
        # A violated constraint is part of what is minimised, and may change either way.
        self.is_violated = np.abs(point.signed_violation) > (MAX_TRIAL_VIOLATION * min(1.0, point.v) if norm else inf)
        self.hold((problem.equal | (is_near & is_pressed)) & ~self.is_violated)

    def hold(self, active: Array) -> None:
        """Makes these bounds and constraints the active ones."""
        problem, point = self.problem, self.point
        self.active, self.y = active, np.where(active | self.is_violated, self.multipliers, 0.0)[problem.n :]
        self.gradient = self.gradient_at(point)
        vars(self).pop("null_space", None)
        self.rounding, self.noise = constraint_terms_error(problem, point, self.y)
        if not self.norm:
            self.rounding += problem.user.objective.precision * (abs(point.f) + norm_1(point.g * point.x))
            self.noise += problem.noise

    def gradient_at(self, point: Point) -> Array:
        """Of the Lagrangian."""
        constraint_terms = transposed_product(point.J, self.y)
        return constraint_terms if self.norm else point.g + constraint_terms

    def rise(self, point: Point, origin: Point) -> float:
        """Of the Lagrangian, from `origin` to `point`. NaN where it is undefined."""
        constraint_terms = float(self.y.dot(point.c - origin.c))
        return constraint_terms if self.norm else self.problem.complete(point).f - origin.f + constraint_terms

    def locate(self, d: Array) -> Point:
        """x + d, within the bounds and, where the objective is to be called, the `keep_feasible` constraints."""
        problem, point = self.problem, self.point
        return problem.locate(point.x + d) if self.norm else locate_keeping_feasible(problem, self.solver, point, d)

    # The null space

    @cached_property
    def null_space(self) -> Array | None:
        """An orthonormal basis in units of `lengths`, with a move in each row. None for a large problem."""
        n = self.problem.n
        if n > MAX_NULL_SPACE_VARIABLES:
            return None
        free = ~self.active[:n]
        basis = np.eye(n)[free]
        if free.any() and self.active[n:].any():
            normals = dense(self.point.J[self.active[n:].nonzero()[0]]) * self.lengths
            normals /= np.maximum(np.linalg.norm(normals, axis=1), TINY)[:, None]
            _, singular_values, vectors = np.linalg.svd(normals[:, free], full_matrices=len(normals) < len(basis))
            basis = vectors[np.count_nonzero(singular_values > RANK_TOLERANCE + self.point.gradient_error) :].dot(basis)
        return basis * self.lengths

    def project(self, d: Array) -> Array:
        """On the null space."""
        if (basis := self.null_space) is not None:
            return basis.dot(d / self.lengths**2).dot(basis)
        step = self.solve_on_active_set(self.problem.identity(1.0), -d)
        return np.zeros(d.size) if step is None else step.d

    def solve_on_active_set(self, H: Hessian, g: Array, shift: Array | float = 0.0) -> Step | None:
        """The minimiser of the quadratic where each active constraint changes by -shift. The others are ignored."""
        room = np.where(self.active, 0.0, inf)
        return self.solver.solve_on(QP(H, g, self.point.J, -room - shift, room - shift), np.zeros(room.size))

    # Trial points

    def try_move(self, d: Array) -> tuple[Point, float]:
        """The point near x + d that keeps to the constraints, and how much lower it is. NaN if it is undefined.

        Corrections cost calls, so they are made only where the Lagrangian has fallen.
        """
        problem, point, length = self.problem, self.point, norm_inf(d)
        is_linearised = not (self.norm or problem.violation_noise)  # a long move would magnify the noise in J
        if is_linearised and linear_violation(point, point.J.dot(d)) > point.v + RESTORED_DISTANCE:
            d = d + self._correction(np.append(d, point.J.dot(d)), length)
        trial = self.locate(d)
        has_fallen = problem.user.functions and self.rise(trial, point) < -self.rounding
        for _ in range(MAX_TRIAL_CORRECTIONS if has_fallen else 0):
            correction = self._correction(np.append(trial.x - point.x, trial.c - point.c), length)
            if not RESTORED_DISTANCE * min(length, 1.0) + problem.violation_noise < norm_inf(correction) <= 2 * length:
                break
            trial = self.locate(trial.x - point.x + correction)
        if self.norm:
            norms = [float(np.linalg.norm(each.signed_violation, self.norm)) for each in (point, trial)]
            return trial, norms[0] - norms[1]
        decrease = -self.rise(trial, point)
        allowed = point.v + problem.violation_noise + MAX_TRIAL_VIOLATION * norm_inf(trial.x - point.x)
        if decrease > 0 and not trial.v <= allowed:
            return trial, nan
        # The Lagrangian also falls where a constraint gains room that the others keep the objective from using.
        return trial, min(decrease, point.f - trial.f + norm_inf(self.y) * (point.v + problem.violation_noise))

    def _correction(self, moved: Array, length: float) -> Array:
        """The step back to the constraints once (x, c) has `moved`. It takes up the room that active ones gained."""
        problem, point, n = self.problem, self.point, self.problem.n
        H = problem.identity(1.0)
        if problem.is_large:  # minding all the inactive constraints could cost more than the run
            step = self.solve_on_active_set(H, np.zeros(n), moved)
        else:
            held = np.where(self.active, self.multipliers, 0.0)
            pressure = held[:n] + transposed_product(point.J, held[n:])
            lower, upper = bounds_admitting_zero(point)
            lower, upper = (
                np.where(self.is_violated, -inf, lower - moved),
                np.where(self.is_violated, inf, upper - moved),
            )
            g = pressure * (-length / (norm_inf(pressure) or 1.0))
            step = self.solver.solve(QP(H, g, point.J, lower, upper, None, least_dual_regularization(H)))
        return np.zeros(n) if step is None else step.d

    def is_usable(self, trial: Point) -> bool:
        """Whether the method can start from `trial`. If so, it has its derivatives."""
        problem = self.problem
        if not problem.may_call_objective(trial):
            return not problem.may_call_objective(self.point) and problem.differentiate(problem.complete(trial))
        return problem.complete(trial).f < inf and problem.differentiate(trial)
