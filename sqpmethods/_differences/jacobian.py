"""Chooses how each function without a `jac` is differenced, and computes small dense Jacobians itself."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import repeat
from operator import sub, truediv
from typing import Any

import numpy as np

from .._linalg.arrays import EPS, Array, Matrix, is_finite, norm_inf
from .._user.functions import Function
from .._user.problem import UserProblem, refuse_if_too_large
from .._user.workers import Workers
from .batch import Batch
from .by_colour import ColouredDifferences, detect_and_colour
from .by_column import ColumnDifferences
from .formulas import Stencil, partials_along_axes

MAX_SMALL_CASE_VARIABLES = 100  # Up to this size, a loop in Python is faster than the vectorised differences.
MIN_DETECTION_VARIABLES = 50  # Below this size, detecting a sparsity pattern takes about as many calls as it saves.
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
        workers: Workers | None = None,
        detects: bool = True,
    ) -> None:
        self.user, self.workers = user, workers
        self.absolute_step, self.relative_step = absolute_step, relative_step
        self.functions = [f for f in (user.objective, *user.functions) if f.jac is None]
        self.partials_along_axes = partial(partials_along_axes, user)
        self.starts_central = False
        self.has_real_steps = False  # whether any difference has a real step, and so a cancellation error
        self.has_given_steps = absolute_step is not None or relative_step is not None
        self.batches: list[list[Function]] = []  # functions that share their points
        self.coloured: dict[Function, ColouredDifferences] = {}  # this and the next by a batch's first function
        self._by_column: dict[Function, ColumnDifferences] = {}
        self.detects = detects and user.n >= MIN_DETECTION_VARIABLES
        self._has_patterns = not self.detects
        shared: list[Function] = []
        for function in self.functions:
            function.scheme = function.scheme or scheme or user.objective.scheme
            self.starts_central |= function.scheme == "3-point"
            self.has_real_steps |= function.scheme != "cs"
            self.has_given_steps |= function.relative_step is not None
            self._has_patterns &= function.sparsity is None
            if function.sparsity is None and (not detects or function.scheme == "cs"):
                refuse_if_too_large(function, function.size * user.n)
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
        if not self._has_patterns:
            self._find_patterns(x, stencil.typical_x)
        if self._is_one_batch and objective:
            gradient, *parts = self.differentiate_batch(self.functions, x, key, stencil, {})
            return gradient, parts
        wanted = (user.objective, *user.functions) if objective else user.functions
        known = {function: function.derivative(x, key) for function in wanted if function.jac is not None}
        for batch in self.batches:
            if objective or batch != [user.objective]:
                known.update(zip(batch, self.differentiate_batch(batch, x, key, stencil, known), strict=True))
        return known[user.objective] if objective else np.zeros(x.size), [known[each] for each in user.functions]

    def _find_patterns(self, x: Array, typical_x: Array) -> None:
        """Moves the constraints that have a sparsity pattern, given or detected, into batches of their own."""
        user, plans, others = self.user, [], []
        may_detect = self.detects and np.count_nonzero(user.xl < user.xu) >= MIN_DETECTION_VARIABLES
        for functions in self.batches:
            constraints, coloured = [function for function in functions if function is not user.objective], None
            if constraints and constraints[0].sparsity is not None:
                coloured = ColouredDifferences(
                    Batch(user, constraints, self.workers), constraints[0].sparsity, is_given=True
                )
                coloured.store_linear_rows(x, typical_x)
            elif constraints and may_detect and constraints[0].scheme != "cs":
                has_objective = len(constraints) < len(functions)
                coloured = detect_and_colour(Batch(user, constraints, self.workers), x, typical_x, has_objective)
            plans += [coloured] if coloured else []
            taken = set(coloured.batch.functions if coloured else ())
            others.append([function for function in functions if function not in taken])
        self.coloured = {plan.batch.functions[0]: plan for plan in plans}
        self.batches = [plan.batch.functions for plan in plans] + [functions for functions in others if functions]
        self._is_one_batch &= not plans
        self._has_patterns = True

    def differentiate_batch(
        self, batch: Sequence[Function], x: Array, key: bytes, stencil: Stencil, known: dict[Function, Matrix]
    ) -> list[Matrix]:
        """The derivatives of functions that share their points."""
        first, parts = batch[0], None
        steps = self._steps(first, stencil)
        if first in self.coloured:
            parts = self.coloured[first].derivatives(x, steps, stencil)
        elif self._is_small_case and stencil.accuracy.undefined is None:
            parts = self._small_case(batch, x, key, steps, stencil.accuracy.central)
        if parts is None:
            if first not in self._by_column:
                self._by_column[first] = ColumnDifferences(Batch(self.user, batch, self.workers), self.detects)
            parts = self._by_column[first].derivatives(x, steps, stencil, known)
        for function in batch:
            function.njev += 1
        return parts

    def patterns_widen(self, x: Array, stencil: Stencil) -> bool:
        """Checks the patterns at x strictly, along a new direction, and returns whether any had to grow."""
        before = sum(coloured.widenings for coloured in self.coloured.values())
        for first, coloured in self.coloured.items():
            coloured.derivatives(x, self._steps(first, stencil), stencil, is_strict=True)
        return sum(coloured.widenings for coloured in self.coloured.values()) > before

    def describe(self) -> list[dict[str, Any]]:
        return [coloured.describe() for coloured in self.coloured.values()]

    def _small_case(
        self, batch: Sequence[Function], x: Array, key: bytes, steps: Array, central: bool
    ) -> list[Matrix] | None:
        """Small dense Jacobians, with few calls of NumPy. None if a bound or the edge of a domain is in the way."""
        points, offsets = [], []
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
        if self.workers is not None:
            self.workers.evaluate(batch, points)
        keys, parts = map(np.ndarray.tobytes, points), []
        table = [
            function.value(point, its_key) for point, its_key in zip(points, keys, strict=True) for function in batch
        ]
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
