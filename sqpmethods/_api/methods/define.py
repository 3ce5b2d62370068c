"""Turns a module of `_methods` into a function that `scipy.optimize.minimize` accepts as a custom method."""

from __future__ import annotations

from collections.abc import Callable
from inspect import Parameter, Signature, signature
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..._core.options import DECLARED_OPTIONS
from ..._solve import Solver
from ..argument_types import BoundsLike, ConstraintsLike, HessianLike, JacobianLike
from .docstrings import describe_constants, docstring


def define(name: str) -> Callable[..., OptimizeResult]:
    solver = Solver(name)

    def method(
        fun: Callable[..., object],
        x0: ArrayLike,
        args: object = (),
        jac: JacobianLike | None = None,
        hess: HessianLike | None = None,
        hessp: Callable[..., ArrayLike] | None = None,
        bounds: BoundsLike | None = None,
        constraints: ConstraintsLike | None = (),
        callback: Callable[..., object] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        return solver.minimize((fun, x0, args, jac, hess, hessp, bounds, constraints), callback, options)

    method.__name__ = method.__qualname__ = name
    method.__module__ = "sqpmethods"  # where pickle finds it
    method.__doc__ = docstring(name, describe_constants(solver.constants_class))
    method.__signature__ = _with_each_option(signature(method))  # type: ignore[attr-defined]
    return method


def _with_each_option(general: Signature) -> Signature:
    """Spells out `**options` as the shared options, followed by `**constants` for the paper's own."""
    *arguments, _ = general.parameters.values()
    options = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
        for name, field in DECLARED_OPTIONS.items()
    ]
    constants = Parameter("constants", Parameter.VAR_KEYWORD, annotation="float")
    return general.replace(parameters=[*arguments, *options, constants])
