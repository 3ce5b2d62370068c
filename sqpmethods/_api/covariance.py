"""The covariance of a constrained maximum-likelihood estimate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from .._core.linalg.arrays import Array
from .._core.status import Status
from .._tools.solution.covariance import estimate_covariance
from .argument_types import BoundsLike, ConstraintsLike, HessianLike, JacobianLike


def covariance(
    fun: Callable[..., object],
    result: OptimizeResult,
    args: object = (),
    jac: JacobianLike | None = None,
    hess: HessianLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = (),
) -> Array:
    """The covariance of the estimate ``result.x``, where `fun` is a negative log-likelihood.

    It is ``Z @ inv(Z.T @ H @ Z) @ Z.T``, where H is the Hessian of the Lagrangian and the columns of Z span the steps
    that keep the equalities (Aitchison and Silvey, Ann. Math. Statist. 29, 1958). An active bound or inequality counts
    as one only if its multiplier exceeds three of its own standard errors. Without `hess`, H is measured by finite
    differences, in about ``2 * n`` calls of `jac` or else ``2 * n**2`` calls of `fun`.

    Parameters
    ----------
    fun, args, jac, hess, bounds, constraints
        The problem that was solved, as for `minimize`.
    result : OptimizeResult
        Its solution, by one of this package's methods.

    Returns
    -------
    ndarray, shape (n, n)
        The square roots of its diagonal are the standard errors. Entries are infinite for the variables that the
        likelihood does not determine.

    Raises
    ------
    ValueError
        If `result` is no success, lies on a kink, solves another problem, or has more than 5,000 variables.

    Warns
    -----
    OptimizeWarning
        If a constraint is weakly active, or ``Z.T @ H @ Z`` is singular. It names the constraint or the direction.
        Also if the functions are not smooth enough to be differenced.

    Examples
    --------
    Three probabilities that sum to one, from 20, 30 and 50 observations:

    >>> import numpy as np
    >>> import sqpmethods
    >>> def nll(p):
    ...     return -np.log(p) @ [20, 30, 50]
    >>> problem = {"bounds": [(1e-6, 1)] * 3, "constraints": {"type": "eq", "fun": lambda p: p.sum() - 1}}
    >>> result = sqpmethods.minimize(nll, [0.3, 0.3, 0.4], **problem)
    >>> np.sqrt(sqpmethods.covariance(nll, result, **problem).diagonal()).round(3)
    array([0.04 , 0.046, 0.05 ])
    """
    keywords = {"fun": fun, "args": args, "jac": jac, "hess": hess, "bounds": bounds, "constraints": constraints}
    check_result(result)
    return estimate_covariance(keywords, result)


def check_result(result: Any) -> None:
    """It must be a success, at a point where the functions are smooth."""
    if not isinstance(result, Mapping) or not result.keys() >= {"state", "v", "constr"}:
        raise TypeError("result must be the result of one of sqpmethods' methods")
    if "objectives" in result:
        raise ValueError("result is that of minimax, whose objective is not smooth at its solution")
    if result.get("status") != Status.SUCCESS:
        raise ValueError(f"result must be a success, but its message is: {result.get('message')}")
    if result.get("termination", {}).get("test") == "bundle":
        raise ValueError("result lies on a kink of fun or a constraint, where there is no Hessian")
