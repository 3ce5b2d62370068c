"""Sends the solves that other code hands to scipy's SLSQP to one of our methods.

This is the one module that uses a private name of scipy's, and the one that keeps global state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from threading import Lock
from typing import Any

import numpy as np
import scipy
from scipy.optimize import OptimizeResult

from .._core.options import DECLARED_OPTIONS, STEP_OPTIONS, read_options
from .._core.output.warning import warn
from .._core.user.constraints import read_step
from .._parallel.pools import Pool
from .._solve import Solver

SLSQP_FUNCTION = "_minimize_slsqp"  # The private function of scipy's through which every call of SLSQP passes.
SLSQP_MODULES = ("_minimize", "_slsqp_py")  # Where in scipy.optimize `minimize` and `fmin_slsqp` look that function up.
PROBLEM_ARGUMENTS = ("fun", "x0", "args", "jac", "hess", "hessp", "bounds", "constraints", "callback")
# For an option of the block's, the caller's option that must be dropped for it to take effect.
COMPETING_OPTIONS = {"tol": "ftol", "finite_diff_rel_step": "eps"}

_lock = Lock()
_open_blocks: list[Block] = []  # Those of different threads may close in any order.
_scipys_functions: dict[Any, Any] = {}  # For each of `SLSQP_MODULES`, what it held before the first block opened.


class Block:
    """`result` is that of the last redirected solve to have ended, or None. `count` is how many were redirected."""

    def __init__(self, method: Callable[..., OptimizeResult], options: dict[str, Any]) -> None:
        self.result: OptimizeResult | None = None
        self.count = 0
        self._method, self._options = method, options
        self._constants_class = Solver(method.__name__).constants_class
        self._overridden = {*options, *map(COMPETING_OPTIONS.get, options)}

    def _solve(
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
        with _lock:
            self.count += 1
        x0, bounds = np.ravel(x0), bounds if bounds is not None and len(bounds) else None
        options = {**self._usable(given, x0.size), **self._options}
        self.result = result = self._method(
            func, x0, tuple(args), jac, None, None, bounds, constraints, _unwrapped(callback), **options
        )
        return result

    def _usable(self, given: dict[str, Any], n: int) -> dict[str, Any]:
        """The caller's options, without those that SLSQP lets pass and our methods would refuse.

        The user may have no way to change what a package passes, so that must not be an error.
        """
        options = {}
        for name, value in given.items():
            if name in self._overridden or value is None:
                continue
            if name in ("maxiter", "ftol") and isinstance(value, Real) and float(value) < 0:
                value = 0  # SLSQP treats them alike
            try:
                self._check_option(name, value, n)
                options[name] = value
            except (TypeError, ValueError) as error:
                if name not in STEP_OPTIONS:  # to scipy a step of zero asks for the default one, so it is no mistake
                    warn(f"An option given to SLSQP is ignored: {error}")
        return options

    def _check_option(self, name: str, value: Any, n: int) -> None:
        if name in PROBLEM_ARGUMENTS:
            raise TypeError(f"{name} is an argument of minimize, and no option")
        if name in STEP_OPTIONS:
            read_step(value, n, name)
        elif name == "workers":
            Pool(value)
        elif name in {*DECLARED_OPTIONS, *self._constants_class.declared}:
            read_options({name: value}, self._constants_class)


def _unwrapped(callback: Any) -> Any:
    """From 1.17 on, scipy has wrapped the callback to take a result, and marked the wrapper. Before, it takes x."""
    if hasattr(callback, "stop_iteration"):
        return lambda intermediate_result: callback(intermediate_result)
    return callback


@contextmanager
def redirected_to(block: Block) -> Iterator[None]:
    with _lock:
        if not _open_blocks:
            _note_scipys_functions()
        _open_blocks.append(block)
        _connect()
    try:
        yield
    finally:
        with _lock:
            _open_blocks.remove(block)
            _connect()


def _note_scipys_functions() -> None:
    try:
        for name in SLSQP_MODULES:
            module = getattr(scipy.optimize, name)
            _scipys_functions[module] = getattr(module, SLSQP_FUNCTION)
    except AttributeError:
        raise RuntimeError(
            f"instead_of_slsqp cannot reach SLSQP in scipy {scipy.__version__}, which has no {SLSQP_FUNCTION} "
            "where it is expected. Upgrade sqpmethods, or pass method=sqpmethods.squid to scipy.optimize.minimize."
        ) from None


def _connect() -> None:
    """Points SLSQP at the block opened last, or if none is open, at scipy's own function."""
    for module, scipys in _scipys_functions.items():
        setattr(module, SLSQP_FUNCTION, _open_blocks[-1]._solve if _open_blocks else scipys)
