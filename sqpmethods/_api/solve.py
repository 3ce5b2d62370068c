"""Turns a paper's module into a function with scipy's custom-method signature."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from importlib import import_module
from traceback import walk_tb
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._differences.jacobian import Differences
from .._driver.loop import run_solver
from .._driver.options import Options, read_constants
from .._driver.output import messages
from .._driver.output.log import print_summary
from .._driver.state import Method, Run
from .._sqp.parameters import PaperConstants
from .._user.budget import Budget
from .._user.constraints import read_step
from .._user.problem import UserProblem
from .._user.workers import Workers
from .minimax.epigraph import Epigraph, Largest

DOCSTRING = """{summary}

    Pass it as ``method=`` to `scipy.optimize.minimize`, with the keywords from `maxiter` on in ``options``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`, in any form that SLSQP or trust-constr accepts.
    maxiter : int, optional
        The most iterations. By default 3000, or ten for each variable if that is more.
    tol : float, optional
        Sets `ftol` and `gtol`, unless either is given.
    ftol : float, optional
        The absolute accuracy wanted of the objective and the constraints.
    gtol : float, optional
        The absolute accuracy wanted of the Lagrangian's gradient and the constraints.
    xtol : float, optional
        Stop refining once the step is shorter than this.
    feastol : float, optional
        The largest violation that counts as feasible, in the constraints' own units. By default it is 1e-8
        relative to each row's size.
    maxfev : int, optional
        The most calls of `fun`, differences included. Never exceeded.
    maxtime : float, optional
        The most seconds. Exceeded by at most one evaluation or one subproblem.
    disp, iprint, verbose : optional
        ``disp=True`` or ``verbose=1`` prints a summary; ``verbose=2``, or ``iprint=2`` with `disp`, each iteration.
    eps, finite_diff_rel_step : float or array_like, optional
        The absolute, or the relative, step of finite differences. By default it suits the functions' precision.
        A run that can get no further with it moves on to steps of its own.
    diff_scheme : {{'2-point', '3-point', 'cs'}}, optional
        How to difference. '2-point', the default, moves on to central differences when they are needed.
    detect_sparsity : bool, default True
        Whether to find out which variables each differenced function depends on, and so save calls.
    workers : int, map-like callable or concurrent.futures.Executor, optional
        Spreads the finite differences. -1 uses every core.
    scaling : bool, default True
        Whether to rescale variables, objective and constraints of unusual size.
    qp_solver : str, optional
        The name of an installed qpsolvers back end. By default it is chosen by size and structure.
    warm_start : OptimizeResult, optional
        An earlier result, or a callback's ``intermediate_result``, to resume from.
    history : bool, default False
        Whether to keep a row for each iteration in ``result.history``.
    interior_start : bool, default True
        Whether a large sparse problem first takes interior-point steps, from whose end the method finishes.

    Returns
    -------
    OptimizeResult
        With the fields of SLSQP and of trust-constr, and ``nqp``, ``conflict``, ``sparsity``, ``history`` and
        ``state``. ``status`` equals a member of `Status`.

    Other Parameters
    ----------------
{constants}
    """


def define(name: str) -> Callable[..., OptimizeResult]:
    """The public function for a module of `_methods`, which has `iterate`, `Constants`, `SUMMARY` and `COLUMNS`."""
    paper = import_module(f".._methods.{name}", __package__)
    method = Method(name, paper.iterate, paper.COLUMNS, getattr(paper, "KEEPS_FEASIBLE", False))
    defaults = paper.Constants()

    def solve(
        fun: Any,
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        *,
        maxiter: float | None = None,
        tol: float | None = None,
        ftol: float | None = None,
        gtol: float | None = None,
        xtol: float | None = None,
        feastol: float | None = None,
        maxfev: float | None = None,
        maxtime: float | None = None,
        disp: bool = False,
        iprint: int = 1,
        verbose: int = 0,
        eps: Any = None,
        finite_diff_rel_step: Any = None,
        diff_scheme: str | None = None,
        detect_sparsity: bool = True,
        workers: Any = None,
        scaling: bool = True,
        qp_solver: str | None = None,
        warm_start: OptimizeResult | None = None,
        history: bool = False,
        interior_start: bool = True,
        **constants: Any,
    ) -> OptimizeResult:
        options = Options(
            maxiter, tol, ftol, gtol, xtol, feastol, maxfev, maxtime, disp, iprint, verbose, eps,
            finite_diff_rel_step, diff_scheme, detect_sparsity, workers, scaling, qp_solver, warm_start, history,
            interior_start,
        )  # fmt: skip
        chosen = read_constants(paper.Constants, constants) if constants else defaults
        budget = Budget(options.maxfev, options.maxtime)
        with np.errstate(all="ignore"), _Errors():
            kind = Epigraph if type(fun) is Largest else UserProblem
            user = kind(fun, x0, args, jac, hess, hessp, bounds, constraints, budget, method.keeps_feasible)
            with nullcontext() if workers is None else Workers(workers) as pool:
                result = run_solver(Run(method, user, _differences(user, options, pool), options, callback), chosen)
        if options.verbose >= 1:
            print_summary(result)
        return result

    solve.__name__ = solve.__qualname__ = name
    solve.__module__ = "sqpmethods"  # where pickle finds it
    solve.__doc__ = DOCSTRING.format(summary=paper.SUMMARY, constants=_describe(defaults))
    return solve


class _Errors:
    """Python turns a StopIteration that passes through a generator into a RuntimeError. For ours, this undoes that.

    It also adds advice to a MemoryError, unless that comes from the user's code.
    """

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if kind is RuntimeError and error is not None and isinstance(cause := error.__cause__, StopIteration):
            left = cause.__traceback__
            if left is not None and left.tb_frame.f_globals["__name__"].startswith("sqpmethods."):
                raise cause from cause.__cause__
        if isinstance(error, MemoryError):
            packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in walk_tb(traceback)}
            if packages <= {"sqpmethods", "numpy", "scipy", "qpsolvers"}:
                raise MemoryError(messages.OUT_OF_MEMORY) from error


def _differences(user: UserProblem, options: Options, workers: Workers | None) -> Differences:
    absolute, relative = options.eps, options.finite_diff_rel_step
    return Differences(
        user,
        options.diff_scheme,
        None if absolute is None else read_step(absolute, user.n, "eps"),
        None if relative is None else read_step(relative, user.n, "finite_diff_rel_step"),
        workers,
        options.detect_sparsity,
    )


def _describe(constants: PaperConstants) -> str:
    return "\n".join(
        f"    {name} : {type(each.default).__name__}, default {each.default}\n"
        f"        {each.symbol} of {each.where}: {each.meaning}."
        for name, each in constants.declared.items()
    )
