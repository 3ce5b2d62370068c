"""Sends the solves that other code hands to scipy's SLSQP to one of our methods.

This is the one module that uses a private name of scipy's, and the one that keeps global state.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Real
from threading import Lock
from typing import Any

import numpy as np
import scipy
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._core.options import DECLARED_OPTIONS, STEP_OPTIONS, read_options
from .._core.user.constraints import read_step
from .._parallel.pools import Pool
from .._solve import Solver
from .argument_types import MethodLike
from .minimize import read_method

SLSQP_FUNCTION = "_minimize_slsqp"  # The private function of scipy's through which every call of SLSQP passes.
SLSQP_MODULES = ("_minimize", "_slsqp_py")  # Where in scipy.optimize `minimize` and `fmin_slsqp` look that function up.
PROBLEM_ARGUMENTS = ("fun", "x0", "args", "jac", "hess", "hessp", "bounds", "constraints", "callback")
# For an option of the block's, the caller's option that must be dropped for it to take effect.
COMPETING_OPTIONS = {"tol": "ftol", "finite_diff_rel_step": "eps"}


@contextmanager
def instead_of_slsqp(method: MethodLike = "squid", **options: Any) -> Iterator[None]:
    """Inside this ``with`` block, run every solve that would reach scipy's SLSQP on `method`.

    That covers ``minimize(method='SLSQP')``, its default for constraints, `fmin_slsqp` and `shgo`, however they were
    imported, in every thread of this process. Of several open blocks, the one opened last applies.

    Parameters
    ----------
    method : str or callable, default 'squid'
        One of `METHODS`, or its name.
    **options
        Options of that method. They override those that the caller gives to SLSQP.

    Warns
    -----
    RuntimeWarning
        At the end of a block that redirected nothing.

    Examples
    --------
    >>> import sqpmethods
    >>> from scipy.optimize import minimize, rosen
    >>> with sqpmethods.instead_of_slsqp("steering"):
    ...     result = minimize(rosen, [0, 0], method="SLSQP")
    >>> result.success, result.phases["steering"] > 0
    (True, True)
    """
    if misplaced := [name for name in options if name in PROBLEM_ARGUMENTS]:
        raise TypeError(f"{misplaced[0]} is no option: it belongs to each solve, and comes from the caller")
    method = read_method(method)
    block = _Block(method, Solver(method.__name__), options)
    _SWITCH.open(block)
    try:
        yield
    finally:
        _SWITCH.close(block)
    if not block.was_used:
        warnings.warn(
            "instead_of_slsqp redirected nothing: no solve in this process reached scipy's SLSQP while it was open. "
            "Unless the solves ran in child processes, check that the calling package is set to use SLSQP.",
            RuntimeWarning,
            stacklevel=3,
        )


@dataclass(eq=False)
class _Block:
    method: Callable[..., OptimizeResult]
    solver: Solver
    options: dict[str, Any]
    was_used: bool = False

    def solve(
        self,
        func: Callable[..., Any],
        x0: Any,
        args: Any = (),
        jac: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Any = None,
        **given: Any,
    ) -> OptimizeResult:
        """Takes SLSQP's arguments. `fmin_slsqp` passes x0 in any shape, a list as args, and () for no bounds."""
        self.was_used = True
        dropped = [theirs for ours, theirs in COMPETING_OPTIONS.items() if ours in self.options]
        ignored = [*dropped, *self.options]
        options = _usable(
            {name: value for name, value in given.items() if name not in ignored}, self.solver, np.size(x0)
        )
        options |= self.options
        bounds = bounds if bounds is not None and len(bounds) else None
        return self.method(
            func, np.ravel(x0), tuple(args), jac, None, None, bounds, constraints, _unwrapped(callback), **options
        )


def _usable(given: dict[str, Any], solver: Solver, n: int) -> dict[str, Any]:
    """The caller's options, without those that SLSQP lets pass and our methods would refuse.

    The user may have no way to change what a package passes, so that must not be an error.
    """
    options = {}
    for name, value in given.items():
        if name in ("maxiter", "ftol") and isinstance(value, Real) and float(value) < 0:
            value = 0  # SLSQP treats them alike
        try:
            _check_option(name, value, solver, n)
        except (TypeError, ValueError) as error:
            if name not in STEP_OPTIONS:  # to scipy a step of zero asks for the default one, so it is no mistake
                warnings.warn(f"An option given to SLSQP is ignored: {error}", OptimizeWarning, stacklevel=4)
        else:
            options[name] = value
    return options


def _check_option(name: str, value: Any, solver: Solver, n: int) -> None:
    if name in PROBLEM_ARGUMENTS:
        raise TypeError(f"{name} is an argument of minimize, and no option")
    if name in STEP_OPTIONS and value is not None:
        read_step(value, n, name)
    elif name == "workers" and value is not None:
        Pool(value)
    elif name in DECLARED_OPTIONS or name in solver.constants_class.declared:
        read_options({name: value}, solver.constants_class)


def _unwrapped(callback: Any) -> Any:
    """From 1.17 on, scipy has wrapped the callback to take a result, and marked the wrapper. Before, it takes x."""
    if not hasattr(callback, "stop_iteration"):
        return callback
    return lambda intermediate_result: callback(intermediate_result)


class _Switch:
    """Points scipy's SLSQP function at the block opened last. Those of different threads may close in any order."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.blocks: list[_Block] = []
        self.restore = ExitStack()

    def open(self, block: _Block) -> None:
        with self.lock:
            modules = _slsqp_modules()
            if not self.blocks:
                for module in modules:
                    self.restore.callback(setattr, module, SLSQP_FUNCTION, getattr(module, SLSQP_FUNCTION))
            self.blocks.append(block)
            self._connect()

    def close(self, block: _Block) -> None:
        with self.lock:
            self.blocks.remove(block)
            if self.blocks:
                self._connect()
            else:
                self.restore.close()

    def _connect(self) -> None:
        for module in _slsqp_modules():
            setattr(module, SLSQP_FUNCTION, self.blocks[-1].solve)


def _slsqp_modules() -> list[Any]:
    modules = [getattr(scipy.optimize, name, None) for name in SLSQP_MODULES]
    if not all(hasattr(module, SLSQP_FUNCTION) for module in modules):
        raise RuntimeError(
            f"instead_of_slsqp cannot reach SLSQP in scipy {scipy.__version__}, which has no {SLSQP_FUNCTION} "
            "where it is expected. Upgrade sqpmethods, or pass method=sqpmethods.squid to scipy.optimize.minimize."
        )
    return modules


_SWITCH = _Switch()
