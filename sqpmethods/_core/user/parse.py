"""Reads x0, the bounds and the objective in every form that scipy accepts."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from ..linalg.arrays import Array
from .budget import Budget
from .functions import FLOAT, Objective, PairedObjective

SCHEMES = ("2-point", "3-point", "cs")


def read_start(x0: Any) -> Array:
    try:
        x = np.array(x0, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must hold real numbers: {error}") from None
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must have one dimension and at least one element, but has shape {x.shape}")
    return x


def broadcast(values: Any, size: int, name: str) -> Array:
    """`values`, one number or `size` of them, as `size` floats."""
    array = np.asarray(values)
    if array.dtype is FLOAT and array.shape == (size,):
        return array.copy()
    if array.dtype.kind not in "fiub" and (array.dtype.kind != "O" or any(item is None for item in array.flat)):
        raise TypeError(f"{name} must hold numbers, with np.inf for no bound, but is {values!r}")
    if array.size not in (1, size):
        raise ValueError(f"{name} has shape {array.shape}, expected a scalar or shape {(size,)}")
    result = np.empty(size)
    result[:] = array.ravel()
    return result


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None:
        upper = np.zeros(n) + np.inf
        return -upper, upper
    if isinstance(bounds, Bounds):
        lower, upper = broadcast(bounds.lb, n, "bounds.lb"), broadcast(bounds.ub, n, "bounds.ub")
    else:
        lower, upper = _read_pairs(bounds, n)
    # As in SLSQP, NaN means no bound. Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
    lower, upper = np.fmax(lower, -np.inf) + 0.0, np.fmin(upper, np.inf) + 0.0
    if (j := first_crossed(lower, upper)) is not None:
        raise ValueError(
            "An upper bound is less than the corresponding lower bound. "
            f"bounds[{j}] is ({lower[j]}, {upper[j]}), which no number satisfies."
        )
    return lower, upper


def first_crossed(lower: Array, upper: Array) -> int | None:
    """The index of the first pair of bounds that no number satisfies."""
    widths = upper - lower  # NaN where both are the same infinity, and `argmin` finds a NaN first
    narrowest = int(widths.argmin())
    return None if widths.item(narrowest) >= 0 else int((widths >= 0).argmin())


def _read_pairs(bounds: Any, n: int) -> tuple[Array, Array]:
    try:
        pairs = [tuple(pair) for pair in bounds]
    except TypeError:
        raise TypeError(f"bounds must be a Bounds or a sequence of (min, max) pairs, but is {bounds!r}") from None
    if len(pairs) not in (1, n):
        raise ValueError(f"bounds has {len(pairs)} pairs, expected {n}: one for each element of x0")
    ends = np.empty((2, len(pairs)))
    for j, pair in enumerate(pairs):
        try:
            ends[0, j], ends[1, j] = (end.item() if isinstance(end, np.ndarray) else end for end in pair)
        except (TypeError, ValueError):
            raise ValueError(f"bounds[{j}] must be a (min, max) pair of numbers or None, but is {pair!r}") from None
    return broadcast(ends[0], n, "bounds"), broadcast(ends[1], n, "bounds")


def count_variables(bounds: Any) -> int:
    """The number of variables that `bounds` has an entry for."""
    if bounds is None:
        return 1
    return max(np.size(bounds.lb), np.size(bounds.ub)) if isinstance(bounds, Bounds) else len(bounds)


def read_jac(jac: Any, name: str) -> tuple[Any, str | None]:
    """The callable, or else None and the scheme if one is named."""
    if callable(jac):
        return jac, None
    if jac is None or jac is False or (isinstance(jac, str) and jac in SCHEMES):
        return None, jac or None
    raise ValueError(f"{name} must be a callable or one of {SCHEMES}, but is {jac!r}")


def read_hess(hess: Any, has_jac: bool, name: str) -> Any:
    """The callable or the scheme. None, also for a `HessianUpdateStrategy`, asks for quasi-Newton updates."""
    if hess is None or isinstance(hess, HessianUpdateStrategy):
        return None
    if callable(hess):
        return hess
    if not isinstance(hess, str) or hess not in SCHEMES:
        raise ValueError(f"{name} must be a callable, a HessianUpdateStrategy or one of {SCHEMES}, but is {hess!r}")
    if not has_jac:
        raise ValueError(
            f"{name}={hess!r} would difference a derivative that is itself differenced. "
            "Pass a callable jac, or leave hess out for a quasi-Newton approximation."
        )
    return hess


def read_objective(fun: Any, args: Any, jac: Any, hess: Any, hessp: Any, n: int, budget: Budget) -> Objective:
    if isinstance(fun, Objective):  # a reformulated problem brings its own
        return fun
    if not callable(fun):
        raise TypeError(f"fun must be callable, but is {fun!r}")
    if hess is None and hessp is not None:
        if not callable(hessp):
            raise ValueError(f"hessp must be callable, but is {hessp!r}")
        hess = _operator_of(hessp, n)
    jac, scheme = (True, None) if jac is True else read_jac(jac, "jac")
    hess = read_hess(hess, jac is not None, "hess")
    kind = PairedObjective if jac is True or _is_scipys_pair(fun, jac) else Objective
    objective = kind("{}", fun, args if isinstance(args, tuple) else (args,), jac, hess, n, budget)
    objective.scheme = scheme
    return objective


def _is_scipys_pair(fun: Any, jac: Any) -> bool:
    """scipy turns jac=True into an object of its own that caches one point, and a method of that same object."""
    return getattr(jac, "__self__", None) is fun and type(fun).__module__.startswith("scipy.optimize")


def _operator_of(hessp: Callable[..., Any], n: int) -> Callable[..., LinearOperator]:
    def hess(x: Array, *args: Any) -> LinearOperator:
        def product(p: Array) -> Array:
            result = np.array(hessp(x.copy(), p, *args), dtype=float)
            if result.size != n:
                raise ValueError(f"hessp returned shape {result.shape}, expected {(n,)}")
            return result.ravel()

        return LinearOperator((n, n), matvec=product, dtype=float)

    return hess


def read_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Empty if the function has no signature."""
    keywords: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # where a signature would otherwise evaluate the annotations
        from annotationlib import Format

        keywords["annotation_format"] = Format.FORWARDREF
    try:
        return list(inspect.signature(function, **keywords).parameters.values())
    except (TypeError, ValueError):
        return []
