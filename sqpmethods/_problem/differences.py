"""Finite differences that stay within the bounds and the kept constraints."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from math import isfinite, nan
from operator import sub, truediv
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._arrays import EPS, Array, Matrix, entry_rows, is_finite, norm_1, norm_inf
from .colouring import colour_columns
from .functions import Function
from .model import Model
from .resolution import Resolution
from .stencils import Sampler, complex_slopes, quotient, slanted_slopes
from .workers import Workers

MOST_PLAIN = 100  # variables


class Stencil(NamedTuple):
    """How to difference at one point."""

    sizes: Array  # of the variables
    step: float  # relative to them, unless the user's own holds
    resolution: Resolution


class Differences:
    """Differences every function that has no `jac`, in the user's units."""

    def __init__(
        self,
        model: Model,
        scheme: str | None = None,
        absolute_step: Array | None = None,
        relative_step: Array | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.model, self.workers = model, workers
        self.absolute_step, self.relative_step = absolute_step, relative_step
        self.functions = [f for f in (model.objective, *model.functions) if f.jac is None]
        self.starts_central = False
        self.batches: list[list[Function]] = []  # functions that share their points
        self._last_slopes: Array | None = None
        self._colours: dict[int, Array] = {}
        together: list[Function] = []
        for function in self.functions:
            function.scheme = function.scheme or scheme or model.objective.scheme
            self.starts_central |= function.scheme == "3-point"
            alone = function.scheme == "cs" or function.sparsity is not None or function.relative_step is not None
            if alone:
                self.batches.append([function])
            else:
                together.append(function)
        self.real = any(function.scheme != "cs" for function in self.functions)
        if together and together[0] is model.objective and model.kept is not None:
            self.batches.append([together.pop(0)])
        if together:
            self.batches.append(together)
        self.batches.sort(key=lambda batch: batch[0] is model.objective)  # its slanted steps need the Jacobian
        self._is_plain = model.n <= MOST_PLAIN and self.batches == [together] and model.kept is None
        self._covers_all = self._is_plain and len(together) > len(model.functions)  # in one batch
        steps = (absolute_step, relative_step, *(function.relative_step for function in self.functions))
        self.has_given_steps = any(step is not None for step in steps)
        self._bounds = (model.xl.tolist(), model.xu.tolist()) if self._is_plain else ([], [])
        self.movable = (model.xl < model.xu).nonzero()[0] if self.functions and not self._is_plain else None

    def stride(self, stencil: Stencil) -> float:
        """The longest step, relative to the variables' sizes."""
        if not (self.has_given_steps and stencil.resolution.given_steps):
            return stencil.step
        return norm_inf(self._steps(self.functions[0], stencil) / stencil.sizes)

    def with_given(self, x: Array, key: bytes, stencil: Stencil, objective: bool) -> tuple[Array, list[Matrix]]:
        """The gradient, or zeros without `objective`, and each constraint's Jacobian. The given ones come first."""
        model = self.model
        if self._covers_all and objective:
            gradient, *parts = self.of(self.functions, x, key, stencil, {})
            return gradient, parts
        wanted = (model.objective, *model.functions) if objective else model.functions
        known = {function: function.derivative(x, key) for function in wanted if function.jac is not None}
        for batch in self.batches:
            if objective or batch != [model.objective]:
                known.update(zip(batch, self.of(batch, x, key, stencil, known), strict=True))
        return known[model.objective] if objective else np.zeros(x.size), [known[each] for each in model.functions]

    def of(
        self, batch: Sequence[Function], x: Array, key: bytes, stencil: Stencil, known: dict[Function, Matrix]
    ) -> list[Matrix]:
        """The derivatives of functions that share their points."""
        first, model = batch[0], self.model
        steps, central, undefined = (
            self._steps(first, stencil),
            stencil.resolution.central,
            stencil.resolution.undefined,
        )
        if self._is_plain and undefined is None and (parts := self._plain(batch, x, key, steps, central)) is not None:
            return parts
        if first.sparsity is not None:
            return [self._coloured(first, x, key, steps, central)]
        columns = (model.xl < model.xu).nonzero()[0] if self.movable is None else self.movable
        if first.scheme == "cs":
            slopes = complex_slopes(first, x, columns, 1e-20 * stencil.sizes)
        else:
            sample = self._sampler(batch, undefined)
            base = sample([x])[0]
            slopes = self.slopes(sample, base, x, columns, steps, central)
            if not is_finite(slopes) and is_finite(base):
                jacobian = known if first is model.objective and model.kept is not None else None
                self._repair(slopes, sample, base, x, columns, steps, central, jacobian)
                if jacobian is not None and self._last_slopes is not None:
                    # Between its bound and a kept row a variable may have no room at all. Its slope then moves only
                    # their two multipliers, so the last one will do.
                    pinned = ((x == model.xl) | (x == model.xu))[columns, None] & np.isnan(slopes)
                    slopes[pinned] = self._last_slopes[pinned]
            if first is model.objective and model.kept is not None and is_finite(slopes):
                self._last_slopes = slopes
        if columns.size < x.size:
            slopes, given = np.zeros((x.size, slopes.shape[1])), slopes
            slopes[columns] = given
        parts, start = [], 0
        for function in batch:
            function.njev += 1
            part = slopes[:, start] if function is model.objective else slopes[:, start : start + function.size].T
            parts.append(part.copy())
            start += function.size
        return parts

    def _plain(
        self, batch: Sequence[Function], x: Array, key: bytes, steps: Array, central: bool
    ) -> list[Matrix] | None:
        """The usual small case, with the fewest calls of NumPy. None if a bound or a domain gets in the way."""
        points, keys, offsets = [], [], []
        for j, (value, step, lower, upper) in enumerate(zip(x.tolist(), steps.tolist(), *self._bounds, strict=True)):
            ahead, behind = value + step, value - step
            if ahead <= upper and (not central or behind >= lower):
                targets: tuple[float, ...] = (ahead, behind) if central else (ahead,)
            elif behind >= lower and not central:
                targets = (behind,)
            else:
                return None
            offsets.append(targets[0] - (behind if central else value))
            for target in targets:
                points.append(point := x.copy())
                point[j] = target
                keys.append(point.tobytes())
        if self.workers is not None:
            self.workers.fill(batch, points)
        parts = []
        table = [function.value(point, name) for point, name in zip(points, keys, strict=True) for function in batch]
        for index, function in enumerate(batch):
            values = table[index :: len(batch)]
            firsts, seconds = (values[::2], values[1::2]) if central else (values, [function.value(x, key)] * x.size)
            if function is self.model.objective:
                parts.append(np.array(list(map(truediv, map(sub, firsts, seconds), offsets))))
            else:
                changes = np.concatenate(firsts).reshape(x.size, -1) - (seconds if central else seconds[0])
                parts.append(np.divide(changes.T, offsets, order="C"))
            if not is_finite(parts[-1]):
                return None
        for function in batch:
            function.njev += 1
        return parts

    def _steps(self, function: Function, stencil: Stencil) -> Array:
        sizes, relative = (
            stencil.sizes,
            self.relative_step if function.relative_step is None else function.relative_step,
        )
        if relative is not None and stencil.resolution.given_steps:
            return np.maximum(relative, 4 * EPS) * sizes
        if self.absolute_step is not None and stencil.resolution.given_steps:
            return np.maximum(self.absolute_step, 4 * EPS * sizes)
        return stencil.step * sizes

    def _sampler(self, batch: Sequence[Function], undefined: float | None = None) -> Sampler:
        model, workers = self.model, self.workers
        guarded = batch[0] is model.objective and model.kept is not None
        getters = [model.guarded_objective] if guarded else [function.value for function in batch]

        def spread(points: Iterable[Array]) -> Iterator[Array]:
            """The points, once the workers have put their values in the memos: as many at a time as those hold."""
            assert workers is not None
            remaining, most = iter(points), max(1, min(f.most_values for f in (*batch, *model.functions)) // 2)
            while chunk := list(islice(remaining, most)):
                allowed = chunk
                if guarded:
                    workers.fill(model.functions, chunk)
                    allowed = [x for x in chunk if model.admits(model.constraints(x, x.tobytes()))]
                workers.fill(batch, allowed)
                yield from chunk

        def sample(points: Iterable[Array]) -> Array:
            values: list[list[Any]] = [[] for _ in batch]
            pairs = list(zip(getters, values, strict=True))
            for x in points if workers is None else spread(points):
                key = x.tobytes()
                for get, column in pairs:
                    column.append(get(x, key))
            count = len(values[0])
            parts = [np.array(column).reshape(count, f.size) for f, column in zip(batch, values, strict=True)]
            if undefined is not None and batch[0] is model.objective:
                parts[0][parts[0] == undefined] = nan
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

        return sample

    def targets(self, x: Array, steps: Array, central: bool, one_sided: bool = False) -> list[Array]:
        """For each variable the one value it takes, or two if `central`. Near a bound both lie on one side."""
        lower, upper = self.model.xl, self.model.xu
        near = x + steps
        if not self.model.has_bounds and not one_sided:
            return [near, x - steps] if central else [near]
        reach = 2 if central else 1
        far = x + reach * steps if central else near
        blocked = (far > upper) | (far < lower)
        if not central and not np.count_nonzero(blocked):
            return [near]
        widest = np.where(upper - x >= x - lower, upper - x, lower - x) / reach
        inward = np.where(blocked, np.copysign(np.minimum(np.abs(steps), np.abs(widest)), widest), steps)
        values = [x + inward]
        if central:
            both = (np.abs(steps) <= np.minimum(upper - x, x - lower)) & (not one_sided)
            values = [np.where(both, near, values[0]), np.where(both, x - steps, x + 2 * inward)]
        return [np.minimum(np.maximum(value, lower), upper) for value in values]

    def slopes(
        self,
        sample: Sampler,
        base: Array,
        x: Array,
        columns: Array,
        steps: Array,
        central: bool,
        one_sided: bool = False,
    ) -> Array:
        """A row of partial derivatives for each variable in `columns`."""
        targets = self.targets(x, steps, central, one_sided)
        indices = columns.tolist()
        changes = sample(_moved(x, j, target) for target in targets for j in indices) - base
        offsets = [(target - x)[columns, None] for target in targets]
        return quotient([changes[: len(indices)], changes[len(indices) :]], offsets)

    def _repair(
        self,
        slopes: Array,
        sample: Sampler,
        base: Array,
        x: Array,
        columns: Array,
        steps: Array,
        central: bool,
        known: dict[Function, Matrix] | None,
    ) -> None:
        """Redoes the variables whose step left a function's domain: on one side, slanted inwards, or shorter."""
        for shrink in (1.0, 1e-2, 1e-4):
            for side in (-1.0, 1.0, 0.0):
                failed = ~np.isfinite(slopes).all(axis=1)
                if not failed.any():
                    return
                if side:
                    redone = self.slopes(sample, base, x, columns[failed], side * shrink * steps, central, True)
                    slopes[failed] = redone
                elif known is not None:
                    slopes[failed] = slanted_slopes(
                        self.model, sample, central, base, x, columns[failed], shrink * steps, known
                    )

    def _coloured(self, function: Function, x: Array, key: bytes, steps: Array, central: bool) -> Matrix:
        """A sparse Jacobian from one difference for each colour of columns."""
        pattern = function.sparsity
        assert pattern is not None
        if id(function) not in self._colours:
            self._colours[id(function)] = colour_columns(pattern)
        colours = self._colours[id(function)]
        groups = [colours == colour for colour in range(colours.max() + 1)]
        columns = pattern.indices
        entries = colours[columns], entry_rows(pattern)
        sample, base = self._sampler([function]), function.value(x, key)
        data = np.where(self.model.xl < self.model.xu, nan, 0.0)[columns]
        for side, one_sided in ((1.0, False), (-1.0, True), (1.0, True)):
            if isfinite(norm_1(data)):
                break
            targets = self.targets(x, side * steps, central, one_sided)
            changes = [(sample(np.where(group, target, x) for group in groups) - base)[entries] for target in targets]
            data = np.where(np.isfinite(data), data, quotient(changes, [(t - x)[columns] for t in targets]))
        function.njev += 1
        return sp.csr_array((data, columns, pattern.indptr), shape=pattern.shape)


def _moved(x: Array, j: int, target: Array) -> Array:
    point = x.copy()
    point[j] = target[j]
    return point
