"""The derivatives of a solution by the parameters of its problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._core.linalg.arrays import Array
from .._tools.solution.sensitivity import differentiate_solution
from .covariance import check_result

PROBLEM_KEYWORDS = ("fun", "args", "jac", "hess", "hessp", "bounds", "constraints")
SOLVER_KEYWORDS = ("x0", "method", "tol", "callback", "options")  # They are allowed, so that one dict serves both.


def sensitivity(problem: Callable[[Array], Mapping[str, Any]], p: ArrayLike, result: OptimizeResult) -> OptimizeResult:
    """The derivatives of a solution with respect to the parameters of its problem.

    It takes finite differences in the parameters, and one factorisation. Nothing is solved again.

    Parameters
    ----------
    problem : callable
        ``problem(p)`` returns a dict of the keywords of `minimize`: ``fun``, and any of ``args``, ``jac``, ``hess``,
        ``bounds`` and ``constraints``. The parameters may enter anywhere, even in bounds.
    p : array_like, shape (k,)
        The parameters.
    result : OptimizeResult
        The solution of ``problem(p)``, by one of this package's methods.

    Returns
    -------
    OptimizeResult
        The derivatives of the result's fields, with the parameters along the last axis: ``x`` of shape (n, k), ``fun``
        of shape (k,), and ``v``, a list with an array for each of ``result.v``.

    Raises
    ------
    ValueError
        If `result` is no success, lies on a kink, or solves another problem. Also if the Hessian is full, and there
        are more than 5,000 variables.

    Warns
    -----
    OptimizeWarning
        If the derivatives are one-sided or not unique: a constraint is weakly active, the active ones are dependent,
        or the reduced Hessian is singular. It names the constraint or the direction. Also if the functions are not
        smooth enough to be differenced.

    Examples
    --------
    The point of a disc of radius ``p[0]`` that is closest to (3, 4):

    >>> import sqpmethods
    >>> def problem(p):
    ...     disc = {"type": "ineq", "fun": lambda x: p[0] ** 2 - x @ x}
    ...     return {"fun": lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, "constraints": disc}
    >>> result = sqpmethods.minimize(x0=[0, 0], **problem([1.0]))
    >>> slopes = sqpmethods.sensitivity(problem, [1.0], result)
    >>> slopes.x[:, 0].round(3), slopes.fun.round(3)
    (array([0.6, 0.8]), array([-8.]))
    """
    if not callable(problem):
        raise TypeError(f"problem must be callable, but is {problem!r}")
    parameters = _read_parameters(p)
    check_result(result)

    def checked_problem(at: Array) -> Mapping[str, Any]:
        keywords = problem(at.copy())
        if not isinstance(keywords, Mapping) or "fun" not in keywords:
            raise TypeError(f"problem must return a dict of minimize's keywords with 'fun', but returned {keywords!r}")
        if unknown := keywords.keys() - {*PROBLEM_KEYWORDS, *SOLVER_KEYWORDS}:
            raise TypeError(f"problem returned the key {unknown.pop()!r}, which is not one of {PROBLEM_KEYWORDS}")
        return keywords

    return differentiate_solution(checked_problem, parameters, result)


def _read_parameters(p: Any) -> Array:
    try:
        parameters = np.array(p, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"p must hold real numbers: {error}") from None
    if parameters.ndim != 1 or not parameters.size or not np.isfinite(parameters).all():
        raise ValueError(f"p must be a vector of at least one finite number, but is {p!r}")
    return parameters
