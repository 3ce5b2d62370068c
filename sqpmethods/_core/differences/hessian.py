"""Dense Hessians by finite differences of given first derivatives."""

from __future__ import annotations

from math import nan

import numpy as np

from ..linalg.arrays import EPS, Array
from ..user.functions import Function
from ..user.problem import UserProblem
from .formulas import partials_along_axes


def differenced_hessian(user: UserProblem, function: Function, x: Array, typical_x: Array, weights: Array) -> Array:
    """The Hessian of weights @ fun(x), from differences of the function's `jac`."""

    def gradient(at: Array) -> Array:
        key = at.tobytes()
        if function is not user.objective:
            return weights @ function.derivative(at, key)
        allowed = user.keep_feasible is None or user.may_call_objective(user.constraints(at, key))
        return weights * function.derivative(at, key) if allowed else np.full(user.n, nan)

    central, movable = function.hess == "3-point", (user.xl < user.xu).nonzero()[0]
    steps = EPS ** (1 / 3 if central else 1 / 2) * typical_x
    hessian = np.zeros((user.n, user.n))
    hessian[movable] = partials_along_axes(
        user,
        lambda points: np.array([gradient(at) for at in points]).reshape(-1, user.n),
        gradient(x), x, movable, steps, central,
    )  # fmt: skip
    function.nhev += 1
    hessian = np.where(np.isfinite(hessian), hessian, np.nan_to_num(hessian.T, posinf=0.0, neginf=0.0))
    return 0.5 * (hessian + hessian.T)
