"""`scipy.optimize.least_squares`, with constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from .._core.linalg.arrays import Array, Matrix, compressed, is_finite
from .._core.options import WorkersLike, read_options
from .._core.user.budget import Budget
from .._core.user.constraints import read_step
from .._core.user.parse import broadcast, read_bounds, read_start
from .._tools.fitting.differences import DEFAULT_STEP
from .._tools.fitting.loss import Loss
from .._tools.fitting.residuals import Cost, FitProblem, ResidualArguments
from .._tools.fitting.run import FitRun, FitSolver
from .._tools.fitting.tolerances import DEFAULT_TOLERANCE, Tolerances
from .argument_types import ConstraintsLike, MethodLike, Scheme
from .minimize import read_method

NO_BOUNDS = (-np.inf, np.inf)
SCIPY_METHODS = ("trf", "dogbox", "lm")  # They are accepted, and mean the default.


def least_squares(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., object] | Scheme = "2-point",
    bounds: Bounds | Iterable[ArrayLike] = NO_BOUNDS,
    method: MethodLike = "squid",
    ftol: float | None = DEFAULT_TOLERANCE,
    xtol: float | None = DEFAULT_TOLERANCE,
    gtol: float | None = DEFAULT_TOLERANCE,
    x_scale: ArrayLike | None = None,
    loss: str | Callable[..., ArrayLike] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: object = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Iterable[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., object] | None = None,
    workers: WorkersLike | None = None,
    *,
    constraints: ConstraintsLike | None = (),
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise half the sum of the squares of ``fun(x)``, subject to bounds and constraints.

    It takes the arguments of `scipy.optimize.least_squares`, in the same order.

    Parameters
    ----------
    fun, x0, jac, loss, f_scale, diff_step, jac_sparsity, verbose, args, kwargs, callback, workers
        As for `scipy.optimize.least_squares`. With many variables, a sparsity pattern that is not given is detected.
    bounds : (lower, upper) or Bounds, optional
        As for `scipy.optimize.least_squares`, except that equal bounds are allowed, and fix a variable.
    method : str or callable, default 'squid'
        One of `METHODS`, or its name. scipy's 'trf', 'dogbox' and 'lm' mean the default.
    ftol, xtol, gtol : float or None, default 1e-8
        One above the default ends the run as it would in scipy, if the decrease that remains agrees. At the default
        the tests of `minimize` decide, which do not depend on the units. A smaller `ftol` refines the answer.
    x_scale : array_like or 'jac', optional
        The variables' scales. With None or 'jac' they are measured.
    tr_solver, tr_options
        Accepted and ignored. They tune scipy's algorithms.
    max_nfev : int, optional
        The most calls of `fun`, not counting those for finite differences, or a last one that returns the model to
        the best point. The option ``maxfev`` counts all calls.
    constraints, options
        As for `minimize`.

    Returns
    -------
    OptimizeResult
        With the fields of `minimize`, and these as in scipy: ``fun``, the residuals; ``cost``; ``jac``, their
        Jacobian; ``grad``, the gradient of the cost; and ``active_mask``. ``status`` is a `Status`, so 0 is success.
        ``nfev`` counts every call of `fun`. ``undetermined`` holds the indices of the parameters that the residuals do
        not determine at the answer, alone or in combination.

    See Also
    --------
    curve_fit, covariance, sensitivity

    Examples
    --------
    The point of the unit circle that is closest to (3, 4):

    >>> import sqpmethods
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    >>> result = sqpmethods.least_squares(lambda x: x - [3, 4], [1, 0], constraints=circle)
    >>> result.x.round(4), round(result.cost, 4)
    (array([0.6, 0.8]), 8.0)
    """
    run, result = solve_fit(
        fun, x0, jac, bounds, method, ftol, xtol, gtol, x_scale, loss, f_scale, diff_step, tr_solver, tr_options,
        jac_sparsity, max_nfev, verbose, args, kwargs, callback, workers, constraints=constraints, options=options,
    )  # fmt: skip
    return run.final_result(result)


def solve_fit(
    fun: Any,
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = None,
    method: Any = None,
    ftol: Any = DEFAULT_TOLERANCE,
    xtol: Any = DEFAULT_TOLERANCE,
    gtol: Any = DEFAULT_TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    diff_step: Any = None,
    tr_solver: Any = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: Any = None,
    verbose: Any = 0,
    args: Any = (),
    kwargs: Any = None,
    callback: Any = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    options: Any = None,
) -> tuple[FitRun, OptimizeResult]:
    """Takes the arguments of `least_squares`. Returns the run, and its result with the cost as `fun`."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, but is {fun!r}")
    if np.iscomplexobj(x0):
        raise ValueError("x0 must be real")
    start, cost_of = read_start(x0), Loss(loss, f_scale)
    box = read_fit_bounds(bounds, start.size)
    check_start(start, box, "x0")
    if max_nfev is not None and not (isinstance(max_nfev, Real) and float(max_nfev) > 0):
        raise ValueError(f"max_nfev must be None or a positive integer, but is {max_nfev!r}")
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, but is {verbose!r}")
    try:
        arguments = tuple(args)
    except TypeError:
        raise TypeError(f"args must be a sequence, but is {args!r}") from None
    if kwargs is not None and not isinstance(kwargs, Mapping):
        raise TypeError(f"kwargs must be a dict, but is {kwargs!r}")
    if kwargs:
        fun, jac = partial(fun, **kwargs), partial(jac, **kwargs) if callable(jac) else jac
    sparsity = None if callable(jac) else _read_sparsity(jac_sparsity)

    tolerances = Tolerances(*map(_read_tolerance, (ftol, xtol, gtol), Tolerances._fields))
    settings = {"verbose": int(verbose), "workers": workers}
    if not (isinstance(x_scale, str) and x_scale == "jac"):
        settings["x_scale"] = x_scale
    if diff_step is not None:
        diff_step = np.abs(broadcast(diff_step, start.size, "diff_step"))
        nonzero = np.where(diff_step == 0, DEFAULT_STEP, diff_step)  # for the constraints, and for estimates of error
        settings["finite_diff_rel_step"] = read_step(nonzero, start.size, "diff_step")
    is_default = method is None or (isinstance(method, str) and method in SCIPY_METHODS)
    solver = FitSolver(read_method("squid" if is_default else method).__name__)

    def read_problem(budget: Budget) -> FitProblem:
        residuals = ResidualArguments(fun, arguments, jac, sparsity, diff_step)
        cost = Cost(residuals, cost_of, float(max_nfev or inf), start.size, budget)
        return FitProblem(cost, start, box, constraints, solver.method.keeps_feasible, tolerances)

    result = solver.solve(
        read_problem, callback, *read_options({**settings, **(options or {})}, solver.constants_class)
    )
    return solver.run, result


def _read_tolerance(value: Any, name: str) -> float:
    """None switches a test off, as zero does."""
    try:
        return float(value or 0.0)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or None, but is {value!r}") from None


def check_start(start: Array, box: Bounds | None, name: str) -> None:
    if not is_finite(start):
        raise ValueError(f"{name} must be finite, but is {start}")
    if box is not None and (outside := np.flatnonzero((start < box.lb) | (start > box.ub))).size:
        j = outside[0]
        raise ValueError(
            f"Initial guess is outside of provided bounds: {name}[{j}] is {start[j]}, not in [{box.lb[j]}, {box.ub[j]}]"
        )


def read_fit_bounds(bounds: Any, n: int) -> Bounds | None:
    """From a `Bounds` or the pair (lower, upper). None if there is no finite bound."""
    if bounds is None or bounds is NO_BOUNDS:
        return None
    if not isinstance(bounds, Bounds):
        try:
            lower, upper = (np.asarray(side, dtype=float) for side in bounds)
        except (TypeError, ValueError):
            raise ValueError(
                "bounds must be a Bounds or the pair (lower, upper), each a number or one for each variable, "
                f"but is {bounds!r}"
            ) from None
        for side in (lower, upper):
            if side.ndim > 1 or side.size not in (1, n):
                raise ValueError(f"bounds has a side of shape {side.shape}, expected a scalar or shape {(n,)}")
        if lower.ndim == upper.ndim == 1 and lower.size != upper.size:
            raise ValueError(f"bounds has sides of different lengths, {lower.size} and {upper.size}")
        bounds = Bounds(lower, upper)
    sides: tuple[Array, Array] = read_bounds(bounds, n)
    return Bounds(*sides) if np.isfinite(sides).any() else None


def _read_sparsity(jac_sparsity: Any) -> Matrix | None:
    if jac_sparsity is None:
        return None
    try:
        pattern = compressed(jac_sparsity if sp.issparse(jac_sparsity) else np.atleast_2d(jac_sparsity))
    except (TypeError, ValueError) as error:
        raise ValueError(f"jac_sparsity must be a 2-D array or a sparse matrix: {error}") from None
    pattern.eliminate_zeros()
    return pattern
