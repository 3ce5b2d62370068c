"""Solves a minimax problem in its epigraph form, after finding a feasible start if the method needs one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from math import nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._core.linalg.arrays import Array
from ..._core.options import STEP_OPTIONS, read_options
from ..._core.output.result import Result
from ..._core.user.budget import Budget
from ..._core.user.constraints import read_step
from ..._core.user.parse import broadcast
from ..._solve import Solver
from .epigraph import Epigraph, InfeasibleStart
from .lifted import LiftedWorkers
from .run import MinimaxRun
from .warm_start import Resumption, read_warm_start


class _MinimaxSolver(Solver):
    run_class = MinimaxRun

    def workers(self, given: Any) -> LiftedWorkers:
        return LiftedWorkers(given)


def solve_minimax(
    method: Callable[..., OptimizeResult], fun: Callable[..., Any], start: Array, args: tuple[Any, ...], jac: Any,
    bounds: Any, constraints: list[Any], absolute: bool, callback: Any, given: dict[str, Any],
) -> OptimizeResult:  # fmt: skip
    """`given` holds the user's options."""
    solver = _MinimaxSolver(method.__name__)
    options, constants = read_options(given, solver.constants_class)
    for name in STEP_OPTIONS:  # t needs an entry too
        if (step := getattr(options, name)) is not None:
            steps = read_step(step, start.size, name)
            setattr(options, name, np.append(steps, steps.min()))
    if options.x_scale is not None:  # a zero leaves t's scale to the run
        options.x_scale = np.append(broadcast(options.x_scale, start.size, "x_scale"), 0.0)
    options.warm_start, resumed = read_warm_start(options.warm_start, start)

    def solve_from(x: Array, resumed: Resumption | None) -> OptimizeResult:
        def read_problem(budget: Budget) -> Epigraph:
            keeps_feasible = solver.method.keeps_feasible
            user = Epigraph(fun, x, args, jac, bounds, constraints, absolute, budget, keeps_feasible, resumed)
            user.given_start[:-1] = start  # by which a warm start recognises this call
            return user

        return solver.solve(read_problem, callback, options, constants)

    first = start if resumed is None else resumed.x
    with suppress(InfeasibleStart):
        return solve_from(first, resumed)
    limits = {"maxiter": options.maxiter, "maxtime": options.maxtime, "feastol": options.feastol}
    feasible = method(lambda x: 0.0, first, jac=np.zeros_like, bounds=bounds, constraints=constraints, **limits)
    if not feasible.success:
        feasible.state["x0"] = start
        return Result(feasible, fun=nan, nfev=0, njev=0, objectives=np.zeros(0), weights=np.zeros(0))
    if options.maxtime is not None:
        options.maxtime = max(0.0, options.maxtime - feasible.execution_time)
    return solve_from(feasible.x, None)
