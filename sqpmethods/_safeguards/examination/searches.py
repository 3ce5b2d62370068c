"""Searches by values alone, along the directions in which a stationary point may be no minimum.

Those are the directions whose curvature is negative or within its error, and the variables that have next to no
influence. Such a variable's unit may be far larger than its typical magnitude says, or it may have run onto a plateau,
as the rate of an exponential does once that has decayed at every data point.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..._core.kkt import linear_violation
from ..._core.linalg.arrays import Array, inner, norm_inf, pseudorandom_vector, transposed_product
from ..._core.point import Point
from ..feasible_moves import move_within_bounds
from .first_order import is_quadratic_between
from .neighbourhood import MAX_TRIAL_VIOLATION, Neighbourhood
from .newton_step import NOISE_ALLOWANCE
from .reduced_model import ReducedModel

CURVATURE_DISTANCE = 0.1  # Of the trial points along a direction of the model, relative to the lengths.
OUTWARD_DISTANCES = 0.5 * 1e4 ** np.arange(4)  # Of those along a flat variable, relative to its typical magnitude.
RETURN_SHARES = (0.1, 0.3, 0.6, 0.9, 0.99, 0.999, 1.0)  # Of the way from a plateau back to the start, or to zero.
PLATEAU_SHARE = 1e-9  # A change of less than this share of that over the whole way is level too.
MAX_SEARCHED_VARIABLES = 10  # The most flat variables that are searched along, since each costs calls of its own.
MIN_MOVE = 0.01  # A flat variable that has moved less, relative to its length, has not been explored.
NEIGHBOURHOOD_RADIUS = 0.1  # Iterates this near, relative to the typical x, show a variable's influence.
APEX_DISTANCE = 1e-4  # Of the pairs of points that show a cone, relative to the lengths.
APEX_PAIRS = 3  # The number of such pairs.
APEX_ASYMMETRY = 1e-3  # The share of a pair's values by which curvature may make them differ.


def is_apex(near: Neighbourhood) -> bool:
    """Whether the objective rises alike in opposite directions, as the norm of residuals does where they vanish."""
    point = near.point
    for k in range(APEX_PAIRS):
        d = APEX_DISTANCE * near.project(pseudorandom_vector(point.x.size, k) * near.lengths)
        ahead, behind = (near.rise(near.locate(move), point) for move in (d, -d))
        if not (min(ahead, behind) > 0 and abs(ahead - behind) < 2 * abs(point.f) + APEX_ASYMMETRY * (ahead + behind)):
            return False
    return True


class Search:
    """Looks for a point that is lower by `margin`, and by more than the errors."""

    def __init__(self, near: Neighbourhood, margin: float) -> None:
        self.near, self.point, problem = near, near.point, near.problem
        self.margin = margin + (
            problem.violation_noise if near.norm else problem.least_significant_decrease(near.point)
        )

    def along(
        self, direction: Array, distances: Iterable[float], level: float = 0.0
    ) -> tuple[Point | None, int | None]:
        """The first lower point. Else the number of level ones before a higher or undefined one, if there is any."""
        near = self.near
        for count, distance in enumerate(distances):
            trial, decrease = near.try_move(distance * direction)
            if decrease > self.margin and near.is_usable(trial):
                return trial, None
            if not decrease >= -self.margin - level:
                return None, count
            if inner(trial.x - self.point.x, direction) < 0.5 * distance * inner(direction, direction):
                break  # the constraints allow no more
        return None, None

    def along_curvature(self, model: ReducedModel) -> Point | None:
        """Both ways along the least curvature, unless that is clearly positive."""
        if np.all(model.curvatures > model.resolutions):
            return None
        near = self.near
        # Constraints with dependent gradients may all gain room at once, and x y z falls only where all three move.
        mixed = np.where(near.active[: near.problem.n], 0.0, pseudorandom_vector(near.problem.n, 0) * near.lengths)
        steps = [model.directions[0], mixed]
        if model.curvatures[0] < -model.resolutions[0]:  # the dip may be narrow
            steps.append(CURVATURE_DISTANCE * model.directions[0])
        for step in steps:
            for move in move_within_bounds(near.problem, self.point, CURVATURE_DISTANCE * step):
                if move.any() and (lower := self.along(move, [1.0])[0]):
                    return lower
        return None

    def along_flat_variables(self, recent: Sequence[Point], first_x: Array) -> tuple[Point | None, list[int]]:
        """Outwards and towards zero for those that have hardly moved, and back towards `first_x` for the others.

        Also returns the variables that lie on a plateau.
        """
        point = self.point
        if not (flat := self._flat_variables(recent)).size:
            return None, []
        has_moved = (np.abs(point.x - first_x) > MIN_MOVE * self.near.lengths)[flat]
        # Noise moves a variable without showing its influence.
        unexplored = flat if self.near.noise else flat[~has_moved]
        lower, level = self._outwards(unexplored)
        lower = lower or self._towards(level[point.offset[level] != 0], point.x - point.offset)[0]
        return (lower, []) if lower else self._towards(flat[has_moved], first_x)

    def _flat_variables(self, recent: Sequence[Point]) -> Array:
        """Those that are not fixed, and that change no term of the Lagrangian by the margin, here or nearby."""
        near, point, typical_x = self.near, self.point, self.point.typical_x
        terms = transposed_product(abs(point.J), np.abs(near.y)) + (0.0 if near.norm else np.abs(point.g))
        least = self.margin + (NOISE_ALLOWANCE * near.noise / point.difference_step if point.difference_step else 0.0)
        is_flat = (terms * typical_x <= least) & ~near.problem.equal[: terms.size]
        for other in reversed(recent):
            if not is_flat.any():
                break
            has_influence = np.abs(other.g) * typical_x > least
            if norm_inf((other.x - point.x) / typical_x) > NEIGHBOURHOOD_RADIUS:
                has_influence &= is_quadratic_between(point, other)
            is_flat &= ~has_influence
        return is_flat.nonzero()[0]

    def _outwards(self, variables: Array) -> tuple[Point | None, Array]:
        """Downhill along each variable, or both ways without a slope. Also returns those that are level at first."""
        near, point, level = self.near, self.point, []
        if variables.size > 1 and not near.gradient[variables].any():  # unused variables are ruled out together
            together = np.zeros(point.x.size)
            together[variables] = (pseudorandom_vector(point.x.size, 0) * point.typical_x)[variables]
            lower, count = self.along(move_within_bounds(near.problem, point, together)[0], OUTWARD_DISTANCES)
            if count is None:
                return lower, variables
        for j in variables[:MAX_SEARCHED_VARIABLES].tolist():
            axis = np.where(np.arange(point.x.size) == j, point.typical_x, 0.0)
            slope = inner(near.gradient, axis)
            for sign in (-np.sign(slope),) if slope and not near.noise else (1.0, -1.0):
                lower, count = self.along(sign * axis, OUTWARD_DISTANCES)
                if lower is not None:
                    return lower, variables
                if count != 0:
                    level.append(j)
        return None, np.unique(np.array(level, dtype=int))

    def _towards(self, variables: Array, target: Array) -> tuple[Point | None, list[int]]:
        """A lower point on each variable's way to `target`, and failing that the variables that lie on a plateau.

        The objective is level for the first part of such a variable's way, and then changes.
        """
        point, on_plateau = self.point, []
        for j in variables[:MAX_SEARCHED_VARIABLES].tolist():
            way = np.where(np.arange(target.size) == j, target - point.x, 0.0)
            if linear_violation(point, point.J.dot(way)) > point.v + MAX_TRIAL_VIOLATION:
                continue  # a constraint still depends on it, and has brought it here
            if (whole := abs(self.near.try_move(way)[1])) <= self.margin:
                continue  # it has no influence at either end
            lower, level = self.along(way, RETURN_SHARES, PLATEAU_SHARE * np.nan_to_num(whole, posinf=0.0))
            if lower is not None:
                return lower, []
            if level:
                on_plateau.append(j)
        return None, on_plateau
