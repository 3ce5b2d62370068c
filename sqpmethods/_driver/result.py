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
    x, f, c, violation, gradient, residual = model.x0, nan, None, nan, None, None
    if point is not None:
        x, f, c = point.user_x, point.f / scales.f, point.c if scales.c is None else point.c / scales.c
        violation = 0.0 if not point.v and not problem.is_widened else norm_inf(problem.true_excess(point))
        if point.J is not None and f == f:
            gradient = point.g / scales.f if scales.x is None else point.g / (scales.f * scales.x)
            residual = problem.user_residual(point, problem.scaled_multipliers(multipliers))
    if c is None:
        c = np.full(problem.m, nan)
    if gradient is None or residual is None:
        gradient, residual = np.full(n, nan), np.full(n, nan)
    jac = gradient.copy()
    if problem.differences.functions and model.has_bounds:  # as in SLSQP: a fixed variable leaves no room to difference
        jac[model.equal[:n]] = nan
        gradient = jac.copy() if model.objective.jac is None else gradient
    y = multipliers[n:]
    values, prices = [c[block.rows].copy() for block in model.blocks], [y[block.rows].copy() for block in model.blocks]
    if model.has_bounds:
        values.append(x.copy())
        prices.append(multipliers[:n].copy())
    objective = model.objective
    return OptimizeResult(
        x=x.copy(),
        fun=f,
        jac=jac,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        multipliers=slsqp_multipliers(model, y),
        grad=gradient,
        v=prices,
        constr=values,
        constr_violation=violation if point is None or point.v < np.inf else nan,
        optimality=norm_inf(residual),
        lagrangian_grad=residual,
        niter=fields["nit"],
        execution_time=perf_counter() - model.budget.started,
        **fields,
    )


def slsqp_multipliers(model: Model, y: Array) -> Array:
    """Equalities first, then each constraint's lower and upper sides; those of a mixed constraint come last."""
    n = model.n
    equal, negated = model.equal[n:], 0.0 - y
    if (count := np.count_nonzero(equal)) == model.m:
        return negated
    below, above = (model.lower[n:] > -np.inf) > equal, (model.upper[n:] < np.inf) > equal
    at_lower = np.maximum(negated, 0.0)
    at_upper, plain = at_lower + y, [negated[equal]]
    mixed: list[Array] = []
    for block in model.blocks:
        rows = block.rows
        if (equalities := count and np.count_nonzero(equal[rows])) < block.lower.size:
            (mixed if equalities else plain).extend((at_lower[rows][below[rows]], at_upper[rows][above[rows]]))
    return np.concatenate(plain + mixed)
