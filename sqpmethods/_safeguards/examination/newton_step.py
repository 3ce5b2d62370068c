"""The Newton step on the reduced model: how much it promises, and whether it delivers."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ..._core.kkt import bounds_admitting_zero
from ..._core.linalg.arrays import EPS, TINY, Array, bound_violation, inner, norm_inf, row_maxima
from ..._core.point import Point
from ..._core.qp.problem import QP
from ..._core.qp.solver import QPSolver
from .neighbourhood import Neighbourhood
from .reduced_model import ReducedModel

ACCUMULATED_ROUNDINGS = 100.0  # The rounding errors that a long calculation may pile up.
NOISE_ALLOWANCE = 10.0  # The decrease, in multiples of the noise, that a model built on noisy values may feign.
MIXED_ERROR = 1e-6  # The error that mixed differences leave in each curvature, relative to the greatest.
MAX_NEWTON_TRIALS = 8  # The most trial points of the line search.
NEWTON_BACKTRACKING_FACTOR = 0.2  # It multiplies the step length after a failed trial.
MIN_DECREASE_SHARE = 0.1  # The share of the predicted decrease that a trial point must achieve.
SINGULAR_DECREASE_SHARE = 0.55  # A quadratic gains half of the slope. With more, a longer step is tried.


class NewtonStep:
    """The step from the point to the minimiser of the model, within the inactive constraints and the lengths.

    `decrease` is what the model promises, and `value_error` how much of that the functions' errors could explain.
    `change` is the objective's greatest change over the lengths that stands clear of the errors, and `mean_change`
    the same from the geometric mean of the extreme curvatures, and the slope that the constraints balance.
    """

    def __init__(self, near: Neighbourhood, model: ReducedModel) -> None:
        self.near, self.model, point = near, model, near.point
        magnitudes, slope = np.abs(model.curvatures), norm_inf(point.g * near.lengths)
        model.slopes[np.abs(model.slopes) < EPS * slope] = 0.0  # the rounding errors of a projection
        self.curvatures = np.maximum(magnitudes, np.maximum(model.resolutions, np.abs(model.slopes)))
        # Clearly negative curvature shows a saddle, or else a model that cannot be trusted.
        self.is_indefinite = bool(np.any(-model.curvatures > model.resolutions + MIXED_ERROR * norm_inf(magnitudes)))
        u = self._minimiser()
        self.d, self.slope = u.dot(model.directions), -float(model.slopes.dot(u))
        self.is_singular = False  # whether the line search has found the least value at twice the step, or beyond
        self.has_failed = False  # whether it has had to shorten the step
        # The active inequalities may still be a little off their bounds.
        gaps = np.where(near.active & ~near.problem.equal, near.gaps, 0.0)
        gaps = np.maximum(gaps - np.append(np.zeros(point.x.size), near.problem.constraint_errors(point)), 0.0)
        self.relative_norm = max(norm_inf(self.d / near.lengths), norm_inf(gaps / np.maximum(near.changes, TINY)))
        errors = model.slope_errors
        self.decrease = self.slope - 0.5 * float(self.curvatures.dot(u * u)) + inner(np.abs(near.multipliers), gaps)
        self.decrease += near.noise + 0.5 * float(np.sum(errors**2 / np.maximum(self.curvatures, errors)))
        self.value_error = NOISE_ALLOWANCE * near.noise + ACCUMULATED_ROUNDINGS * model.rounding
        resolved = magnitudes[magnitudes > model.resolutions]
        self.change = max(norm_inf(resolved), slope - point.gradient_error)
        balanced = norm_inf((near.gradient - point.g) * near.lengths) - point.gradient_error
        self.mean_change = max(sqrt(resolved.min() * resolved.max()) if resolved.size else 0.0, min(slope, balanced))

    def _minimiser(self) -> Array:
        model, point, is_inactive = self.model, self.near.point, ~self.near.active
        u = -model.slopes / self.curvatures
        if not u.any() or self.near.problem.is_large:
            return u
        rows = np.vstack([model.directions.T, point.J.dot(model.directions.T)])[is_inactive]
        lower, upper = (bounds[is_inactive] for bounds in bounds_admitting_zero(point))
        if not bound_violation(rows.dot(u), lower, upper).any():
            return u
        # In these units the model's Hessian is the identity, and its minimiser has a length of about one.
        units = norm_inf(u * np.sqrt(self.curvatures)) / np.sqrt(self.curvatures)
        norms, free = np.maximum(row_maxima(rows * units), TINY), np.full(u.size, inf)
        lower, upper = np.append(-free, lower / norms), np.append(free, upper / norms)
        step = QPSolver().solve(QP(np.eye(u.size), -u / units, rows * units / norms[:, None], lower, upper))
        return u if step is None else step.d * units

    def line_search(self, margin: float = 0.0) -> Point | None:
        """A lower point along the step, with its derivatives. None if errors or `margin` swallow the decrease."""
        near, length = self.near, 1.0
        error = 4 * self.model.rounding + near.noise + margin
        for _ in range(MAX_NEWTON_TRIALS):
            if not length * self.slope > 2 * error:
                return None
            trial, decrease = near.try_move(length * self.d)
            if decrease > max(MIN_DECREASE_SHARE * length * self.slope, error):
                break
            length, self.has_failed = length * NEWTON_BACKTRACKING_FACTOR, True
        else:
            return None
        # Where the Hessian is singular at the solution, or zero, the Newton step goes only part of the way.
        for _ in range(MAX_NEWTON_TRIALS if length == 1 and decrease > SINGULAR_DECREASE_SHARE * self.slope else 0):
            further, more = near.try_move((length := length + max(1.0, length - 2)) * self.d)
            if not more > decrease + error:
                break
            trial, decrease, self.is_singular = further, more, True
        return trial if near.is_usable(trial) else None
