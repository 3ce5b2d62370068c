"""A fit as a minimisation problem, whose objective is the cost of a vector of residuals."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtpqrt
from scipy.sparse.linalg import LinearOperator

from ..._core.linalg.arrays import Array, Matrix, dense, is_finite, scaled, sparsified, transposed_product
from ..._core.status import Status, Stop
from ..._core.user.budget import Budget
from ..._core.user.functions import CACHE_BYTES, Function, Objective
from ..._core.user.parse import read_jac
from ..._large.user_problem import SparseAwareProblem
from .factored_qp import is_fit_to_square
from .loss import Loss
from .tolerances import Tolerances

JACOBIAN_BLOCK_ENTRIES = 2**20  # A large Jacobian is factored, or formed from an operator, this many entries at a time.
QR_PANEL_COLUMNS = 16  # The block size of LAPACK's QR factorisation.
MAX_STORED_LINEARISATIONS = 50  # Besides the limit on their memory. Only those of recent points are asked for again.
MAX_OUTER_PRODUCT_ENTRIES = 10**6  # A row of a sparse Jacobian that would add more to JᵀJ is kept as a rank-one term.
MAX_RANK_ONE_ROWS = 50  # The most rows that are kept so.


class Linearisation:
    """The residuals and their Jacobian at one point. With a robust loss, `jacobian` has its rows weighted."""

    def __init__(self, residuals: Array, jacobian: Matrix, loss: Loss, previous: Array | None = None) -> None:
        self.residuals, self.unweighted_jacobian, self._loss = residuals, jacobian, loss
        self.cost_derivatives, self._weights = loss.derivatives(residuals, previous)
        self.gradient = transposed_product(jacobian, self.cost_derivatives)

    @property
    def jacobian(self) -> Matrix:
        """The J for which JᵀJ is the Gauss-Newton matrix."""
        J = self.unweighted_jacobian
        return J if self._weights is None else scaled(J, self._weights, None)

    def settled(self) -> Linearisation:
        """With the weights of scipy's `result.jac`, which do not depend on the last step."""
        if self._weights is None:
            return self
        return Linearisation(self.residuals, self.unweighted_jacobian, self._loss, self.residuals)

    def error(self, d: Array, residuals_after: Array) -> Array:
        """By how much the residuals after a step d differ from their linearisation, weighted as `jacobian` is."""
        error = residuals_after - self.residuals - self.unweighted_jacobian @ d
        return error if self._weights is None else self._weights * error

    def gradient_shift(self, d: Array, residuals_after: Array) -> Array:
        """The change in the model's gradient from shifting the residuals by that error."""
        error = self.error(d, residuals_after)
        return transposed_product(self.unweighted_jacobian, error if self._weights is None else self._weights * error)

    @cached_property
    def factor(self) -> Array:
        """An upper triangular R with RᵀR = JᵀJ, by the QR factorisation of J.

        For a sparse J, Cholesky's factorisation of JᵀJ is far cheaper, and serves where it is accurate.
        """
        J = self.jacobian
        m, n = J.shape
        if type(J) is not np.ndarray:
            R, has_failed = dpotrf(dense(J.T @ J))
            if not has_failed and is_fit_to_square(R / self.column_norms):
                return R
        R, block_rows = np.zeros((n, n)), max(n, JACOBIAN_BLOCK_ENTRIES // n)
        for first in range(0, m, block_rows):
            R = with_rows(R, dense(J[first : first + block_rows]))
        return R

    @cached_property
    def column_norms(self) -> Array:
        J = self.jacobian
        if type(J) is np.ndarray:
            return np.hypot.reduce(self.factor, initial=0.0)
        return np.sqrt(np.bincount(J.indices, J.data**2, J.shape[1]))

    @cached_property
    def coverage(self) -> Array | float:
        """The fraction of the residuals that each variable enters."""
        J = self.unweighted_jacobian
        return 1.0 if type(J) is np.ndarray else np.maximum(np.bincount(J.indices, None, J.shape[1]), 1) / J.shape[0]

    @cached_property
    def sparse_terms(self) -> tuple[Matrix, Array]:
        return split_normal_matrix(sparsified(self.jacobian))


def split_normal_matrix(J: Matrix) -> tuple[Matrix, Array]:
    """(S, V) with JᵀJ = S + VᵀV, where V holds the few rows that would make a sparse S dense."""
    is_dense = np.diff(J.indptr).astype(float) ** 2 > MAX_OUTER_PRODUCT_ENTRIES
    if not 0 < np.count_nonzero(is_dense) <= MAX_RANK_ONE_ROWS:
        return sp.csr_array(J.T @ J), np.zeros((0, J.shape[1]))
    rest = J[~is_dense]
    return sp.csr_array(rest.T @ rest), dense(J[is_dense])


def with_rows(R: Array, rows: Array) -> Array:
    """The upper triangular factor of RᵀR + rowsᵀ rows, by updating the QR factorisation."""
    return dtpqrt(0, min(len(R), QR_PANEL_COLUMNS), R, rows)[0]


class ResidualArguments(NamedTuple):
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Any
    sparsity: Matrix | None
    diff_step: Array | None  # relative to |x|, and zero where the default is wanted


class Residuals(Function):
    """The user's vector function. Each of its calls is also one of the `Cost`, which keeps the count."""

    has_sparse_jac = False  # whether the user's `jac` returns something other than an array

    def __init__(self, cost: Cost) -> None:
        super().__init__("{}", cost.fun, cost.args, cost.jac, None, cost.n, cost.budget)
        self.budget.functions -= 1  # it and the cost are one function of the user's
        self.cost = cost

    def reserve(self, calls: int) -> None:
        self.cost.reserve(calls)

    def record(self, key: bytes, returned: Any) -> Array:
        residuals = super().record(key, returned)
        self.cost.record_residuals(key, residuals)
        return residuals

    def complex_value(self, x: Array) -> Array:
        values = super().complex_value(x)
        self.cost.nfev, self.cost.last = self.nfev, self.last
        return values

    def _checked_value(self, returned: Any) -> Array:
        if getattr(returned, "ndim", 1) > 1:
            raise ValueError(f"fun must return a vector of residuals, but returned shape {returned.shape}. Ravel it.")
        if not self.nfev and isinstance(returned, np.ndarray | np.generic) and np.iscomplexobj(returned):
            raise ValueError("fun must return real residuals. Return the real and imaginary parts side by side.")
        residuals = super()._checked_value(returned)
        if not residuals.size:
            raise ValueError("fun must return at least one residual")
        return residuals

    def read_jacobian(self, returned: Any) -> Matrix:
        """A private, checked copy of what the user's `jac` returned."""
        if isinstance(returned, LinearOperator) and returned.shape == (self.size, self.n):
            width = max(1, JACOBIAN_BLOCK_ENTRIES // max(returned.shape))
            blocks = [np.eye(self.n, min(width, self.n - first), -first) for first in range(0, self.n, width)]
            returned = sp.hstack([sp.csr_array(returned @ block) for block in blocks], format="csr")
        elif isinstance(returned, LinearOperator) or getattr(returned, "ndim", 2) > 2:
            raise ValueError(f"jac returned shape {returned.shape}, expected {(self.size, self.n)}")
        self.has_sparse_jac = sp.issparse(returned)
        return self._checked_derivative(returned)


class Cost(Objective):
    """The objective of a fit. Its gradient and its Gauss-Newton matrix come from the residuals' Jacobian."""

    _latest: tuple[bytes, Array | None] = (b"", None)  # the key and the residuals of the last point linearised
    _previous: Array | None = None  # the residuals at the one before it

    def __init__(self, given: ResidualArguments, loss: Loss, max_nfev: float, n: int, budget: Budget) -> None:
        """`max_nfev` limits the calls, but for finite differences and one that returns the model to the best point."""
        jac, scheme = read_jac(given.jac, "jac")
        super().__init__("{}", given.fun, given.args, jac, self.gauss_newton_matrix, n, budget)
        if scheme == "cs" and given.sparsity is not None:  # differences by colours have real steps
            self.scheme = "3-point"
        elif scheme != "2-point":  # that is the default, which leaves the choice to the option diff_scheme
            self.scheme = scheme
        self.loss, self.max_nfev, self.diff_step = loss, max_nfev, given.diff_step
        self.residuals, self.gradient_shift = Residuals(self), self._gradient_shift
        self.residuals.sparsity = given.sparsity
        self.linearisations: dict[bytes, Linearisation] = {}  # the most recently used comes last
        self.difference_at: Callable[[Array], object] | None = None  # repeats the differences at an earlier point
        self.difference_calls, self.is_differencing = 0, False
        self._capacity = MAX_STORED_LINEARISATIONS
        if max_nfev < inf:  # a budget with no limit is never consulted
            budget.maxfev = min(budget.maxfev, sys.maxsize)

    def reserve(self, calls: int) -> None:
        super().reserve(calls)
        if not self.is_differencing and self.nfev and self.nfev - self.difference_calls + calls > self.max_nfev:
            message = f"Evaluation limit reached: max_nfev = {self.max_nfev:.0f} allows no further step."
            raise Stop(Status.EVALUATION_LIMIT, message)

    def record(self, key: bytes, returned: Any) -> float:
        self.residuals.record(key, returned)
        return self.values[key]

    def record_residuals(self, key: bytes, residuals: Array) -> None:
        self.precision = self.residuals.precision
        super().record(key, self.loss.cost(residuals))

    def residuals_at(self, x: Array) -> Array:
        key = x.tobytes()
        return self.linearisations[key].residuals if key in self.linearisations else self.residuals.value(x, key)

    def record_derivative(self, key: bytes, returned: Any) -> Array:
        self.make_room()
        residuals = self.residuals_at(np.frombuffer(key))
        return super().record_derivative(key, self.linearise(key, residuals, self.residuals.read_jacobian(returned)))

    def make_room(self) -> None:
        """Forgets the linearisations used least recently, before another one is computed."""
        while len(self.linearisations) >= self._capacity:
            del self.linearisations[next(iter(self.linearisations))]

    def linearise(self, key: bytes, residuals: Array, jacobian: Matrix) -> Array:
        """Stores the linearisation at a point, and returns the gradient."""
        self._capacity = min(max(2, CACHE_BYTES // (64 * jacobian.size + 1)), MAX_STORED_LINEARISATIONS)
        if key != self._latest[0]:
            self._latest, self._previous = (key, residuals), self._latest[1]
        linearisation = Linearisation(residuals, jacobian, self.loss, self._previous)
        if is_finite(linearisation.gradient):
            self.linearisations.pop(key, None)
            self.linearisations[key] = linearisation
        return linearisation.gradient

    def linearisation_at(self, x: Array) -> Linearisation:
        """At a point whose gradient has been computed. If that was long ago, it is computed again."""
        key = x.tobytes()
        if key not in self.linearisations and self.jac is not None:
            self.derivative(x, key, again=True)
        elif key not in self.linearisations and self.difference_at is not None:
            self.difference_at(x)
        if key not in self.linearisations:  # the Jacobian is not finite here, so nothing is known of the curvature
            residuals = self.residuals_at(x)
            return Linearisation(residuals, sp.csr_array((residuals.size, self.n)), self.loss)
        self.linearisations[key] = linearisation = self.linearisations.pop(key)
        return linearisation

    def _gradient_shift(self, x: Array, trial_x: Array) -> Array:
        return self.linearisation_at(x).gradient_shift(trial_x - x, self.residuals_at(trial_x))

    def gauss_newton_matrix(self, x: Array, *_: Any) -> Matrix:
        """JᵀJ. For a sparse J, it lacks the rank-one terms of `Linearisation.sparse_terms`."""
        linearisation = self.linearisation_at(x)
        if sp.issparse(linearisation.unweighted_jacobian):
            return linearisation.sparse_terms[0]
        return linearisation.factor.T @ linearisation.factor

    def hessian(self, x: Array, weights: Array) -> Matrix:
        """It needs no call of the user's, so the model need not be at x."""
        return self.gauss_newton_matrix(x) * weights.item()


class FitProblem(SparseAwareProblem):
    objective: Cost

    def __init__(
        self, cost: Cost, x0: Array, bounds: Any, constraints: Any, keeps_inequalities: bool, tolerances: Tolerances
    ) -> None:
        self.tolerances = tolerances
        super().__init__(cost, x0, (), None, None, None, bounds, constraints, cost.budget, keeps_inequalities)
        if self.may_call_objective(self.constraints(self.x0, self.x0.tobytes())) and cost.budget.maxfev >= 1:
            _require_finite(cost.residuals_at(self.x0))
        sparsity, shape = cost.residuals.sparsity, (cost.residuals.size, self.n)
        if sparsity is not None and cost.nfev and sparsity.shape != shape:
            raise ValueError(f"jac_sparsity has shape {sparsity.shape}, expected {shape}")


def _require_finite(residuals: Array) -> None:
    if (undefined := np.flatnonzero(~np.isfinite(residuals))).size:
        raise ValueError(
            f"Residuals are not finite in the initial point: entry {undefined[0]} of fun(x0) is "
            f"{residuals[undefined[0]]}. Check the data for NaN, and start where the model is defined."
        )
