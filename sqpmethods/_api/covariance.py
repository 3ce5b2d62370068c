"""The covariance of a constrained maximum-likelihood estimate."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._core.linalg.arrays import Array
from .._tools.solution.active_set import with_unbounded_variances
from .._tools.solution.analysis import Analysis, read_problem, read_result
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
        If `result` is no success, or solves another problem.

    Warns
    -----
    OptimizeWarning
        If a constraint is weakly active, or ``Z.T @ H @ Z`` is singular. It names the constraint or the direction.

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
    x = read_result(result)
    user = read_problem(x, keywords)
    with np.errstate(all="ignore"):
        analysis = Analysis(user, result)
        reduced = analysis.reduced_information()
        user.leave_at(x, x.tobytes())
    analysis.active_set.warn_if_weakly_active("covariance", stacklevel=3)
    if reduced.is_positive.all():
        return reduced.inverse()
    flat = reduced.directions[:, ~reduced.is_positive]
    message = f"The covariance is unbounded, since {analysis.describe_singularity(flat[:, 0])}."
    warnings.warn(message, OptimizeWarning, stacklevel=2)
    return with_unbounded_variances(reduced.inverse(), flat, analysis.active_set.scales)
