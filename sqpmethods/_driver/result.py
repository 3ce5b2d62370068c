"""Builds every result: the same fields on every exit, in the user's units, order and signs."""

from __future__ import annotations

from math import nan
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Array, norm_inf
from .._problem.model import Model
from .._problem.problem import Point, Problem


def build_result(problem: Problem, point: Point | None, multipliers: Array | None, **fields: Any) -> OptimizeResult:
    """`multipliers` are in the user's units. What was never evaluated is NaN."""
    model, scales, n = problem.model, problem.scales, problem.n
    if multipliers is None:
        multipliers = np.zeros(n + problem.m)
    x, f, c, violation = model.x0, nan, np.full(problem.m, nan), nan
    gradient = residual = None
    if point is not None:
        x, f, c = point.user_x, point.f / scales.f, point.c if scales.c is None else point.c / scales.c
        violation = norm_inf(problem.true_excess(point)) if point.v < np.inf else nan
        if point.J is not None and f == f:
            gradient = point.g / scales.f if scales.x is None else point.g / (scales.f * scales.x)
            scaled = multipliers * scales.f if problem.units is None else multipliers * scales.f / problem.units
            residual = problem.user_residual(point, scaled)
            if model.objective.jac is None and model.has_bounds:  # a fixed variable leaves no room to difference
                gradient[model.xl == model.xu] = nan
    y = multipliers[n:]
    values, prices = [c[block.rows].copy() for block in model.blocks], [y[block.rows].copy() for block in model.blocks]
    if model.has_bounds:
        values.append(x.copy())
        prices.append(multipliers[:n].copy())
    objective = model.objective
    return OptimizeResult(
        x=x.copy(),
        fun=f,
        jac=np.full(n, nan) if gradient is None else gradient,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        multipliers=slsqp_multipliers(model, y),
        grad=np.full(n, nan) if gradient is None else gradient.copy(),
        v=prices,
        constr=values,
        constr_violation=violation,
        optimality=nan if residual is None else norm_inf(residual),
        lagrangian_grad=np.full(n, nan) if residual is None else residual,
        niter=fields["nit"],
        execution_time=perf_counter() - model.budget.started,
        **fields,
    )


def slsqp_multipliers(model: Model, y: Array) -> Array:
    """Equalities first, then each constraint's lower and upper sides; those of a mixed constraint come last."""
    lower, upper = model.lower[model.n :], model.upper[model.n :]
    equal = lower == upper
    if (count := np.count_nonzero(equal)) == model.m:
        return 0.0 - y
    below, above = (lower > -np.inf) > equal, (upper < np.inf) > equal
    at_lower, at_upper = np.maximum(0.0 - y, 0.0), np.maximum(y, 0.0)
    plain, mixed = [0.0 - y[equal]], []
    for block in model.blocks:
        rows = block.rows
        sides = [at_lower[rows][below[rows]], at_upper[rows][above[rows]]]
        if count and np.count_nonzero(equal[rows]):
            mixed += sides
        else:
            plain += sides
    return np.concatenate(plain + mixed)
