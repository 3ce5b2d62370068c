"""Chooses how each function without a `jac` is differenced, and does the usual small case itself."""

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
from .by_colour import Coloured, detect
from .by_column import Columns
from .formulas import Stencil, slopes_along_axes, targets

MOST_PLAIN = 100  # variables
FEWEST_SURVEYED = 50  # variables; below that, finding a pattern takes about as many calls as it saves


class Differences:
    """Differences every function that has no `jac`, in the user's units, within the bounds and the kept constraints."""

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
        self.targets, self.slopes = partial(targets, user), partial(slopes_along_axes, user)
        self.starts_central = self.real = False
        self.has_given_steps = absolute_step is not None or relative_step is not None
        self.batches: list[list[Function]] = []  # functions that share their points
        self.coloured: dict[Function, Coloured] = {}  # both by the first function of their batch
        self._columns: dict[Function, Columns] = {}
        self.detects = detects and user.n >= FEWEST_SURVEYED
        self._is_planned = not self.detects
        together: list[Function] = []
        for function in self.functions:
            function.scheme = function.scheme or scheme or user.objective.scheme
            self.starts_central |= function.scheme == "3-point"
            self.real |= function.scheme != "cs"
            self.has_given_steps |= function.relative_step is not None
            self._is_planned &= function.sparsity is None
            if function.sparsity is None and (not detects or function.scheme == "cs"):
                refuse_if_too_large(function, function.size * user.n)
            if function.scheme == "cs" or function.sparsity is not None or function.relative_step is not None:
                self.batches.append([function])
            else:
                together.append(function)
        if together and together[0] is user.objective and user.keep_feasible is not None:
            self.batches.append([together.pop(0)])
        if together:
            self.batches.append(together)
        self.batches.sort(key=lambda batch: batch[0] is user.objective)  # its slanted steps need the Jacobian
        self._is_plain = user.n <= MOST_PLAIN and self.batches == [together] and user.keep_feasible is None
        self._covers_all = self._is_plain and len(together) > len(user.functions)  # in one batch
        self._bounds = (user.xl.tolist(), user.xu.tolist()) if self._is_plain else ([], [])

    def difference_step(self, stencil: Stencil) -> float:
        """The longest step, relative to the variables' sizes."""
        if not (self.has_given_steps and stencil.accuracy.given_steps):
            return stencil.step
        return norm_inf(self._steps(self.functions[0], stencil) / stencil.typical_x)

    def with_given(self, x: Array, key: bytes, stencil: Stencil, objective: bool) -> tuple[Array, list[Matrix]]:
        """The gradient, or zeros without `objective`, and each constraint's Jacobian. The given ones come first."""
        user = self.user
        if not self._is_planned:
            self._plan(x, stencil.typical_x)
        if self._covers_all and objective:
            gradient, *parts = self.of(self.functions, x, key, stencil, {})
            return gradient, parts
        wanted = (user.objective, *user.functions) if objective else user.functions
        known = {function: function.derivative(x, key) for function in wanted if function.jac is not None}
        for batch in self.batches:
            if objective or batch != [user.objective]:
                known.update(zip(batch, self.of(batch, x, key, stencil, known), strict=True))
        return known[user.objective] if objective else np.zeros(x.size), [known[each] for each in user.functions]

    def _plan(self, x: Array, typical_x: Array) -> None:
        """Gives the constraints that have a pattern, from the user or from a survey, batches of their own."""
        user, plans, others = self.user, [], []
        may_survey = self.detects and np.count_nonzero(user.xl < user.xu) >= FEWEST_SURVEYED
        for functions in self.batches:
            rows, coloured = [function for function in functions if function is not user.objective], None
            if rows and rows[0].sparsity is not None:
                coloured = Coloured(Batch(user, rows, self.workers), rows[0].sparsity, is_given=True)
                coloured.hold_linear_rows(x, typical_x)
            elif rows and may_survey and rows[0].scheme != "cs":
                coloured = detect(Batch(user, rows, self.workers), x, typical_x, len(rows) < len(functions))
            plans += [coloured] if coloured else []
            taken = set(coloured.batch.functions if coloured else ())
            others.append([function for function in functions if function not in taken])
        self.coloured = {plan.batch.functions[0]: plan for plan in plans}
        self.batches = [plan.batch.functions for plan in plans] + [functions for functions in others if functions]
        self._covers_all &= not plans
        self._is_planned = True

    def of(
        self, batch: Sequence[Function], x: Array, key: bytes, stencil: Stencil, known: dict[Function, Matrix]
    ) -> list[Matrix]:
        """The derivatives of functions that share their points."""
        first, parts = batch[0], None
        steps = self._steps(first, stencil)
        if first in self.coloured:
            parts = self.coloured[first].derivatives(x, steps, stencil)
        elif self._is_plain and stencil.accuracy.undefined is None:
            parts = self._plain(batch, x, key, steps, stencil.accuracy.central)
        if parts is None:
            if first not in self._columns:
                self._columns[first] = Columns(Batch(self.user, batch, self.workers), self.detects)
            parts = self._columns[first].derivatives(x, steps, stencil, known)
        for function in batch:
            function.njev += 1
        return parts

    def patterns_widen(self, x: Array, stencil: Stencil) -> bool:
        """Checks the patterns at x once more, along a new direction and with no large error excused."""
        before = sum(coloured.widenings for coloured in self.coloured.values())
        for first, coloured in self.coloured.items():
            coloured.derivatives(x, self._steps(first, stencil), stencil, is_strict=True)
        return sum(coloured.widenings for coloured in self.coloured.values()) > before

    def describe(self) -> list[dict[str, Any]]:
        return [coloured.describe() for coloured in self.coloured.values()]

    def _plain(
        self, batch: Sequence[Function], x: Array, key: bytes, steps: Array, central: bool
    ) -> list[Matrix] | None:
        """The usual small case, with the fewest calls of NumPy. None if a bound or a domain gets in the way."""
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
            self.workers.fill(batch, points)
        keys, parts = map(np.ndarray.tobytes, points), []
        table = [function.value(point, name) for point, name in zip(points, keys, strict=True) for function in batch]
        for index, function in enumerate(batch):
            values = table[index :: len(batch)]
            firsts, seconds = (values[::2], values[1::2]) if central else (values, function.value(x, key))
            if function is self.user.objective:
                part = np.array(list(map(truediv, map(sub, firsts, seconds if central else repeat(seconds)), offsets)))
            else:
                part = np.divide((np.concatenate(firsts).reshape(x.size, -1) - seconds).T, offsets, order="C")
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
            return np.maximum(relative, 4 * EPS) * typical_x
        return (
            stencil.step * typical_x
            if self.absolute_step is None
            else np.maximum(self.absolute_step, 4 * EPS * typical_x)
        )
