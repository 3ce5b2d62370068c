"""Finite differences whose points are evaluated by workers, if there are any."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

from .._core.linalg.arrays import Array
from .._core.user.functions import Function
from .._large.differences.batch import SparseBatch
from .._large.differences.jacobian import SparseDifferences
from .._large.user_problem import SparseAwareProblem

if TYPE_CHECKING:
    from .workers import Workers

MIN_PARALLEL_COLUMNS = 4  # Workers get this many columns at a time, however long the columns are.


class ParallelBatch(SparseBatch):
    def __init__(self, user: SparseAwareProblem, functions: Sequence[Function], workers: Workers | None) -> None:
        super().__init__(user, functions)
        self.workers, self.min_columns = workers, 1 if workers is None else MIN_PARALLEL_COLUMNS

    def with_functions(self, functions: Sequence[Function]) -> ParallelBatch:
        return type(self)(self.user, functions, self.workers)

    def sample(self, points: Iterable[Array]) -> Array:
        return super().sample(points if self.workers is None else self._in_parallel(points, self.workers))

    def _in_parallel(self, points: Iterable[Array], workers: Workers) -> Iterator[Array]:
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


class ParallelDifferences(SparseDifferences):
    def __init__(
        self, user: SparseAwareProblem, *steps: Any, workers: Workers | None = None, detects: bool = True
    ) -> None:
        self.workers = workers
        super().__init__(user, *steps, detects=detects)

    def _new_batch(self, functions: Sequence[Function]) -> ParallelBatch:
        return ParallelBatch(self.user, functions, self.workers)
