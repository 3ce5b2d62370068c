"""Functions that are differenced at the same points, evaluated as one vector function."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, islice, pairwise
from math import nan
from typing import Any

import numpy as np

from .._linalg.arrays import Array
from .._user.functions import Function
from .._user.problem import UserProblem
from .._user.workers import Workers

MAX_SAMPLED_VALUES = 2**20  # The most function values held at once. A larger Jacobian is differenced in pieces.


class Batch:
    """Calls all its functions at one point before moving to the next, so a simulation that they share runs once.

    The batch's rows are the components of its functions, in order. They are the rows of its Jacobian.
    """

    def __init__(self, user: UserProblem, functions: Sequence[Function], workers: Workers | None) -> None:
        self.user, self.functions, self.workers = user, list(functions), workers
        self.has_objective = functions[0] is user.objective
        # An objective that may only be called within the keep_feasible constraints is alone in its batch.
        self.must_stay_feasible = self.has_objective and user.keep_feasible is not None

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each function."""
        return [slice(*ends) for ends in pairwise(accumulate((f.size for f in self.functions), initial=0))]

    @cached_property
    def precisions(self) -> Array:
        """For each row, the machine precision of the type that its function returns."""
        return self.for_each_row([function.precision for function in self.functions])

    @property
    def largest(self) -> Function:
        """The function with the most components."""
        return max(self.functions, key=lambda function: function.size)

    def with_functions(self, functions: Sequence[Function]) -> Batch:
        return Batch(self.user, functions, self.workers)

    def for_each_row(self, values: Sequence[Any] | Array) -> Array:
        """Repeats one value for each function over that function's rows."""
        return np.repeat(values, [function.size for function in self.functions])

    def sample(self, points: Iterable[Array], undefined: float | None = None) -> Array:
        """The values at each point, one point to a line. An objective value of `undefined` or more becomes NaN."""
        getters = [self.user.guarded_objective] if self.must_stay_feasible else [f.value for f in self.functions]
        values: list[list[Any]] = [[] for _ in getters]
        pairs = list(zip(getters, values, strict=True))
        for x in points if self.workers is None else self._evaluated_in_parallel(points, self.workers):
            key = x.tobytes()
            for get, column in pairs:
                column.append(get(x, key))
        parts = [np.array(column).reshape(-1, f.size) for f, column in zip(self.functions, values, strict=True)]
        if undefined is not None and self.has_objective:
            parts[0][parts[0] >= undefined] = nan
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _evaluated_in_parallel(self, points: Iterable[Array], workers: Workers) -> Iterator[Array]:
        """Yields each point once the workers have cached its values, in chunks small enough to stay in the caches."""
        user, remaining = self.user, iter(points)
        chunk_size = max(1, min(f.cache_capacity for f in (*self.functions, *user.functions)) // 2)
        while chunk := list(islice(remaining, chunk_size)):
            allowed = chunk
            if self.must_stay_feasible:
                workers.evaluate(user.functions, chunk)
                allowed = [x for x in chunk if user.may_call_objective(user.constraints(x, x.tobytes()))]
            workers.evaluate(self.functions, allowed)
            yield from chunk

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
