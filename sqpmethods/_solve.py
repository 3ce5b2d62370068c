"""One solve: joins a method, the user's problem and the options, and picks the parts that solve it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from importlib import import_module
from math import inf
from traceback import walk_tb
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._core.constants import PaperConstants
from ._core.differences.jacobian import Differences
from ._core.linalg.arrays import Array
from ._core.method import Method
from ._core.options import Options, read_options
from ._core.output import messages
from ._core.output.log import print_summary
from ._core.published import run_as_published
from ._core.user.budget import Budget
from ._core.user.constraints import read_step
from ._core.user.problem import UserProblem
from ._large.user_problem import SparseAwareProblem
from ._parallel.differences import ParallelDifferences
from ._safeguards.loop import run_solver
from ._safeguards.run import GuardedRun

if TYPE_CHECKING:
    from ._parallel.workers import Workers

Arguments = tuple[Any, Any, Any, Any, Any, Any, Any, Any]  # fun, x0, args, jac, hess, hessp, bounds and constraints
# The options that ask for more than the core has.
SAFEGUARD_OPTIONS = ("scaling", "x_scale", "xtol", "warm_start", "workers", "detect_sparsity", "interior_start")


class Solver:
    """Solves problems with one of the five methods.

    For a reformulated problem, a subclass replaces the classes that record the run, evaluate and difference.
    """

    run_class: type[GuardedRun] = GuardedRun
    differences_class: type[ParallelDifferences] = ParallelDifferences

    def __init__(self, name: str) -> None:
        package = import_module(f"._methods.{name}", __package__)
        self.published: type[Method] = package.PUBLISHED
        self.method: type[Method] = package.DEFAULT
        self.constants_class = self.method.Constants

    def workers(self, given: Any) -> Workers:
        from ._parallel.workers import Workers  # it imports multiprocessing and cloudpickle, which few solves need

        return Workers(given)

    def minimize(self, arguments: Arguments, callback: Any, given: dict[str, Any]) -> OptimizeResult:
        """`given` holds the user's options."""
        keeps_feasible = self.method.keeps_feasible
        if not given.get("as_published"):
            return self.solve(
                lambda budget: SparseAwareProblem(*arguments, budget, keeps_feasible),
                callback,
                *read_options(given, self.constants_class),
            )
        self._refuse_safeguards(given)
        options, constants = read_options(given, self.published.Constants)

        def run(budget: Budget) -> OptimizeResult:
            user = UserProblem(*arguments, budget, keeps_feasible)
            differences = Differences(user, *_read_steps(options, user.n))
            return run_as_published(self.published, differences, options, constants, callback)

        return _within_budget(run, options)

    def _refuse_safeguards(self, given: dict[str, Any]) -> None:
        own_constants = self.constants_class.declared.keys() - self.published.Constants.declared.keys()
        for name, value in given.items():
            if name in own_constants or (name in SAFEGUARD_OPTIONS and value is not None and value is not False):
                raise ValueError(f"{name} cannot be used with as_published, which runs the paper's algorithm alone")

    def solve(
        self,
        read_problem: Callable[[Budget], SparseAwareProblem],
        callback: Any,
        options: Options,
        constants: PaperConstants,
    ) -> OptimizeResult:
        """A run with the departures and the safeguards."""
        if options.as_published:
            raise ValueError("as_published is an option of the five methods, and not of fits or minimax")

        pool = nullcontext() if options.workers is None else self.workers(options.workers)

        def run(budget: Budget) -> OptimizeResult:
            user = read_problem(budget)
            with pool as workers:
                steps = _read_steps(options, user.n)
                differences = self.differences_class(user, *steps, workers=workers, detects=options.detect_sparsity)
                return run_solver(self.run_class(self.method, differences, options, callback), constants)

        return _within_budget(run, options)


def _within_budget(run: Callable[[Budget], OptimizeResult], options: Options) -> OptimizeResult:
    maxfev, maxtime = options.maxfev, options.maxtime
    budget = Budget(inf if maxfev is None else maxfev, inf if maxtime is None else maxtime)  # in the caller's errstate
    with np.errstate(all="ignore"), _ErrorTranslation():
        result = run(budget)
    if options.verbose >= 1:
        print_summary(result)
    return result


def _read_steps(options: Options, n: int) -> tuple[str | None, Array | None, Array | None]:
    """The scheme of finite differences, and their absolute and relative steps."""
    absolute, relative = options.eps, options.finite_diff_rel_step
    return (
        options.diff_scheme,
        None if absolute is None else read_step(absolute, n, "eps"),
        None if relative is None else read_step(relative, n, "finite_diff_rel_step"),
    )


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
