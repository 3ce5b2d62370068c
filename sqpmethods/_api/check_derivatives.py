"""Checks the derivatives of a problem before it is solved."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.output.warning import warn
from .._core.user.budget import Budget
from .._large.user_problem import SparseAwareProblem
from .._safeguards.diagnostics.derivative_check import wrong_entries
from .argument_types import BoundsLike, ConstraintsLike, HessianLike, JacobianLike


def check_derivatives(
    fun: Callable[..., object],
    x0: ArrayLike,
    args: object = (),
    jac: JacobianLike | None = None,
    hess: HessianLike | None = None,
    hessp: Callable[..., ArrayLike] | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = (),
) -> list[dict[str, Any]]:
    """List the entries of the given derivatives that disagree with finite differences at `x0`.

    No function is called outside the bounds. A mistake that vanishes at `x0` goes unseen, so choose a point
    without zeros or symmetry.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints
        As for `scipy.optimize.minimize`.

    Returns
    -------
    list of dict
        Empty if all is well. Each has ``constraint`` (its index, or ``"objective"``), ``order`` (1 or 2),
        ``row``, ``column``, ``given`` and ``estimated``. A gradient is one row. A constraint's Hessian is
        that of a weighted sum of its components, with weight ``2 + cos(i) / 2`` on component i.
    """
    budget = Budget()
    with np.errstate(all="ignore"):
        user = SparseAwareProblem(fun, x0, args, jac, hess, hessp, bounds, constraints, budget)
        _refuse_unchecked(user)
        return wrong_entries(user, user.x0, (1, 2), np.arange(user.n))


def _refuse_unchecked(user: SparseAwareProblem) -> None:
    """An empty list must mean that all is well, not that nothing could be compared."""
    key = user.x0.tobytes()
    for function in (user.objective, *user.functions):
        if function.jac is None and callable(function.hess):
            hess, jac = function.name.format("hess"), function.name.format("jac")
            warn(f"{hess} cannot be checked without {jac}", RuntimeWarning)
        if function.jac is not None and not np.isfinite(function.value(user.x0, key)).all():
            raise ValueError(f"{function.name.format('fun')} is NaN or infinite at x0, so nothing can be checked there")
