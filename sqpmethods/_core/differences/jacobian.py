"""Chooses how each function without a `jac` is differenced, and computes small dense Jacobians itself."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import repeat
from operator import sub, truediv
from typing import Any

import numpy as np

from ..linalg.arrays import EPS, Array, Matrix, is_finite, norm_inf
from ..user.functions import Function
from ..user.problem import UserProblem
from .batch import Batch
from .by_column import ColumnDifferences
from .formulas import Stencil

MAX_SMALL_CASE_VARIABLES = 100  # Up to this size, a loop in Python is faster than the vectorised differences.
MIN_GIVEN_STEP = 4 * EPS  # A step of the user's is raised to this, relative to the variable, so that x changes at all.


class Differences:
    """Differences every function that has no `jac`, in the user's units.

    No function is called outside the bounds, nor the objective outside the keep_feasible constraints.
    """

    def __init__(
        self,
        user: UserProblem,
        scheme: str | None = None,
        absolute_step: Array | None = None,
        relative_step: Array | None = None,
    ) -> None:
        self.user = user
        self.absolute_step, self.relative_step = absolute_step, relative_step
        self.functions = [f for f in (user.objective, *user.functions) if f.jac is None]
        self.starts_central = False
        self.has_real_steps = False  # whether any difference has a real step, and so a cancellation error
        self.has_given_steps = absolute_step is not None or relative_step is not None
        self.batches: list[list[Function]] = []  # functions that share their points
        self._by_column: dict[Function, ColumnDifferences] = {}  # by a batch's first function
        shared: list[Function] = []
        for function in self.functions:
            function.scheme = function.scheme or scheme or user.objective.scheme
            self.starts_central |= function.scheme == "3-point"
            self.has_real_steps |= function.scheme != "cs"
            self.has_given_steps |= function.relative_step is not None
            if function.scheme == "cs" or function.sparsity is not None or function.relative_step is not None:
                self.batches.append([function])
            else:
                shared.append(function)
        if shared and shared[0] is user.objective and user.keep_feasible is not None:
            self.batches.append([shared.pop(0)])
        if shared:
            self.batches.append(shared)
        # The objective comes last, since differences along feasible directions need the constraints' Jacobians.
        self.batches.sort(key=lambda batch: batch[0] is user.objective)
        self._is_small_case = (
            user.n <= MAX_SMALL_CASE_VARIABLES and self.batches == [shared] and user.keep_feasible is None
        )
        self._is_one_batch = self._is_small_case and len(shared) > len(user.functions)  # it holds every function
        self._bounds = (user.xl.tolist(), user.xu.tolist()) if self._is_small_case else ([], [])

    def difference_step(self, stencil: Stencil) -> float:
        """The longest step, relative to the variables' typical magnitudes."""
        if not (self.has_given_steps and stencil.accuracy.given_steps):
            return stencil.step
        return norm_inf(self._steps(self.functions[0], stencil) / stencil.typical_x)

    def gradient_and_jacobians(
        self, x: Array, key: bytes, stencil: Stencil, objective: bool
    ) -> tuple[Array, list[Matrix]]:
        """The gradient, or zeros without `objective`, and each constraint's Jacobian, whether given or differenced.

        The given ones are evaluated first, while a model that keeps state is still at x.
        """
        user = self.user
        if self._is_one_batch and objective:
            gradient, *parts = self.differentiate_batch(self.functions, x, key, stencil, {})
            return gradient, parts
        wanted = (user.objective, *user.functions) if objective else user.functions
        known = {function: function.derivative(x, key) for function in wanted if function.jac is not None}
        for batch in self.batches:
            if objective or batch != [user.objective]:
                known.update(zip(batch, self.differentiate_batch(batch, x, key, stencil, known), strict=True))
        return known[user.objective] if objective else np.zeros(x.size), [known[each] for each in user.functions]

    def differentiate_batch(
        self, batch: Sequence[Function], x: Array, key: bytes, stencil: Stencil, known: dict[Function, Matrix]
    ) -> list[Matrix]:
        """The derivatives of functions that share their points."""
        first = batch[0]
        steps = self._steps(first, stencil)
        if (parts := self._shortcut(batch, x, key, steps, stencil)) is None:
            if first not in self._by_column:
                self._by_column[first] = self._new_columns(batch)
            parts = self._by_column[first].derivatives(x, steps, stencil, known)
        for function in batch:
            function.njev += 1
        return parts

    def _new_columns(self, functions: Sequence[Function]) -> ColumnDifferences:
        return ColumnDifferences(Batch(self.user, functions))

    def _values(self, batch: Sequence[Function], points: list[Array]) -> list[Any]:
        keys = map(np.ndarray.tobytes, points)
        return [function.value(point, key) for point, key in zip(points, keys, strict=True) for function in batch]

    def _shortcut(
        self, batch: Sequence[Function], x: Array, key: bytes, steps: Array, stencil: Stencil
    ) -> list[Matrix] | None:
        """Small dense Jacobians, with few calls of NumPy. None if a bound or the edge of a domain is in the way."""
        if not self._is_small_case or stencil.accuracy.undefined is not None:
            return None
        points, offsets, central = [], [], stencil.accuracy.central
        for j, (value, step, lower, upper) in enumerate(zip(x.tolist(), steps.tolist(), *self._bounds, strict=True)):
            ahead, behind = value + step, value - step
            if ahead > upper and not central:
                ahead = behind
            if not lower <= (behind if central else ahead) <= ahead <= upper:
                return None
            offsets.append(ahead - (behind if central else value))
            points.append(point := x.copy())
            point[j] = ahead
            if central:
                points.append(point := x.copy())
                point[j] = behind
        table, parts = self._values(batch, points), []
        for index, function in enumerate(batch):
            values = table[index :: len(batch)]
            ends, starts = (values[::2], values[1::2]) if central else (values, function.value(x, key))
            if function is self.user.objective:
                changes = map(sub, ends, starts if central else repeat(starts))
                part = np.array(list(map(truediv, changes, offsets)))
            else:
                part = np.divide((np.concatenate(ends).reshape(x.size, -1) - starts).T, offsets, order="C")
            if not is_finite(part):
                return None
            parts.append(part)
        return parts

    def _steps(self, function: Function, stencil: Stencil) -> Array:
        typical_x = stencil.typical_x
        if not (self.has_given_steps and stencil.accuracy.given_steps):
            return stencil.step * typical_x
        relative = self.relative_step if function.relative_step is None else function.relative_step
        if relative is not None:
            return np.maximum(relative, MIN_GIVEN_STEP) * typical_x
        if self.absolute_step is not None:
            return np.maximum(self.absolute_step, MIN_GIVEN_STEP * typical_x)
        return stencil.step * typical_x
