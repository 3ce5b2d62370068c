"""Reads constraints in every form that scipy accepts, each as a block lower <= c(x) <= upper."""

from __future__ import annotations

from math import isnan
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..linalg.arrays import Array, Matrix, compressed, norm_1
from ..output.warning import warn
from .budget import Budget
from .functions import Function
from .parse import broadcast, read_hess, read_jac

# What counts as one constraint. differential_evolution may pass a Bounds as one.
CONSTRAINT_TYPES = (dict, LinearConstraint, NonlinearConstraint, Bounds)


class Block:
    """One of the user's constraints, which may have many components.

    `body` is the matrix of a linear one, or its function. `rows` are its components' positions among all constraints.
    """

    __slots__ = ("body", "keep_feasible", "lower", "rows", "upper")

    def __init__(
        self, body: Matrix | Function, first: int, lower: Array, upper: Array, keep_feasible: Array | None
    ) -> None:
        self.body, self.lower, self.upper = body, lower, upper
        self.keep_feasible = keep_feasible  # a mask of the inequalities marked keep_feasible, if there are any
        self.rows = slice(first, first + lower.size)


def list_constraints(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, CONSTRAINT_TYPES):
        return [constraints]
    try:
        return list(constraints)
    except TypeError:
        raise TypeError(f"constraints must be a constraint or a sequence of them, but is {constraints!r}") from None


def has_keep_feasible(item: Any) -> bool:
    """Whether a constraint has an inequality outside which the objective may not be called."""
    keep = getattr(item, "keep_feasible", False)
    return keep is not False and bool(np.count_nonzero(keep)) and not np.array_equal(item.lb, item.ub)


def read_constraints(given: list[Any], x0: Array, budget: Budget, objective: Function | None) -> list[Block]:
    """One block for each constraint, in the user's order.

    Each function is called at x0 to find its size, after `objective` if that is given.
    """
    bodies = [_read_body(item, f"constraints[{i}]", x0.size, budget) for i, item in enumerate(given)]
    blocks: list[Block] = []
    key, first = x0.tobytes(), 0
    for i, (item, body) in enumerate(zip(given, bodies, strict=True)):
        if isinstance(body, Function):
            body.preceded_by = objective
            body.visit(x0, key)
        size = body.size if isinstance(body, Function) else body.shape[0]
        block = Block(body, first, *_read_constraint_bounds(item, size, f"constraints[{i}]"))
        if isinstance(body, Function):
            body.rows = block.rows
            if body.sparsity is not None and body.sparsity.shape != (size, x0.size):
                raise ValueError(
                    f"constraints[{i}].finite_diff_jac_sparsity has shape {body.sparsity.shape}, "
                    f"expected {(size, x0.size)}"
                )
        blocks.append(block)
        first += size
    return blocks


def _read_body(item: Any, name: str, n: int, budget: Budget) -> Matrix | Function:
    if isinstance(item, NonlinearConstraint):
        return _read_nonlinear(item, name, n, budget)
    if isinstance(item, LinearConstraint):
        matrix = compressed(item.A) if sp.issparse(item.A) else np.array(item.A, dtype=float, order="C", ndmin=2)
        if matrix.ndim != 2 or matrix.shape[1] != n:
            raise ValueError(f"{name}.A has shape {matrix.shape}, expected {n} columns: one for each element of x0")
        return matrix
    if isinstance(item, dict):
        return _read_dict(item, name, n, budget)
    if isinstance(item, Bounds):
        return sp.eye_array(n, format="csr")
    raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, but is {item!r}")


def _read_dict(item: dict[str, Any], name: str, n: int, budget: Budget) -> Function:
    if "type" not in item:
        raise KeyError(f"{name} has no 'type'; give 'eq' or 'ineq'")
    if not isinstance(item["type"], str):
        raise TypeError(f"{name}['type'] must be the string 'eq' or 'ineq', but is {item['type']!r}")
    if item["type"].lower() not in ("eq", "ineq"):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', but is {item['type']!r}")
    if "fun" not in item:
        raise ValueError(f"{name} has no 'fun'")
    if not callable(item["fun"]):
        raise TypeError(f"{name}['fun'] must be callable, but is {item['fun']!r}")
    try:
        args = tuple(item.get("args", ()))
    except TypeError:
        raise TypeError(f"{name}['args'] must be a sequence, but is {item['args']!r}") from None
    jac, scheme = read_jac(item.get("jac"), f"{name}['jac']")
    function = Function(name + "['{}']", item["fun"], args, jac, None, n, budget)
    function.scheme = scheme
    return function


def _read_nonlinear(item: NonlinearConstraint, name: str, n: int, budget: Budget) -> Function:
    if not callable(item.fun):
        raise TypeError(f"{name}.fun must be callable, but is {item.fun!r}")
    jac, scheme = read_jac(item.jac, f"{name}.jac")
    hess = read_hess(item.hess, jac is not None, f"{name}.hess")
    function = Function(name + ".{}", item.fun, (), jac, hess, n, budget)
    function.scheme = None if scheme == "2-point" else scheme  # the class's default, so no choice of the user's
    if item.finite_diff_rel_step is not None:
        function.relative_step = read_step(item.finite_diff_rel_step, n, f"{name}.finite_diff_rel_step")
    if (sparsity := item.finite_diff_jac_sparsity) is not None:
        function.sparsity = compressed(sparsity if sp.issparse(sparsity) else np.atleast_2d(sparsity))
        function.sparsity.eliminate_zeros()
    return function


def read_step(step: Any, n: int, name: str) -> Array:
    steps = np.abs(broadcast(step, n, name))
    if not np.all((steps > 0) & (steps < np.inf)):
        raise ValueError(f"{name} must be finite and not zero, but is {step!r}")
    return steps


def _read_constraint_bounds(item: Any, size: int, name: str) -> tuple[Array, Array, Array | None]:
    if isinstance(item, dict):
        return np.zeros(size), np.zeros(size) if item["type"].lower() == "eq" else np.full(size, np.inf), None
    lower, upper = broadcast(item.lb, size, f"{name}.lb"), broadcast(item.ub, size, f"{name}.ub")
    if size and isnan(norm_1(lower) + norm_1(upper)):
        warn(f"{name} has a bound that is NaN, which counts as no bound")
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
    if not has_keep_feasible(item):
        return lower, upper, None
    return lower, upper, (broadcast(item.keep_feasible, size, f"{name}.keep_feasible") != 0) & (lower < upper)
