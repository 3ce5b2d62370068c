"""The user's functions: called on a private copy of x, with their results checked, counted and cached.

A user's model may keep state between calls. So a derivative is only asked for at the point last evaluated, and the
objective's before the constraints'. That, and leaving the model at the solution, are the only reasons to call a
function twice at one point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from math import nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..linalg.arrays import EPS, Array, Matrix, compressed, sparsified, with_data
from .budget import Budget

CACHE_BYTES = 2**26  # The memory for one function's cached values. All cached derivatives get a quarter as much.
CACHE_OVERHEAD_BYTES = 200  # The memory that Python's objects take for one cached value.
MIN_COMPRESSED_ENTRIES = 2**20  # A dense Jacobian this large is cached as a sparse one, if it is mostly zeros.
FLOAT = np.dtype(float)


def _capacity(entry_bytes: int, functions: int = 1) -> int:
    """The number of entries that fit in a cache. Functions share their keys, but each has its own overhead."""
    return max(1, CACHE_BYTES // (entry_bytes + CACHE_OVERHEAD_BYTES * functions))


def _forget_older_half(cache: dict[bytes, Any]) -> None:
    for key in list(cache)[: len(cache) // 2]:
        del cache[key]


def _is_mostly_zeros(returned: Any) -> bool:
    is_large = type(returned) is np.ndarray and returned.dtype is FLOAT and returned.size >= MIN_COMPRESSED_ENTRIES
    return is_large and returned.ndim == 2 and 4 * np.count_nonzero(returned) < returned.size


def _is_boolean(returned: Any) -> bool:
    if isinstance(returned, list | tuple):
        return any(map(_is_boolean, returned))
    return isinstance(returned, bool) or (getattr(returned, "dtype", None) == np.bool_ and returned.size > 0)


class Function:
    """The objective or one nonlinear constraint, in the user's units.

    Without `jac`, its derivative is differenced by `scheme`. `hess` is a callable of x and the components' weights,
    the name of a difference scheme, or None where a quasi-Newton approximation takes its place. A point's `key` is
    its bytes.
    """

    size = 1  # the number of its components
    rows = slice(0)  # their positions among all the constraints
    scheme: str | None = None
    relative_step: Array | None = None
    sparsity: Matrix | None = None
    curvature: Any = None  # what differences its sparse Hessian, once that is sought; False if it is not sparse
    precision = EPS  # the machine precision of the type that it returns
    preceded_by: Function | None = None  # for a constraint, the objective, whose call may be what runs the model
    last = b""  # the key of the latest call of `fun`
    last_linearised = b""  # the key of the latest call of `jac`
    _last_jacobian = _last_sparse_hessian = None  # later sparse matrices share the patterns of these
    _value_type: type | None = None  # a returned type that needs neither a check nor a copy
    _value_shape: tuple[int, ...] | None = None  # known once a value has been checked
    _derivative_ndim = 2
    _derivative_shape: tuple[int, ...] | None = None  # known once a dense derivative has been checked

    def __init__(
        self, name: str, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, hess: Any, n: int, budget: Budget
    ) -> None:
        self.name = name  # a template: format it with "fun", "jac" or "hess"
        self.fun, self.args, self.jac, self.hess, self.n, self.budget = fun, args, jac, hess, n, budget
        self.values: dict[bytes, Any] = {}
        self.derivatives: dict[bytes, Matrix] = {}
        self.nfev = self.njev = self.nhev = 0
        self.cache_capacity = _capacity(8 * n)
        budget.functions += 1

    def value(self, x: Array, key: bytes, again: bool = False) -> Any:
        """The value at x: from the cache, unless the function is to be called `again`."""
        if key in self.values and not again:
            return self.values[key]
        budget = self.budget
        if not budget.limited:
            return self.record(key, budget.run(self.fun, x.copy(), *self.args))
        self.reserve(1)
        return self.record(key, budget.timed(self.name, self.fun, x.copy(), *self.args))

    def complex_value(self, x: Array) -> Array:
        """The values at a complex point, for a complex-step derivative. They are not cached."""
        self.reserve(1)
        self.nfev, self.last = self.nfev + 1, b""
        return np.array(self.budget.run(self.fun, x.copy(), *self.args)).ravel()

    def value_after_objective(self, x: Array, key: bytes) -> Any:
        """The value at x, evaluated just after the objective if that must come first."""
        if self.preceded_by is not None and key not in self.values and self.preceded_by.last != key:
            self.preceded_by.value(x, key, again=True)
        return self.value(x, key)

    def visit(self, x: Array, key: bytes) -> None:
        """Leaves the user's model at x."""
        if self.preceded_by is not None and self.preceded_by.last != key:
            self.preceded_by.value(x, key, again=True)
        if self.last != key:
            self.value(x, key, again=True)

    def reserve(self, calls: int) -> None:
        """Stops the run unless the budget allows this many more calls."""
        self.budget.check()

    def record(self, key: bytes, returned: Any) -> Any:
        """Counts and caches what one call returned, here or in a worker."""
        if type(returned) is self._value_type:
            value = returned
        elif type(returned) is np.ndarray and returned.dtype is FLOAT and returned.shape == self._value_shape:
            value = returned.copy()
        elif isinstance(returned, float) and self._value_shape == (1,):
            value = np.array([returned])
        else:
            value = self._checked_value(returned)
        self.nfev += 1
        self.last = key
        if len(self.values) > self.cache_capacity:
            _forget_older_half(self.values)
        self.values.setdefault(key, value)  # the first is kept, so that even a noisy function has one value at a point
        return value

    def forget(self, keys: Iterable[bytes]) -> None:
        """Drops values that cannot be trusted. The state of the user's model is then unknown too."""
        self.last = b""
        for key in keys:
            self.values.pop(key, None)

    def _checked_value(self, returned: Any) -> Any:
        value = self._as_floats(returned, "fun").ravel()
        if not self.nfev:
            if _is_boolean(returned):
                raise TypeError(
                    f"{self.name.format('fun')} returned True or False, which does not say how far the constraint is "
                    "from holding. Return the margin instead: for a <= b, write b - a, with a lower bound of zero."
                )
            self._note_size_and_precision(returned, value.size)
        elif value.size != self.size:
            raise ValueError(f"{self.name.format('fun')} returned {value.size} values, but {self.size} at x0")
        return value

    def derivative(self, x: Array, key: bytes, again: bool = False) -> Matrix:
        if key in self.derivatives and not again:
            return self.derivatives[key]
        self.visit(x, key)
        objective = self.preceded_by
        if objective is not None and objective.last_linearised != key and objective.jac is not None:
            objective.derivative(x, key, again=True)
        self.budget.check()
        return self.record_derivative(key, self.budget.run(self.jac, x.copy(), *self.args))

    def record_derivative(self, key: bytes, returned: Any) -> Matrix:
        if type(returned) is np.ndarray and returned.dtype is FLOAT and returned.shape == self._derivative_shape:
            matrix = np.array(returned, order="C", ndmin=self._derivative_ndim)
        else:
            matrix = self._checked_derivative(returned)
            is_small_and_dense = type(returned) is np.ndarray and returned.size < MIN_COMPRESSED_ENTRIES
            self._derivative_shape = (
                returned.shape if is_small_and_dense and returned.shape in (matrix.shape, (self.n,)) else None
            )
            self._derivative_capacity = _capacity(4 * (8 * self.n + 16 * matrix.size * self.budget.functions))
        self.njev += 1
        self.last_linearised = key
        if len(self.derivatives) > self._derivative_capacity:
            _forget_older_half(self.derivatives)
        self.derivatives[key] = matrix
        return matrix

    def _checked_derivative(self, returned: Any) -> Matrix:
        shape = (self.size, self.n)
        if type(returned) is not np.ndarray and sp.issparse(returned):
            returned = returned.reshape(1, -1) if returned.ndim == 1 else returned
            matrix = self._last_jacobian = compressed(returned, self._last_jacobian)
        elif _is_mostly_zeros(returned):
            matrix = sparsified(returned)
        else:
            matrix = self._as_floats(returned, "jac")
            if matrix.shape != shape and matrix.size == self.size * self.n and min(shape) <= 1:
                matrix = matrix.reshape(shape)
        if matrix.shape != shape:
            raise ValueError(f"{self.name.format('jac')} returned shape {matrix.shape}, expected {shape}")
        return matrix

    def hessian(self, x: Array, weights: Array) -> Matrix | LinearOperator:
        """The Hessian of weights @ fun(x), from the user's callable."""
        self.visit(x, x.tobytes())
        self.budget.check()
        self.nhev += 1
        return self._checked_hessian(self.budget.run(self.hess, x.copy(), weights.copy()), x)

    def _checked_hessian(self, returned: Any, x: Array) -> Matrix | LinearOperator:
        if isinstance(returned, LinearOperator):
            matrix = LinearOperator(returned.shape, partial(self._product, returned, x.copy()), dtype=float)
        elif sp.issparse(returned):
            matrix = self._last_sparse_hessian = compressed(returned, self._last_sparse_hessian)
        else:
            matrix = np.atleast_2d(self._as_floats(returned, "hess"))
        if matrix.shape != (self.n, self.n):
            raise ValueError(f"{self.name.format('hess')} returned shape {matrix.shape}, expected {(self.n, self.n)}")
        return matrix

    def _product(self, hessian: LinearOperator, x: Array, p: Array) -> Array:
        """Each product is a call of the user's code, and the model may have left x since `hessian` was made there."""
        self.visit(x, x.tobytes())
        self.budget.check()
        return self._as_floats(self.budget.run(hessian.matvec, p.flatten()), "hess")

    def _as_floats(self, returned: Any, part: str) -> Array:
        """A private copy in floats. A masked value, or a complex one as from a negative base, counts as undefined."""
        if type(returned) is np.ndarray and returned.dtype is FLOAT:
            return returned.copy()
        if isinstance(returned, float):
            return np.array(returned)
        if isinstance(returned, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(returned), nan, self._as_floats(returned.data, part))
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

    def _note_size_and_precision(self, returned: Any, size: int) -> None:
        self.size, self._value_shape = size, (size,)
        self.cache_capacity = _capacity(8 * (self.n + size), self.budget.functions)
        dtype = getattr(returned, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
            self.precision = float(np.finfo(dtype).eps)


class Objective(Function):
    """The objective: its value is a float, its derivative a vector, and its calls count against `maxfev`."""

    scalar_type: Any = float  # the type of `result.fun`: as in SLSQP, a NumPy scalar if that is what `fun` returns
    _value_type, _derivative_ndim = float, 1
    # For a function of residuals: given x and a trial point, how much the gradient of its Gauss-Newton model at x
    # changes once the residuals are shifted by the error of their linearisation at that point.
    gradient_shift: Callable[[Array, Array], Array] | None = None
    _last_hessian: tuple[bytes, Any] = (b"", None)

    def reserve(self, calls: int) -> None:
        final_calls = 1 if self.nfev else 0  # once the model has left x0, it may have to be returned to the best point
        self.budget.check(self.nfev + calls + final_calls)

    def _checked_value(self, returned: Any) -> float:
        if isinstance(returned, np.generic):
            self.scalar_type = type(returned) if isinstance(returned, np.floating) else np.float64
        if isinstance(returned, float):
            return float(returned)
        value = self._as_floats(returned, "fun")
        if value.size != 1:
            raise ValueError(f"fun must return a scalar value, but returned shape {value.shape}")
        if not self.nfev:
            self._note_size_and_precision(returned, 1)
            self._value_shape = None
        return value.item()

    def _checked_derivative(self, returned: Any) -> Array:
        is_sparse = type(returned) is not np.ndarray and sp.issparse(returned)
        gradient = self._as_floats(returned.toarray() if is_sparse else returned, "jac")
        if gradient.size != self.n:
            raise ValueError(f"jac returned shape {gradient.shape}, expected {(self.n,)}")
        return gradient if gradient.ndim == 1 else gradient.ravel()

    def hessian(self, x: Array, weights: Array) -> Matrix | LinearOperator:
        self.budget.check()
        key = x.tobytes()
        if self._last_hessian[0] != key:
            self.visit(x, key)
            self.nhev += 1
            self._last_hessian = key, self._checked_hessian(self.budget.run(self.hess, x.copy(), *self.args), x)
        hessian, weight = self._last_hessian[1], weights.item()
        if type(hessian) is sp.csr_array:
            return with_data(hessian, weight * hessian.data)
        return hessian if weight == 1 else hessian * weight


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

    def derivative(self, x: Array, key: bytes, again: bool = False) -> Array:
        if again or key not in self.derivatives:
            self.value(x, key, again=True)
        return self.derivatives[key]
