"""Differences the functions that have a sparsity pattern by colours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.differences.by_column import ColumnDifferences
from ..._core.differences.formulas import Stencil
from ..._core.differences.jacobian import Differences
from ..._core.linalg.arrays import Array, Matrix
from ..._core.user.functions import Function
from ..user_problem import SparseAwareProblem, refuse_if_too_large
from .batch import SparseBatch
from .by_colour import ColouredDifferences, detect_and_colour
from .by_column import LargeColumnDifferences

MIN_DETECTION_VARIABLES = 50  # Below this size, detecting a sparsity pattern takes about as many calls as it saves.


class SparseDifferences(Differences):
    """With `detects`, it looks for the patterns that are not given."""

    user: SparseAwareProblem

    def __init__(self, user: SparseAwareProblem, *steps: Any, detects: bool = True) -> None:
        super().__init__(user, *steps)
        self.coloured: dict[Function, ColouredDifferences] = {}  # by a batch's first function
        self.detects = detects and user.n >= MIN_DETECTION_VARIABLES
        self._has_patterns = not self.detects
        for function in self.functions:
            self._has_patterns &= function.sparsity is None
            if function.sparsity is None and (not detects or function.scheme == "cs"):
                refuse_if_too_large(function, function.size * user.n)

    def batch(self, functions: Sequence[Function]) -> SparseBatch:
        return SparseBatch(self.user, functions)

    def gradient_and_jacobians(
        self, x: Array, key: bytes, stencil: Stencil, objective: bool
    ) -> tuple[Array, list[Matrix]]:
        if not self._has_patterns:
            self._find_patterns(x, stencil.typical_x)
        return super().gradient_and_jacobians(x, key, stencil, objective)

    def _new_columns(self, functions: Sequence[Function]) -> ColumnDifferences:
        return LargeColumnDifferences(self.batch(functions), self.detects)

    def _shortcut(
        self, batch: Sequence[Function], x: Array, key: bytes, steps: Array, stencil: Stencil
    ) -> list[Matrix] | None:
        if batch[0] in self.coloured:
            return self.coloured[batch[0]].derivatives(x, steps, stencil)
        return super()._shortcut(batch, x, key, steps, stencil)

    def _find_patterns(self, x: Array, typical_x: Array) -> None:
        """Moves the constraints that have a sparsity pattern, given or detected, into batches of their own."""
        user, plans, others = self.user, [], []
        may_detect = self.detects and np.count_nonzero(user.xl < user.xu) >= MIN_DETECTION_VARIABLES
        for functions in self.batches:
            constraints, coloured = [function for function in functions if function is not user.objective], None
            if constraints and constraints[0].sparsity is not None:
                coloured = ColouredDifferences(self.batch(constraints), constraints[0].sparsity, is_given=True)
                coloured.store_linear_rows(x, typical_x)
            elif constraints and may_detect and constraints[0].scheme != "cs":
                has_objective = len(constraints) < len(functions)
                coloured = detect_and_colour(self.batch(constraints), x, typical_x, has_objective)
            plans += [coloured] if coloured else []
            taken = set(coloured.batch.functions if coloured else ())
            others.append([function for function in functions if function not in taken])
        self.coloured = {plan.batch.functions[0]: plan for plan in plans}
        self.batches = [plan.batch.functions for plan in plans] + [functions for functions in others if functions]
        self._is_one_batch &= not plans
        self._has_patterns = True

    def patterns_widen(self, x: Array, stencil: Stencil) -> bool:
        """Checks the patterns at x strictly, along a new direction, and returns whether any had to grow."""
        before = sum(coloured.widenings for coloured in self.coloured.values())
        for first, coloured in self.coloured.items():
            coloured.derivatives(x, self._steps(first, stencil), stencil, is_strict=True)
        return sum(coloured.widenings for coloured in self.coloured.values()) > before

    def describe(self) -> list[dict[str, Any]]:
        return [coloured.describe() for coloured in self.coloured.values()]
