"""A large batch: differenced by colours, or by those columns that matter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import inf, nan
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ..._core.differences.batch import MAX_SAMPLED_VALUES, Batch, Known
from ..._core.differences.formulas import Stencil, perturbed_values
from ..._core.linalg.arrays import Array, Matrix, compressed, is_finite, pseudorandom_vector, sparsified
from ..._core.qp.problem import QP
from ..._core.user.functions import Function
from ..linalg.sparse_plus_low_rank import identity
from ..linalg.stacking import stacked
from ..qp.solver import LargeQPSolver
from ..user_problem import SparseAwareProblem, refuse_if_too_large
from .bisection import pattern_of

if TYPE_CHECKING:
    from .by_colour import ColouredDifferences

MIN_UNUSED_VARIABLES = 8  # With fewer variables that a function ignores, one call to check them all saves too little.
MAX_INWARD_MOVE = 100.0  # The move that makes room for differences is at most this many steps for each variable.


class SparseBatch(Batch):
    user: SparseAwareProblem
    coloured: ColouredDifferences | None = None
    skips_unused = False  # whether the variables that have never changed a value are perturbed all at once
    _is_unused: Array | None = None

    @cached_property
    def precisions(self) -> Array:
        """For each row, the machine precision of the type that its function returns."""
        return self.for_each_row([function.precision for function in self.functions])

    @property
    def largest(self) -> Function:
        """The function with the most components."""
        return max(self.functions, key=lambda function: function.size)

    def with_functions(self, functions: Sequence[Function]) -> SparseBatch:
        return type(self)(self.user, functions)

    def for_each_row(self, values: Sequence[Any] | Array) -> Array:
        """Repeats one value for each function over that function's rows."""
        return np.repeat(values, [function.size for function in self.functions])

    def changes(self, x: Array, base: Array, target: Array, colours: Array, rows: Array, moved: Array) -> Array:
        """For each k, how much rows[k] changes from `base` when the variables of colour moved[k] go to `target`."""
        values = np.empty(rows.size)
        for piece in self.pieces(np.arange(moved.max(initial=-1) + 1)):
            table = self.sample(np.where(colours == colour, target, x) for colour in piece)
            within = (piece[0] <= moved) & (moved <= piece[-1])
            values[within] = table[moved[within] - piece[0], rows[within]]
        return values - base[rows]

    def jacobians(self, x: Array, steps: Array, stencil: Stencil, known: Known) -> list[Matrix]:
        by_colour = self.coloured and self.coloured.jacobians(x, steps, stencil, known)
        return by_colour or super().jacobians(x, steps, stencil, known)

    def _jacobian(self, x: Array, columns: Array, steps: Array, stencil: Stencil, known: Known) -> Matrix:
        if self._is_unused is not None and self._are_still_unused(self._is_unused, x, steps, stencil.accuracy.central):
            columns = columns[~self._is_unused[columns]]
        if self.size * x.size > MAX_SAMPLED_VALUES and self.user.is_huge:
            jacobian = self._compressed_jacobian(x, columns, steps, stencil, known)
        else:
            jacobian = super()._jacobian(x, columns, steps, stencil, known)
        if self.skips_unused:
            is_zero = (abs(jacobian).sum(axis=0) == 0) & (self.user.xl < self.user.xu)
            self._is_unused = is_zero if self._is_unused is None else is_zero & self._is_unused
        return jacobian

    def _compressed_jacobian(self, x: Array, columns: Array, steps: Array, stencil: Stencil, known: Known) -> Matrix:
        """It is given up at the first column that is not finite, which would not compress."""
        base, pieces, entry_count = self.sample([x]), [], 0
        for piece in self.pieces(columns):
            pieces.append(sparsified(self._partials(x, base, piece, steps, stencil, known)))
            if not is_finite(pieces[-1]):
                return nan * sp.eye_array(self.size, x.size, format="csr")
            entry_count += pieces[-1].nnz
            refuse_if_too_large(self.largest, entry_count)
        positions = pattern_of(np.arange(columns.size), columns, (columns.size, x.size))
        return compressed(stacked(pieces, self.size).T @ positions)

    def _are_still_unused(self, is_unused: Array, x: Array, steps: Array, central: bool) -> bool:
        if np.count_nonzero(is_unused) < MIN_UNUSED_VARIABLES:
            return False
        uneven_steps = steps * (2 + pseudorandom_vector(x.size, 0))  # so that no two changes cancel
        targets = perturbed_values(self.user, x, uneven_steps, central)
        base, *values = self.sample([x, *(np.where(is_unused, target, x) for target in targets)])
        return bool(np.all(values == base))

    def _shortest_move(self, J: Matrix, lower: Array, upper: Array) -> Array | None:
        if not self.user.sparse or (lower > upper).any():
            return super()._shortest_move(J, lower, upper)
        n = self.user.n
        farthest = MAX_INWARD_MOVE * n  # leaving out the bounds beyond this keeps the QP well scaled
        lower, upper = np.where(lower < -farthest, -inf, lower), np.where(upper > farthest, inf, upper)
        step = LargeQPSolver().solve(QP(identity(n, 1.0, True), np.zeros(n), J, lower, upper))
        return None if step is None else step.d
