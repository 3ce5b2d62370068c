"""Functions that are differenced at the same points, evaluated as one vector function."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from math import nan
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..user.functions import Function
from ..user.problem import UserProblem


class Batch:
    """Calls all its functions at one point before moving to the next, so a simulation that they share runs once.

    The batch's rows are the components of its functions, in order. They are the rows of its Jacobian.
    """

    def __init__(self, user: UserProblem, functions: Sequence[Function]) -> None:
        self.user, self.functions = user, list(functions)
        self.has_objective = functions[0] is user.objective
        # An objective that may only be called within the keep_feasible constraints is alone in its batch.
        self.must_stay_feasible = self.has_objective and user.keep_feasible is not None

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each function."""
        return [slice(*ends) for ends in pairwise(accumulate((f.size for f in self.functions), initial=0))]

    def ready(self, points: Iterable[Array]) -> Iterable[Array]:
        """The points, each once it is to be evaluated here."""
        return points

    def sample(self, points: Iterable[Array], undefined: float | None = None) -> Array:
        """The values at each point, one point to a line. An objective value of `undefined` or more becomes NaN."""
        getters = [self.user.guarded_objective] if self.must_stay_feasible else [f.value for f in self.functions]
        values: list[list[Any]] = [[] for _ in getters]
        pairs = list(zip(getters, values, strict=True))
        for x in self.ready(points):
            key = x.tobytes()
            for get, column in pairs:
                column.append(get(x, key))
        parts = [np.array(column).reshape(-1, f.size) for f, column in zip(self.functions, values, strict=True)]
        if undefined is not None and self.has_objective:
            parts[0][parts[0] >= undefined] = nan
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
