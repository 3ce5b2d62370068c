"""Coordinate searches along the variables that have next to no influence at a point.

Such a variable passes any test. Its unit may be far larger than its typical magnitude says, or it may have run onto a
plateau, as the rate of an exponential does once that has decayed at every data point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.kkt import linear_violation
from ..._core.linalg.arrays import Array, inner, norm_inf, pseudorandom_vector, transposed_product
from ..._core.point import Point
from .descent_probes import MAX_PROBE_VIOLATION, Probes
from .first_order import is_quadratic_between
from .newton_step import NOISE_ALLOWANCE

MAX_SEARCHED_VARIABLES = 10  # The most variables that are searched along, since each costs evaluations of its own.
OUTWARD_DISTANCES = 0.5 * 100.0 ** np.arange(7)  # Of the trial points, relative to the typical magnitude.
INWARD_SHARES = (0.9, 0.99, 0.999)  # Of the way to zero, for a variable that may have started on a plateau.
RETURN_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 1.0)  # Of the way from a plateau back to the start.
NEIGHBOURHOOD_RADIUS = 0.1  # Iterates this near, relative to the typical x, show a variable's influence.
UNBALANCED_SHARE = 0.1  # The share of a variable's gradient terms that they must fail to cancel.


def find_flat_variables(probes: Probes, recent: Sequence[Point], margin: float) -> Array:
    """The variables that no bound holds, and that change the Lagrangian by less than `margin` here and nearby."""
    point, problem = probes.point, probes.problem
    typical_x, slopes = point.typical_x, np.abs(point.g)
    is_flat = (slopes * typical_x <= margin) & ~problem.equal[: problem.n]
    for other in reversed(recent):
        if not np.count_nonzero(is_flat):
            return is_flat.nonzero()[0]
        has_influence = np.abs(other.g) * typical_x > margin
        if norm_inf((other.x - point.x) / typical_x) > NEIGHBOURHOOD_RADIUS:
            has_influence &= is_quadratic_between(point, other)
        is_flat &= ~has_influence
    is_flat &= transposed_product(abs(point.J), np.abs(probes.y)) * typical_x <= margin
    return is_flat.nonzero()[0]


def find_unbalanced_variables(probes: Probes) -> Array:
    """The variables that no bound holds, and whose slope of the violation no other constraint cancels."""
    point, n = probes.point, probes.problem.n
    terms = transposed_product(abs(point.J), np.abs(probes.y))
    is_unbalanced = np.abs(probes.gradient) > UNBALANCED_SHARE * terms
    is_unseen = (terms == 0) & probes.problem.differences.has_real_steps  # a difference may be lost in rounding
    return ((probes.multipliers[:n] == 0) & (is_unbalanced | is_unseen)).nonzero()[0]


def search_outwards(probes: Probes, variables: Array, margin: float) -> Point | None:
    """A better point far along one of the variables. Those whose slope has no sign are tried together first."""
    slopes, n = probes.gradient[variables], probes.problem.n
    has_sign = np.abs(slopes) * probes.point.typical_x[variables] > NOISE_ALLOWANCE * probes.problem.noise
    unseen = variables[~has_sign & probes.problem.differences.has_real_steps]
    searches = [(j, -np.sign(slope)) for j, slope in zip(variables[has_sign], slopes[has_sign], strict=True)]
    if unseen.size == 1 or (unseen.size and _any_has_influence(probes, unseen)):
        searches += [(j, sign) for j in unseen for sign in (1.0, -1.0)]
    for j, sign in searches[: 2 * MAX_SEARCHED_VARIABLES]:
        room = probes.point.upper[j] if sign > 0 else -probes.point.lower[j]
        axis = sign * np.eye(1, n, j)[0]
        if found := _search_along(probes, axis, room / probes.point.typical_x[j], margin):
            return found
    return None


def _any_has_influence(probes: Probes, variables: Array) -> bool:
    point, n = probes.point, probes.problem.n
    direction = np.zeros(n)
    direction[variables] = (1.5 + 0.5 * pseudorandom_vector(n, 0)[variables]) / 2
    direction *= np.where(point.upper[:n] >= -point.lower[:n], 1.0, -1.0) * point.typical_x
    level, last = probes.merit(point), point
    inwards = np.where(direction, -INWARD_SHARES[1] * point.offset, 0.0)
    for move in (inwards, *(distance * direction for distance in OUTWARD_DISTANCES[::3])):
        trial = probes.problem.locate(point.x + move)
        if trial.key == last.key:  # the bounds allow no more
            continue
        if not probes.norm:
            probes.problem.complete(trial)
        if probes.merit(last := trial) != level or np.any(probes.y * (trial.c - point.c)):
            return True
    return False


def _search_along(probes: Probes, axis: Array, room: float, margin: float) -> Point | None:
    point, problem = probes.point, probes.problem
    max_merit = probes.merit(point) + problem.least_significant_decrease(point)
    distances, to_zero = OUTWARD_DISTANCES, -float(axis.dot(point.offset / point.typical_x))
    if to_zero > OUTWARD_DISTANCES[0] / INWARD_SHARES[0]:
        distances = np.insert(distances, 1, to_zero * np.array(INWARD_SHARES))
    for distance in distances if room > 0.01 else ():
        if (trial := _trial(probes, min(distance, room) * axis * point.typical_x)) is None:
            break
        if probes.is_better(trial, margin) or _lowers_lagrangian(probes, trial, margin):
            return trial
        if distance >= room or not probes.merit(trial) <= max_merit:
            break
    return None


def _lowers_lagrangian(probes: Probes, trial: Point, margin: float) -> bool:
    """A variable may act only through the active constraints, and then lets the others lower the objective."""
    point, problem = probes.point, probes.problem
    if probes.norm or not norm_inf(probes.y) or not problem.complete(trial).f < np.inf:
        return False
    if norm_inf(trial.signed_violation[problem.n :][probes.y == 0]) > point.v + MAX_PROBE_VIOLATION:
        return False
    decrease = point.f - trial.f - float(probes.y.dot(trial.c - point.c))
    errors = problem.least_significant_decrease(point) + float(np.abs(probes.y).dot(problem.constraint_errors(point)))
    if not decrease > margin + errors:
        return False
    # Where the multipliers are not unique, other constraints may still block the way.
    follow_up = probes.follow_up(trial, point.typical_norm)
    return point.f - trial.f - inner(point.g, follow_up) > margin + errors and problem.differentiate(trial)


def _trial(probes: Probes, d: Array) -> Point | None:
    """None if a search for a lower objective would violate the linearised constraints."""
    point = probes.point
    if probes.norm:
        return probes.problem.locate(point.x + d)
    if linear_violation(point, point.J.dot(d)) > point.v + MAX_PROBE_VIOLATION:
        return None
    return locate_keeping_feasible(probes.problem, probes.solver, point, d)


def search_towards_start(
    probes: Probes, variables: Array, start: Point, margin: float
) -> tuple[Point | None, list[int]]:
    """A better point on the way back to the start, and failing that the variables that lie on a plateau.

    The objective is level for the first part of such a variable's way back, and then changes.
    """
    point, on_plateau = probes.point, []
    tolerance = margin + probes.problem.least_significant_decrease(point)
    for j in variables[:MAX_SEARCHED_VARIABLES].tolist():
        way = np.where(np.arange(point.x.size) == j, start.x - point.x, 0.0)
        for share in RETURN_SHARES:
            if (trial := _trial(probes, share * way)) is None:
                break
            if probes.is_better(trial, margin):
                return trial, []
            if not probes.merit(trial) <= probes.merit(point) + tolerance:
                if share > RETURN_SHARES[0] and trial.f == trial.f:
                    on_plateau.append(j)
                break
    return None, on_plateau
