"""The user's functions: called on a private x, checked, counted, and never twice at one point."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from math import inf, nan
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._arrays import EPS, Array, Matrix, compressed
from .._status import Status, Stop

MEMO_BYTES = 1 << 26  # for one function's remembered points
FLOAT = np.dtype(float)
ERRSTATE_IS_IN_CONTEXT = not np.__version__.startswith("1.")


class Budget:
    """The limits on objective calls and on time, which every call of a user's function passes."""

    def __init__(self, maxfev: float = inf, maxtime: float = inf) -> None:
        self.maxfev, self.maxtime = maxfev, maxtime
        self.started = perf_counter()
        self.limited = False  # until `enforce`: the calls that read the problem are not to be cut short
        # The solver silences NumPy's overflow warnings in its own arithmetic. The user's code runs in
        # this copy of the caller's context, where the caller's `np.errstate` still holds.
        self.run: Callable[..., Any] = copy_context().run
        if not ERRSTATE_IS_IN_CONTEXT:
            self.run = partial(_call_with, np.geterr())

    def enforce(self) -> None:
        self.limited = self.maxfev < inf or self.maxtime < inf

    def check(self, nfev: int = 0) -> None:
        """Stops the run if time is up, or if it would come to more than `maxfev` objective calls."""
        if nfev > self.maxfev:
            raise Stop(
                Status.EVALUATION_LIMIT,
                f"Evaluation limit reached: maxfev = {self.maxfev:.0f} allows no further step. "
                "Raise maxfev, or resume with warm_start.",
            )
        if (spent := perf_counter() - self.started) > self.maxtime:
            raise Stop(
                Status.TIME_LIMIT,
                f"Time limit reached: {spent:.3g} s > maxtime = {self.maxtime:.3g} s. "
                "Raise maxtime, or resume with warm_start.",
            )


def _call_with(settings: Any, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    with np.errstate(**settings):
        return function(*args, **keywords)


def _capacity(entry_bytes: int) -> int:
    return max(8, MEMO_BYTES // (entry_bytes + 200))


def _forget_older_half(memo: dict[bytes, Any]) -> None:
    for key in list(memo)[: len(memo) // 2]:
        del memo[key]


class Function:
    """The objective or one nonlinear constraint, in the user's units.

    Without `jac`, its derivative is differenced by `scheme`. `hess` is a callable of x and the
    row weights, the name of a scheme, or None where a quasi-Newton model must stand in.
    """

    size = 1
    rows = slice(0)
    scheme: str | None = None
    relative_step: Array | None = None
    sparsity: Matrix | None = None
    precision = EPS  # of the type that it returns
    _value_shape: tuple[int, ...] | None = None  # both are known once one has been checked
    _derivative_shape: tuple[int, ...] | None = None

    def __init__(
        self, name: str, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, hess: Any, n: int, budget: Budget
    ) -> None:
        self.name = name  # a template: format it with "fun", "jac" or "hess"
        self.fun, self.args, self.jac, self.hess, self.n, self.budget = fun, args, jac, hess, n, budget
        self.values: dict[bytes, Any] = {}  # by the bytes of their point
        self.derivatives: dict[bytes, Matrix] = {}
        self.nfev = self.njev = self.nhev = 0
        self._most_values = _capacity(8 * n)

    def value(self, x: Array, key: bytes) -> Any:
        if key in self.values:
            return self.values[key]
        if self.budget.limited:
            self.reserve(1)
        return self.record(key, self.budget.run(self.fun, x.copy(), *self.args))

    def reserve(self, calls: int) -> None:
        self.budget.check()

    def record(self, key: bytes, returned: Any) -> Any:
        """Counts and remembers what one call returned, here or in a worker."""
        if type(returned) is np.ndarray and returned.dtype is FLOAT and returned.shape == self._value_shape:
            value = returned.copy()
        else:
            value = self._checked(returned)
        self.nfev += 1
        if len(self.values) > self._most_values:
            _forget_older_half(self.values)
        self.values[key] = value
        return value

    def _checked(self, returned: Any) -> Any:
        value = self._floats(returned, "fun").ravel()
        if not self.nfev:
            self._learn(returned, value.size)
        elif value.size != self.size:
            raise ValueError(f"{self.name.format('fun')} returned {value.size} values, but {self.size} at x0")
        return value

    def derivative(self, x: Array, key: bytes) -> Matrix:
        if key in self.derivatives:
            return self.derivatives[key]
        if self.budget.limited:
            self.budget.check()
        return self.record_derivative(key, self.budget.run(self.jac, x.copy(), *self.args))

    def record_derivative(self, key: bytes, returned: Any) -> Matrix:
        if type(returned) is np.ndarray and returned.dtype is FLOAT and returned.shape == self._derivative_shape:
            matrix = returned.copy()
        else:
            matrix = self._shaped(returned)
            self._derivative_shape, self._most_derivatives = matrix.shape, _capacity(8 * self.n + 16 * matrix.size)
        self.njev += 1
        if len(self.derivatives) > self._most_derivatives:
            _forget_older_half(self.derivatives)
        self.derivatives[key] = matrix
        return matrix

    def _shaped(self, returned: Any) -> Matrix:
        shape = (self.size, self.n)
        if type(returned) is not np.ndarray and sp.issparse(returned):
            matrix = compressed(returned.reshape(1, -1) if returned.ndim == 1 else returned)
        else:
            matrix = self._floats(returned, "jac")
            if matrix.shape != shape and matrix.size == self.size * self.n and min(shape) <= 1:
                matrix = matrix.reshape(shape)
        if matrix.shape != shape:
            raise ValueError(f"{self.name.format('jac')} returned shape {matrix.shape}, expected {shape}")
        return matrix

    def hessian(self, x: Array, weights: Array) -> Matrix | LinearOperator:
        """The Hessian of weights @ fun(x), from the user's callable."""
        if self.budget.limited:
            self.budget.check()
        self.nhev += 1
        return self._square(self.budget.run(self.hess, x.copy(), weights.copy()))

    def _square(self, returned: Any) -> Matrix | LinearOperator:
        if isinstance(returned, LinearOperator):
            matrix = returned
        else:
            matrix = compressed(returned) if sp.issparse(returned) else np.atleast_2d(self._floats(returned, "hess"))
        if matrix.shape != (self.n, self.n):
            raise ValueError(f"{self.name.format('hess')} returned shape {matrix.shape}, expected {(self.n, self.n)}")
        return matrix

    def _floats(self, returned: Any, part: str) -> Array:
        """A private copy in floats. A complex value, as from a negative base, counts as undefined."""
        if type(returned) is np.ndarray and returned.dtype is FLOAT:
            return returned.copy()
        if isinstance(returned, float):
            return np.array(returned)
        try:
            if returned is None:
                raise TypeError("it returned None")
            try:
                array = np.asarray(returned)
            except ValueError:  # a list that mixes numbers and arrays
                array = np.hstack([np.ravel(item) for item in returned])
            return np.array(np.where(array.imag, nan, array.real) if array.dtype.kind == "c" else array, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self.name.format(part)} must return numbers: {error}") from None

    def _learn(self, returned: Any, size: int) -> None:
        self.size, self._value_shape, self._most_values = size, (size,), _capacity(8 * (self.n + size))
        dtype = getattr(returned, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
            self.precision = float(np.finfo(dtype).eps)


class Objective(Function):
    """The objective: its value is a float, its derivative a vector, and its calls count against `maxfev`."""

    _last_hessian: tuple[bytes, Any] = (b"", None)

    def reserve(self, calls: int) -> None:
        self.budget.check(self.nfev + calls)

    def record(self, key: bytes, returned: Any) -> float:
        value = float(returned) if isinstance(returned, float) else self._checked(returned)
        self.nfev += 1
        if len(self.values) > self._most_values:
            _forget_older_half(self.values)
        self.values[key] = value
        return value

    def _checked(self, returned: Any) -> float:
        value = self._floats(returned, "fun")
        if value.size != 1:
            raise ValueError(f"fun must return a scalar value, but returned shape {value.shape}")
        if not self.nfev:
            self._learn(returned, 1)
        return value.item()

    def _shaped(self, returned: Any) -> Array:
        is_sparse = type(returned) is not np.ndarray and sp.issparse(returned)
        gradient = self._floats(returned.toarray() if is_sparse else returned, "jac")
        if gradient.size != self.n:
            raise ValueError(f"jac returned shape {gradient.shape}, expected {(self.n,)}")
        return gradient if gradient.ndim == 1 else gradient.ravel()

    def hessian(self, x: Array, weights: Array) -> Matrix | LinearOperator:
        if self.budget.limited:
            self.budget.check()
        key = x.tobytes()
        if self._last_hessian[0] != key:
            self.nhev += 1
            self._last_hessian = key, self._square(self.budget.run(self.hess, x.copy(), *self.args))
        return self._last_hessian[1] if weights.item() == 1 else self._last_hessian[1] * weights.item()


class PairedObjective(Objective):
    """An objective whose gradient is a by-product of its value, as with jac=True."""

    def record(self, key: bytes, returned: Any) -> float:
        if self.jac is True:
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise ValueError("with jac=True, fun must return the pair (value, gradient)")
            returned, gradient = returned
        else:  # scipy's cache, which holds only the point just evaluated
            gradient = self.budget.run(self.jac, np.frombuffer(key).copy(), *self.args)
        self.record_derivative(key, gradient)
        return super().record(key, returned)

    def derivative(self, x: Array, key: bytes) -> Array:
        if key not in self.derivatives:
            self.values.pop(key, None)
            self.value(x, key)
        return self.derivatives[key]
