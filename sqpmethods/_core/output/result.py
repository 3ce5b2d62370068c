"""Builds every result: the same fields on every exit, in the user's units, order and signs."""

from __future__ import annotations

import textwrap
from math import inf, nan
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..linalg.arrays import Array, norm_inf
from ..method import MethodState
from ..point import Point
from ..problem import Problem
from ..user.constraints import Block

PRINTED_FIELDS = (
    "x", "cost", "fun", "success", "status", "message", "constr_violation", "optimality", "nit", "nfev", "njev",
)  # fmt: skip
MAX_PRINTED_ENTRIES = 24  # Of a longer array, only the two ends are printed.
LINE_WIDTH = 100  # The number of characters at which printed text is wrapped.


STATE_FORMAT = 2  # The version of the format of `result.state` that is written. Its keys must not be renamed.


class Result(OptimizeResult):
    """Prints the solution and the status, and only names its other fields. In all else it is scipy's."""

    def __repr__(self) -> str:
        indent = " " * (max(map(len, PRINTED_FIELDS)) + 2)
        texts = {name: _abbreviated(self[name], indent) for name in PRINTED_FIELDS if name in self}
        others = ", ".join(str(name) for name in self if name not in PRINTED_FIELDS)
        texts["other fields"] = f"\n{indent}".join(textwrap.wrap(others, LINE_WIDTH - len(indent)))
        return "\n".join(f"{name}: ".rjust(len(indent)) + text for name, text in texts.items())

    def __reduce__(self) -> tuple[Any, ...]:
        """It is stored as scipy's own class, so that it opens where this package is missing or older."""
        return OptimizeResult, (), None, None, iter(self.items())


def _abbreviated(value: Any, indent: str) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, LINE_WIDTH, prefix=indent, threshold=MAX_PRINTED_ENTRIES)
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def build_result(problem: Problem, point: Point | None, multipliers: Array | None, **fields: Any) -> OptimizeResult:
    """`multipliers` are in the user's units. What was never evaluated is NaN."""
    user, scales, n = problem.user, problem.scales, problem.n
    if multipliers is None:
        multipliers = np.zeros(n + problem.m)
    x, f, c, violation, gradient, residual = user.x0, nan, None, nan, None, None
    if point is not None:
        x, f, c = point.user_x, point.f / scales.f, point.c / problem.c_factors
        violation = norm_inf(problem.user_violation(point))
        if point.J is not None and f == f:
            gradient = point.g / (scales.f * problem.x_factors)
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
    values, v = [c[block.rows].copy() for block in user.blocks], [y[block.rows].copy() for block in user.blocks]
    if user.has_bounds:
        values.append(x.copy())
        v.append(multipliers[:n].copy())
        # A fixed variable's multiplier needs the derivatives of the objective and of each constraint with a multiplier.
        if any(function is user.objective or y[function.rows].any() for function in problem.differences.functions):
            v[-1][user.equal[:n]] = nan
    objective = user.objective
    return Result(
        x=x.copy(),
        fun=objective.scalar_type(f),
        jac=jac,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        multipliers=0.0 - y if user.all_equal else slsqp_multipliers(user.blocks, v),
        grad=gradient,
        v=v,
        constr=values,
        constr_violation=np.float64(violation if point is None or point.v < np.inf else nan),
        optimality=np.float64(norm_inf(residual)),
        lagrangian_grad=residual,
        niter=fields["nit"],
        execution_time=perf_counter() - user.budget.started,
        **fields,
    )


def slsqp_multipliers(blocks: list[Block], v: list[Array]) -> Array:
    """The multipliers `v`, which are in trust-constr's form, in SLSQP's order and signs.

    Equalities come first, then each constraint's lower and upper sides. The inequalities of a constraint that also
    has equalities come last. Subtracting from zero changes a sign without making a negative zero.
    """
    equalities: list[float] = []
    inequalities: list[float] = []
    of_mixed_constraints: list[float] = []
    for block, own in zip(blocks, v, strict=False):  # `v` may end with the bounds' multipliers
        count, lower_sides, upper_sides = len(equalities), [], []
        for lower, upper, multiplier in zip(block.lower.tolist(), block.upper.tolist(), own.tolist(), strict=True):
            if lower == upper:
                equalities.append(0.0 - multiplier)
                continue
            if lower > -inf:
                lower_sides.append(-multiplier if multiplier < 0 else 0.0)
            if upper < inf:
                upper_sides.append(multiplier if multiplier > 0 else 0.0)
        (of_mixed_constraints if len(equalities) > count else inequalities).extend(lower_sides + upper_sides)
    return np.array(equalities + inequalities + of_mixed_constraints)


def save_state(method: str, problem: Problem, user_x: Array, method_state: MethodState | None) -> dict[str, Any]:
    """The dict from which a run resumes.

    "x" is the last iterate, which after a failure may not be the best point. "sizes" are the constraints' numbers of
    components. What `method_state` adds is in scaled units.
    """
    user, scales = problem.user, problem.scales
    state = {
        "version": STATE_FORMAT,
        "method": method,
        "sizes": [block.lower.size for block in user.blocks],
        "equal": user.equal,
        "x0": user.given_start,
        "x": user_x.copy(),
        "scales": list(scales),
        "central": problem.accuracy.central and problem.accuracy.errors is None,
    }
    return state if method_state is None else state | method_state.save()
