"""A batch of functions whose variables are perturbed many at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.differences.batch import Batch
from ..._core.linalg.arrays import Array
from ..._core.user.functions import Function
from ..user_problem import SparseAwareProblem

MAX_SAMPLED_VALUES = 2**20  # The most function values held at once. A larger Jacobian is differenced in pieces.


class SparseBatch(Batch):
    user: SparseAwareProblem
    min_columns = 1  # that are sampled at a time, however long they are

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
        values, colour_count = np.empty(rows.size), moved.max(initial=-1) + 1
        piece_size = max(1, MAX_SAMPLED_VALUES // base.size)
        for first in range(0, colour_count, piece_size):
            piece = range(first, min(first + piece_size, colour_count))
            table = self.sample(np.where(colours == colour, target, x) for colour in piece)
            within = slice(None) if colour_count <= piece_size else (piece.start <= moved) & (moved < piece.stop)
            values[within] = table[moved[within] - first, rows[within]]
        return values - base[rows]
