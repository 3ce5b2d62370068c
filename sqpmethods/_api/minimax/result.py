"""The result of a minimax problem, in the user's variables and constraints."""

from __future__ import annotations

from math import nan

import numpy as np
from scipy.optimize import OptimizeResult

from ..._linalg.arrays import Array, norm_inf, row_excess
from ..._scaled.point import Point
from ..._scaled.problem import Problem
from .epigraph import Epigraph


def without_level(result: OptimizeResult, problem: Problem, point: Point | None, multipliers: Array) -> OptimizeResult:
    """Takes t and the objectives' rows out of the epigraph's result. `multipliers` are in the user's units."""
    model = problem.model
    assert isinstance(model, Epigraph)
    x, count, last = result.x[:-1], model.objectives.size, len(model.blocks) - 1
    objectives = model.objectives.values.get(x.tobytes(), result.constr[last][:count] + result.x[-1]).copy()
    first_row = model.n + model.blocks[last].rows.start
    shares = np.append(np.zeros(first_row), np.maximum(multipliers[first_row:], 0.0))
    shares /= shares.sum() or nan
    gradient = np.full(x.size, nan)
    if point is not None and point.J is not None:
        gradient = problem.user_residual(point, problem.scaled_multipliers(shares))[:-1]
    for parts in (result.constr, result.v):
        parts[last:] = [bounds[:-1] for bounds in parts[last + 1 :]]
    own = slice(model.n, first_row)
    excess = row_excess(np.concatenate([np.zeros(0), *result.constr[:last]]), model.lower[own], model.upper[own])
    result.update(
        x=x,
        fun=model.largest.of(objectives),
        objectives=objectives,
        weights=shares[first_row:].reshape(-1, count).sum(axis=0),
        jac=np.where(np.isnan(result.jac[:-1]), nan, gradient),
        grad=np.where(np.isnan(result.jac[:-1]) & (model.objectives.jac is None), nan, gradient),
        lagrangian_grad=result.lagrangian_grad[:-1],
        optimality=norm_inf(result.lagrangian_grad[:-1]),
        constr_violation=float(np.abs(excess).max(initial=0.0)),
        nfev=model.objectives.nfev,
        njev=model.functions[-1].njev if model.objectives.jac is None else model.objectives.njev,
    )
    return result
