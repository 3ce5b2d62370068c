"""Builds every result: the same fields on every exit, in the user's units, order and signs."""

from __future__ import annotations

import textwrap
from math import inf, nan
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.minimax.epigraph import Epigraph
from ..._api.minimax.result import without_level
from ..._hessian.terms import describe_hessians
from ..._linalg.arrays import Array, norm_inf
from ..._scaled.point import Point
from ..._scaled.problem import ScaledProblem
from ..._user.problem import UserProblem

SHOWN = ("x", "fun", "success", "status", "message", "constr_violation", "optimality", "nit", "nfev", "njev")
MOST_SHOWN = 24  # entries of x; of a longer one, only the ends
WIDTH = 100


class Result(OptimizeResult):
    """Prints the answer and the verdict, and only names its other fields. In all else it is scipy's."""

    def __repr__(self) -> str:
        indent = " " * (max(map(len, SHOWN)) + 2)
        texts = {name: _short(self[name], indent) for name in SHOWN if name in self}
        others = ", ".join(str(name) for name in self if name not in SHOWN)
        texts["other fields"] = f"\n{indent}".join(textwrap.wrap(others, WIDTH - len(indent)))
        return "\n".join(f"{name}: ".rjust(len(indent)) + text for name, text in texts.items())

    def __reduce__(self) -> tuple[Any, ...]:
        """It is stored as scipy's own class, so that it opens where this package is missing or older."""
        return OptimizeResult, (), None, None, iter(self.items())


def _short(value: Any, indent: str) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, WIDTH, prefix=indent, threshold=MOST_SHOWN)
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def build_result(
    problem: ScaledProblem, point: Point | None, multipliers: Array | None, **fields: Any
) -> OptimizeResult:
    """`multipliers` are in the user's units. What was never evaluated is NaN."""
    user, scales, n = problem.user, problem.scales, problem.n
    if multipliers is None:
        multipliers = np.zeros(n + problem.m)
    x, f, c, violation, gradient, residual = user.x0, nan, None, nan, None, None
    if point is not None:
        x, f, c = point.user_x, point.f / scales.f, point.c if scales.c is None else point.c / scales.c
        violation = 0.0 if not point.v and not problem.is_relaxed else norm_inf(problem.user_violation(point))
        if point.J is not None and f == f:
            gradient = point.g / scales.f if scales.x is None else point.g / (scales.f * scales.x)
            residual = problem.user_residual(point, problem.scaled_multipliers(multipliers))
    if c is None:
        c = np.full(problem.m, nan)
    if gradient is None or residual is None:
        gradient, residual = np.full(n, nan), np.full(n, nan)
    jac = gradient.copy()
    if problem.differences.functions and user.has_bounds:  # as in SLSQP: a fixed variable leaves no room to difference
        jac[user.equal[:n]] = nan
        gradient = jac.copy() if user.objective.jac is None else gradient
    y = multipliers[n:]
    values, prices = [c[block.rows].copy() for block in user.blocks], [y[block.rows].copy() for block in user.blocks]
    if user.has_bounds:
        values.append(x.copy())
        prices.append(multipliers[:n].copy())
    objective = user.objective
    result = Result(
        x=x.copy(),
        fun=f,
        jac=jac,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        multipliers=slsqp_multipliers(user, y),
        grad=gradient,
        v=prices,
        constr=values,
        constr_violation=violation if point is None or point.v < np.inf else nan,
        optimality=norm_inf(residual),
        lagrangian_grad=residual,
        sparsity=problem.differences.describe() + describe_hessians(problem.user),
        niter=fields["nit"],
        execution_time=perf_counter() - user.budget.started,
        **fields,
    )
    return without_level(result, problem, point, multipliers) if type(user) is Epigraph else result


def slsqp_multipliers(user: UserProblem, y: Array) -> Array:
    """Equalities first, then each constraint's lower and upper sides; those of a mixed constraint come last."""
    if user.all_equal:
        return 0.0 - y
    equalities: list[float] = []
    plain: list[float] = []
    mixed: list[float] = []
    blocks = user.blocks[:-1] if type(user) is Epigraph else user.blocks
    rows = slice(user.n, user.n + (blocks[-1].rows.stop if blocks else 0))
    lower, upper, prices = user.lower[rows].tolist(), user.upper[rows].tolist(), y[: rows.stop - user.n].tolist()
    for block in blocks:
        count, below, above = len(equalities), [], []
        for i in range(block.rows.start, block.rows.stop):
            if lower[i] == upper[i]:
                equalities.append(0.0 - prices[i])
                continue
            if lower[i] > -inf:
                below.append(-prices[i] if prices[i] < 0 else 0.0)
            if upper[i] < inf:
                above.append(prices[i] if prices[i] > 0 else 0.0)
        (mixed if len(equalities) > count else plain).extend(below + above)
    return np.array(equalities + plain + mixed)
