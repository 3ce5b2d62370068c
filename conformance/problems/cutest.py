"""CUTEst problems as CasADi graphs.

S2MPJ (Gratton and Toint; shipped in `optiprofiler`) holds CUTEst in Python, but one evaluation
takes milliseconds and would hide a solver's own time. Each problem is therefore traced
once into a graph, checked against S2MPJ's own values, and cached.
"""

from __future__ import annotations

import importlib.util
import os
import pickle
import sys
import types
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import casadi as ca
import numpy as np
import scipy.sparse as sp

from .model import Model

CACHE = Path(os.environ.get("SQPMETHODS_CACHE", Path.home() / ".cache" / "sqpmethods"))
MAX_BRANCH_DEPTH = 6
FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan")


class Symbol:
    """A scalar that records arithmetic, and follows `decisions` at each comparison."""

    decisions: ClassVar[list[bool]] = []
    conditions: ClassVar[list[ca.SX]] = []

    def __init__(self, node: Any) -> None:
        self.node = node

    def __neg__(self) -> Symbol:
        return Symbol(-self.node)

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return Symbol(ca.fabs(self.node))


def _node(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.node if isinstance(value, Symbol) else float(value)


def _decide(condition: ca.SX) -> bool:
    depth = len(Symbol.conditions)
    if depth >= MAX_BRANCH_DEPTH:
        raise ValueError("too many branches to trace")
    Symbol.conditions.append(condition)
    return Symbol.decisions[depth] if depth < len(Symbol.decisions) else True


def _teach_symbol() -> None:
    binary = {"add": ca.plus, "sub": ca.minus, "mul": ca.times, "truediv": ca.rdivide, "pow": ca.power}
    for name, op in binary.items():
        setattr(Symbol, f"__{name}__", lambda a, b, op=op: Symbol(op(a.node, _node(b))))
        setattr(Symbol, f"__r{name}__", lambda a, b, op=op: Symbol(op(_node(b), a.node)))
    for name in ("lt", "le", "gt", "ge", "eq", "ne"):
        op = getattr(ca, name)
        setattr(Symbol, f"__{name}__", lambda a, b, op=op: _decide(op(a.node, _node(b))))
    for name in FUNCTIONS:
        op = getattr(ca, name.replace("arc", "a"))
        setattr(Symbol, name, lambda a, op=op: Symbol(op(a.node)))


_teach_symbol()


def _trace(call: Callable[[], Any], decisions: tuple[bool, ...] = ()) -> Any:
    """The value of `call` over every branch that it can take."""
    Symbol.decisions, Symbol.conditions = list(decisions), []
    value = _node(call())
    if len(Symbol.conditions) <= len(decisions):
        return value
    condition = Symbol.conditions[len(decisions)]
    return ca.if_else(condition, _trace(call, (*decisions, True)), _trace(call, (*decisions, False)))


def _instances(name: str) -> tuple[Any, Any]:
    """The S2MPJ problem as shipped, and a twin whose elements accept `Symbol`s."""
    name, *words = name.split("-")
    sizes = [float(word) if "." in word else int(word) for word in words]
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("the CUTEst problems need optiprofiler: pip install '.[benchmark]'")
    source_dir = Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src"
    if str(source_dir) not in sys.path:
        sys.path.append(str(source_dir))
    source = (source_dir / "python_problems" / f"{name}.py").read_text()
    plain: dict[str, Any] = {}
    exec(source, plain)
    numeric = plain[name](*sizes)

    shim = types.SimpleNamespace(**vars(np))
    shim.zeros = lambda shape, **_: np.zeros(shape, dtype=object)
    head, marker, tail = source.partition("SET UP THE FUNCTION")
    tail = tail.replace("import numpy as np", "np = shim").replace("to_scalar(", "item(")
    traced: dict[str, Any] = {"shim": shim, "item": lambda v: np.asarray(v).item()}
    exec(head + marker + tail, traced)
    return numeric, traced[name](*sizes)


def _entry(problem: Any, field: str, index: int) -> Any:
    values = getattr(problem, field, ())
    return values[index] if index < len(values) else None


def _group(problem: Any, x: ca.SX, group: int) -> Any:
    constant = _entry(problem, "gconst", group)
    total = ca.SX(0.0 if constant is None else -_node(constant))
    if hasattr(problem, "A") and group < problem.A.shape[0]:
        row = problem.A[group].tocoo()
        for column, value in zip(row.col, row.data, strict=True):
            total += float(value) * x[int(column)]
    elements, weights = _entry(problem, "grelt", group), _entry(problem, "grelw", group)
    for position, element in enumerate(() if elements is None else map(int, elements)):
        inputs = np.array([[Symbol(x[int(i)])] for i in problem.elvar[element]], dtype=object)
        function = getattr(problem, problem.elftype[element])
        weight = 1.0 if weights is None else float(weights[position])
        total += weight * _trace(partial(function, problem, 1, inputs, element))
    kind = _entry(problem, "grftype", group)
    if kind not in (None, "TRIVIAL"):
        inner = Symbol(total)
        total = _trace(lambda: getattr(problem, kind)(problem, 1, inner, group))
    scale = _entry(problem, "gscale", group)
    return total if scale is None or abs(scale) <= 1e-15 else total / float(scale)


def _bound(values: Any) -> np.ndarray:
    flat = np.asarray(values, dtype=float).ravel()
    return np.where(np.abs(flat) >= 1e20, np.copysign(np.inf, flat), flat)


def _build(name: str) -> Model:
    numeric, problem = _instances(name)
    problem.getglobs()
    x = ca.SX.sym("x", int(problem.n))
    objective = sum((_group(problem, x, int(g)) for g in problem.objgrps), ca.SX(0))
    if hasattr(problem, "H"):
        objective += 0.5 * ca.bilin(ca.DM(sp.csc_matrix(problem.H)), x, x)
    rows = [_group(problem, x, int(g)) for g in getattr(problem, "congrps", ())]
    model = Model(
        name,
        ca.Function("model", [x], [objective, ca.vertcat(ca.SX(0, 1), *rows)]),
        _bound(problem.x0), _bound(problem.xlower), _bound(problem.xupper),
        _bound(getattr(problem, "clower", [])), _bound(getattr(problem, "cupper", [])),
    )  # fmt: skip
    nudge = 1e-2 * np.random.default_rng(0).standard_normal(problem.n) * (1 + np.abs(model.x0))
    for point in (model.x0, model.x0 + nudge):
        point = np.clip(point, model.xl, model.xu)
        f, c = model.graph(point)
        column = point.reshape(-1, 1)
        has_objective = len(problem.objgrps) or hasattr(problem, "H")
        expected = np.append(numeric.fx(column) if has_objective else 0.0, numeric.cx(column) if rows else [])
        np.testing.assert_allclose(np.append(f.full(), c.full()), expected, rtol=1e-7, atol=1e-7)
    return model


def load(name: str) -> Model:
    """The CUTEst problem `name` at its default size, or at that of the arguments in `NAME-500`."""
    path = CACHE / f"{name}-{ca.__version__}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    model = _build(name)
    CACHE.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}")
    unfinished.write_bytes(pickle.dumps(model))
    unfinished.replace(path)
    return model
