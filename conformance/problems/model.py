"""A test problem, and its form as the arguments of `scipy.optimize.minimize`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint


@dataclass(frozen=True)
class Model:
    """Minimise f(x) subject to xl <= x <= xu and cl <= c(x) <= cu; `graph` gives (f, c)."""

    name: str
    graph: ca.Function
    x0: np.ndarray
    xl: np.ndarray
    xu: np.ndarray
    cl: np.ndarray
    cu: np.ndarray
    units: np.ndarray | float = 1.0  # x times these is in the units of the unchanged problem

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        x = ca.SX.sym("x", self.x0.size)
        return x, *self.graph(x)

    def made_infeasible(self) -> Model:
        """The problem with x[0] <= 0 and x[0] >= 1 added, as in Burke, Curtis and Wang."""
        x, f, c = self.symbols()
        graph = ca.Function("model", [x], [f, ca.vertcat(c, x[0], x[0])])
        return replace(self, graph=graph, cl=np.append(self.cl, [-np.inf, 1]), cu=np.append(self.cu, [0, np.inf]))

    def made_degenerate(self) -> Model:
        """The same solutions, with a dependent copy of every constraint that has one side or is an equality."""
        x, f, c = self.symbols()
        rows = [i for i in range(self.cl.size) if self.cl[i] == self.cu[i] or np.isinf(self.cl[i] - self.cu[i])]
        level = np.where(np.isfinite(self.cl), self.cl, self.cu)
        copies = [ca.asinh(c[i] - level[i]) for i in rows]
        graph = ca.Function("model", [x], [f, ca.vertcat(c, *copies)])
        cl, cu = self.cl[rows] - level[rows], self.cu[rows] - level[rows]
        return replace(self, graph=graph, cl=np.append(self.cl, cl), cu=np.append(self.cu, cu))

    def with_objective_times(self, factor: float) -> Model:
        x, f, c = self.symbols()
        return replace(self, graph=ca.Function("model", [x], [factor * f, c]))

    def in_other_units(self, seed: int) -> Model:
        """Each variable and each constraint times a factor from 1e-3 to 1e3, and the objective from 1e-6 to 1e6."""
        rng, x = np.random.default_rng(seed), ca.SX.sym("x", self.x0.size)
        units, weights = (10 ** rng.uniform(-3, 3, size) for size in (self.x0.size, self.cl.size))
        f, c = self.graph(ca.DM(units) * x)
        graph = ca.Function("model", [x], [10 ** rng.uniform(-6, 6) * f, ca.DM(weights) * c if weights.size else c])
        start, lower, upper = (values / units for values in (self.x0, self.xl, self.xu))
        return Model(self.name, graph, start, lower, upper, weights * self.cl, weights * self.cu, units)


def compiled(inputs: list[ca.SX], output: ca.SX, sparse: bool = False) -> Callable[..., Any]:
    """A NumPy function for `output` that costs a few microseconds a call."""
    function = ca.Function("f", inputs, [output if sparse else ca.densify(output.T)])
    buffer, evaluate = function.buffer()
    arguments = [np.zeros(symbol.numel()) for symbol in inputs]
    values = np.zeros(function.nnz_out(0))
    for index, argument in enumerate(arguments):
        buffer.set_arg(index, memoryview(argument))
    buffer.set_res(0, memoryview(values))
    shape = output.shape
    starts, rows = map(np.array, output.sparsity().get_ccs())

    def call(*given: Any, _alive: Any = (function, buffer)) -> Any:
        for argument, value in zip(arguments, given, strict=True):
            argument[:] = value
        evaluate()
        if sparse:
            return sp.csc_array((values.copy(), rows, starts), shape=shape).tocsr()
        return values.reshape(shape).copy()

    return call


def scipy_arguments(model: Model, order: int, sparse: bool, calls: Counter[str]) -> dict[str, Any]:
    """Arguments of `minimize` with derivatives up to `order`; `calls` counts the calls of "f" and of "c"."""
    x, f, c = model.symbols()
    value, gradient = compiled([x], f), compiled([x], ca.gradient(f, x))

    def fun(point: np.ndarray) -> float:
        calls["f"] += 1
        return value(point).item()

    def jac(point: np.ndarray) -> np.ndarray:
        return gradient(point).ravel()

    def counted(body: Callable[..., Any]) -> Callable[..., Any]:
        def values(point: np.ndarray) -> np.ndarray:
            calls["c"] += 1
            return body(point).ravel()

        return values

    arguments: dict[str, Any] = {"fun": fun, "x0": model.x0.copy(), "constraints": []}
    if np.isfinite(model.xl).any() or np.isfinite(model.xu).any():
        arguments["bounds"] = Bounds(model.xl, model.xu)
    if order >= 1:
        arguments["jac"] = jac
    if order >= 2:
        arguments["hess"] = compiled([x], ca.hessian(f, x)[0], sparse)

    nonlinear = np.array(ca.which_depends(c, x, 2, True) if c.numel() else [], dtype=bool)
    equality = model.cl == model.cu
    for kind in (equality, ~equality):
        if rows := np.flatnonzero(kind & ~nonlinear).tolist():
            origin = np.zeros_like(model.x0)
            matrix = compiled([x], ca.jacobian(c[rows], x), sparse)(origin)
            offset = compiled([x], c[rows])(origin).ravel()
            arguments["constraints"].append(LinearConstraint(matrix, model.cl[rows] - offset, model.cu[rows] - offset))
        if rows := np.flatnonzero(kind & nonlinear).tolist():
            extra = {}
            if order >= 1:
                extra["jac"] = compiled([x], ca.jacobian(c[rows], x), sparse)
            if order >= 2:
                y = ca.SX.sym("y", len(rows))
                extra["hess"] = compiled([x, y], ca.hessian(ca.dot(y, c[rows]), x)[0], sparse)
            body = counted(compiled([x], c[rows]))
            arguments["constraints"].append(NonlinearConstraint(body, model.cl[rows], model.cu[rows], **extra))
    return arguments
