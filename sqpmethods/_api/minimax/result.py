"""The result of a minimax problem, in the user's variables and constraints."""

from __future__ import annotations

from math import nan

import numpy as np
from scipy.optimize import OptimizeResult

from ..._linalg.arrays import Array, bound_violation, norm_inf
from ..._scaled.point import Point
from ..._scaled.problem import ScaledProblem
from .epigraph import Epigraph


def without_level(
    result: OptimizeResult, problem: ScaledProblem, point: Point | None, multipliers: Array
) -> OptimizeResult:
    """Takes t and the objectives' rows out of the epigraph's result. `multipliers` are in the user's units."""
    user = problem.user
    assert isinstance(user, Epigraph)
    x, count, last = result.x[:-1], user.objectives.size, len(user.blocks) - 1
    objectives = user.objectives.values.get(x.tobytes(), result.constr[last][:count] + result.x[-1]).copy()
    first_row = user.n + user.blocks[last].rows.start
    shares = np.append(np.zeros(first_row), np.maximum(multipliers[first_row:], 0.0))
    shares /= shares.sum() or nan
    gradient = np.full(x.size, nan)
    if point is not None and point.J is not None:
        gradient = problem.user_residual(point, problem.scaled_multipliers(shares))[:-1]
    for parts in (result.constr, result.v):
        parts[last:] = [bounds[:-1] for bounds in parts[last + 1 :]]
    own = slice(user.n, first_row)
    excess = bound_violation(np.concatenate([np.zeros(0), *result.constr[:last]]), user.lower[own], user.upper[own])
    result.update(
        x=x,
        fun=user.largest.of(objectives),
        objectives=objectives,
        weights=shares[first_row:].reshape(-1, count).sum(axis=0),
        jac=np.where(np.isnan(result.jac[:-1]), nan, gradient),
        grad=np.where(np.isnan(result.jac[:-1]) & (user.objectives.jac is None), nan, gradient),
        lagrangian_grad=result.lagrangian_grad[:-1],
        optimality=norm_inf(result.lagrangian_grad[:-1]),
        constr_violation=float(np.abs(excess).max(initial=0.0)),
        nfev=user.objectives.nfev,
        njev=user.functions[-1].njev if user.objectives.jac is None else user.objectives.njev,
    )
    return result
