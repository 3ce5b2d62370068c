"""One solve: joins a method, the user's problem and the options, and hands them to the driver."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from importlib import import_module
from math import inf
from traceback import walk_tb
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._differences.jacobian import Differences
from .._driver.loop import run_solver
from .._driver.options import Options
from .._driver.output import messages
from .._driver.output.log import print_summary
from .._driver.state import Method, Run
from .._sqp.parameters import PaperConstants
from .._user.budget import Budget
from .._user.constraints import read_step
from .._user.problem import UserProblem
from .._user.workers import Workers


class Solver:
    """Solves problems with one module of `_methods`, which has `iterate`, `Constants` and `COLUMNS`.

    For a reformulated problem, a subclass replaces the classes that record the run, evaluate and difference.
    """

    run_class: type[Run] = Run
    workers_class: type[Workers] = Workers
    differences_class: type[Differences] = Differences

    def __init__(self, name: str) -> None:
        paper = import_module(f".._methods.{name}", __package__)
        traits = (getattr(paper, trait, False) for trait in ("KEEPS_FEASIBLE", "HANDLES_DEPENDENT_EQUALITIES"))
        self.method = Method(name, paper.iterate, paper.COLUMNS, *traits)
        self.constants_class: type[PaperConstants] = paper.Constants

    def solve(
        self, read_problem: Callable[[Budget], UserProblem], callback: Any, options: Options, constants: PaperConstants
    ) -> OptimizeResult:
        maxfev, maxtime = options.maxfev, options.maxtime
        budget = Budget(inf if maxfev is None else maxfev, inf if maxtime is None else maxtime)
        pool = nullcontext() if options.workers is None else self.workers_class(options.workers)
        with np.errstate(all="ignore"), _ErrorTranslation():
            user = read_problem(budget)
            with pool as workers:
                differences = _differences(self.differences_class, user, options, workers)
                run = self.run_class(self.method, user, differences, options, callback)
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


def _differences(kind: type[Differences], user: UserProblem, options: Options, workers: Workers | None) -> Differences:
    absolute, relative = options.eps, options.finite_diff_rel_step
    return kind(
        user,
        options.diff_scheme,
        None if absolute is None else read_step(absolute, user.n, "eps"),
        None if relative is None else read_step(relative, user.n, "finite_diff_rel_step"),
        workers,
        options.detect_sparsity,
    )
