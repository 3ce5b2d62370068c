"""One solve: joins a method, the user's problem and the options, and picks the parts that solve it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from importlib import import_module
from math import inf
from traceback import walk_tb
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._core.constants import PaperConstants
from ._core.method import Method
from ._core.options import Options
from ._core.output import messages
from ._core.output.log import print_summary
from ._core.user.budget import Budget
from ._core.user.constraints import read_step
from ._large.user_problem import SparseAwareProblem
from ._parallel.differences import ParallelDifferences
from ._parallel.workers import Workers
from ._safeguards.loop import run_solver
from ._safeguards.run import GuardedRun


class Solver:
    """Solves problems with one of the five methods.

    For a reformulated problem, a subclass replaces the classes that record the run, evaluate and difference.
    """

    run_class: type[GuardedRun] = GuardedRun
    workers_class: type[Workers] = Workers
    differences_class: type[ParallelDifferences] = ParallelDifferences

    def __init__(self, name: str) -> None:
        self.method: type[Method] = import_module(f"._methods.{name}", __package__).DEFAULT
        self.constants_class = self.method.Constants

    def solve(
        self,
        read_problem: Callable[[Budget], SparseAwareProblem],
        callback: Any,
        options: Options,
        constants: PaperConstants,
    ) -> OptimizeResult:
        maxfev, maxtime = options.maxfev, options.maxtime
        budget = Budget(inf if maxfev is None else maxfev, inf if maxtime is None else maxtime)
        pool = nullcontext() if options.workers is None else self.workers_class(options.workers)
        with np.errstate(all="ignore"), _ErrorTranslation():
            user = read_problem(budget)
            with pool as workers:
                differences = _differences(self.differences_class, user, options, workers)
                run = self.run_class(self.method, differences, options, callback)
                result = run_solver(run, constants)
        if options.verbose >= 1:
            print_summary(result)
        return result


class _ErrorTranslation:
    """Restores a user's StopIteration, which Python turns into a RuntimeError as it passes through a generator of ours.

    It also adds advice to a MemoryError, unless that comes from the user's code.
    """

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if kind is RuntimeError and error is not None and isinstance(cause := error.__cause__, StopIteration):
            outermost = cause.__traceback__
            if outermost is not None and outermost.tb_frame.f_globals["__name__"].startswith("sqpmethods."):
                raise cause from cause.__cause__
        if isinstance(error, MemoryError):
            packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in walk_tb(traceback)}
            if packages <= {"sqpmethods", "numpy", "scipy", "qpsolvers"}:
                raise MemoryError(messages.OUT_OF_MEMORY) from error


def _differences(
    kind: type[ParallelDifferences], user: SparseAwareProblem, options: Options, workers: Workers | None
) -> ParallelDifferences:
    absolute, relative = options.eps, options.finite_diff_rel_step
    return kind(
        user,
        options.diff_scheme,
        None if absolute is None else read_step(absolute, user.n, "eps"),
        None if relative is None else read_step(relative, user.n, "finite_diff_rel_step"),
        workers=workers,
        detects=options.detect_sparsity,
    )
