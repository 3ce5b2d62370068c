"""Functions that are called at the same points, seen as one function with all their rows."""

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

MOST_HELD = 1 << 20  # values that are sampled in one go; a larger Jacobian is taken piece by piece


class Batch:
    """A model that runs once for its objective and its constraints runs once for each point of a batch."""

    def __init__(self, user: UserProblem, functions: Sequence[Function], workers: Workers | None) -> None:
        self.user, self.functions, self.workers = user, list(functions), workers
        self.has_objective = functions[0] is user.objective
        self.is_guarded = self.has_objective and user.keep_feasible is not None  # it is then alone

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each function."""
        return [slice(*ends) for ends in pairwise(accumulate((f.size for f in self.functions), initial=0))]

    @cached_property
    def precisions(self) -> Array:
        return self.for_each_row([function.precision for function in self.functions])

    @property
    def largest(self) -> Function:
        return max(self.functions, key=lambda function: function.size)

    def of(self, functions: Sequence[Function]) -> Batch:
        return Batch(self.user, functions, self.workers)

    def for_each_row(self, values: Sequence[Any] | Array) -> Array:
        """From one value for each function."""
        return np.repeat(values, [function.size for function in self.functions])

    def sample(self, points: Iterable[Array], undefined: float | None = None) -> Array:
        """A row of values for each point. An objective that returns `undefined` or more has NaN there."""
        getters = [self.user.guarded_objective] if self.is_guarded else [f.value for f in self.functions]
        values: list[list[Any]] = [[] for _ in getters]
        pairs = list(zip(getters, values, strict=True))
        for x in points if self.workers is None else self._spread(points, self.workers):
            key = x.tobytes()
            for get, column in pairs:
                column.append(get(x, key))
        parts = [np.array(column).reshape(-1, f.size) for f, column in zip(self.functions, values, strict=True)]
        if undefined is not None and self.has_objective:
            parts[0][parts[0] >= undefined] = nan
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _spread(self, points: Iterable[Array], workers: Workers) -> Iterator[Array]:
        """The points, once the workers have put their values in the memos: as many at a time as those hold."""
        user, remaining = self.user, iter(points)
        most = max(1, min(f.most_values for f in (*self.functions, *user.functions)) // 2)
        while chunk := list(islice(remaining, most)):
            allowed = chunk
            if self.is_guarded:
                workers.fill(user.functions, chunk)
                allowed = [x for x in chunk if user.may_call_objective(user.constraints(x, x.tobytes()))]
            workers.fill(self.functions, allowed)
            yield from chunk

    def changes(self, x: Array, base: Array, target: Array, colours: Array, rows: Array, moves: Array) -> Array:
        """How much each of `rows` changes when the variables whose colour is given in `moves` go to their target."""
        values, count, most = np.empty(rows.size), moves.max(initial=-1) + 1, max(1, MOST_HELD // base.size)
        for first in range(0, count, most):
            piece = range(first, min(first + most, count))
            table = self.sample(np.where(colours == colour, target, x) for colour in piece)
            within = slice(None) if count <= most else (piece.start <= moves) & (moves < piece.stop)
            values[within] = table[moves[within] - first, rows[within]]
        return values - base[rows]
