"""Differences the functions that have a sparsity pattern by colours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..._core.differences.batch import Batch
from ..._core.differences.formulas import Stencil
from ..._core.differences.jacobian import Differences
from ..._core.linalg.arrays import Array, Matrix
from ..._core.user.functions import Function
from ..user_problem import SparseAwareProblem, refuse_if_too_large
from .batch import SparseBatch
from .by_colour import ColouredDifferences, detect_and_colour

MIN_DETECTION_VARIABLES = 50  # Below this size, detecting a sparsity pattern takes about as many calls as it saves.


class SparseDifferences(Differences):
    """With `detects`, it looks for the patterns that are not given."""

    user: SparseAwareProblem

    def __init__(self, user: SparseAwareProblem, *steps: Any, detects: bool = True) -> None:
        self.detects = detects and user.n >= MIN_DETECTION_VARIABLES
        self.coloured: list[ColouredDifferences] = []
        self._has_patterns = False
        super().__init__(user, *steps)

    def batch(self, functions: Sequence[Function]) -> SparseBatch:
        batch = self._new_batch(functions)
        batch.skips_unused = self.detects and functions[0].scheme != "cs"
        return batch

    def _new_batch(self, functions: Sequence[Function]) -> SparseBatch:
        return SparseBatch(self.user, functions)

    def gradient_and_jacobians(
        self, x: Array, key: bytes, stencil: Stencil, objective: bool
    ) -> tuple[Array, list[Matrix]]:
        if not self._has_patterns:
            self.separate(self._colour_constraints(x, stencil.typical_x))
            self._has_patterns = True
        return super().gradient_and_jacobians(x, key, stencil, objective)

    def _colour_constraints(self, x: Array, typical_x: Array) -> list[ColouredDifferences]:
        found = []
        for batch in self.batches:
            constraints = batch.functions[1:] if batch.has_objective else batch.functions
            groups = [[function] for function in constraints if function.sparsity is not None]
            groups.append([function for function in constraints if function.sparsity is None])
            found += [self.colour(group, x, typical_x, batch.has_objective) for group in groups if group]
        return [coloured for coloured in found if coloured]

    def colour(
        self, functions: list[Function], x: Array, typical_x: Array, may_read_objective: bool
    ) -> ColouredDifferences | None:
        """By the pattern that is given for one function, or by what can be detected of several."""
        first = functions[0]
        if first.sparsity is not None:
            coloured = ColouredDifferences(self.batch(functions), first.sparsity, is_given=True)
            coloured.store_linear_rows(x, typical_x)
            return coloured
        if self.detects and first.scheme != "cs":
            batch = self.batch(functions)
            is_worthwhile = batch.free.size >= MIN_DETECTION_VARIABLES
            return detect_and_colour(batch, x, typical_x, may_read_objective) if is_worthwhile else None
        for function in functions:
            refuse_if_too_large(function, function.size * x.size)
        return None

    def separate(self, found: list[ColouredDifferences]) -> None:
        """Moves the functions that have colours into batches of their own."""
        taken = {function for coloured in found for function in coloured.batch.functions}
        batches: list[Batch] = [coloured.batch for coloured in found]
        for coloured in found:
            coloured.batch.coloured = coloured
        for batch in self.batches:
            if taken.isdisjoint(batch.functions):
                batches.append(batch)
            elif others := [function for function in batch.functions if function not in taken]:
                batches.append(self.batch(others))
        self.coloured += found
        self.set_batches(batches)

    def patterns_widen(self, x: Array, stencil: Stencil) -> bool:
        """Checks the patterns at x strictly, along a new direction, and returns whether any had to grow."""
        before = sum(coloured.widenings for coloured in self.coloured)
        for coloured in self.coloured:
            coloured.jacobians(x, self.steps_at(coloured.batch.functions[0], x, stencil), stencil, {}, is_strict=True)
        return sum(coloured.widenings for coloured in self.coloured) > before

    def describe(self) -> list[dict[str, Any]]:
        return [coloured.describe() for coloured in self.coloured]
