"""Finite differences of a fit: the residuals take the objective's place, and the chain rule gives its gradient."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._core.differences.batch import Batch, Known
from ..._core.differences.formulas import Stencil
from ..._core.differences.jacobian import MIN_GIVEN_STEP
from ..._core.linalg.arrays import EPS, Array, Matrix
from ..._core.user.functions import Function
from ..._large.differences.batch import SparseBatch
from ..._parallel.differences import ParallelDifferences
from .residuals import FitProblem

DEFAULT_STEP = EPS**0.5  # The relative step for which a zero in `diff_step` stands.


class FitDifferences(ParallelDifferences):
    user: FitProblem
    _has_sought_pattern = False

    def batch(self, functions: Sequence[Function]) -> SparseBatch:
        cost = self.user.objective
        cost.residuals.scheme = cost.scheme
        return super().batch([cost.residuals if function is cost else function for function in functions])

    def gradient_and_jacobians(
        self, x: Array, key: bytes, stencil: Stencil, objective: bool
    ) -> tuple[Array, list[Matrix]]:
        """These calls do not count towards `max_nfev`."""
        cost, calls_before = self.user.objective, self.user.objective.nfev
        cost.is_differencing = True
        try:
            if objective and cost.jac is None and not self._has_sought_pattern:
                self._colour_residuals(x, stencil)
            return super().gradient_and_jacobians(x, key, stencil, objective)
        finally:
            cost.is_differencing = False
            cost.difference_calls += cost.nfev - calls_before

    def differentiate(self, batch: Batch, x: Array, stencil: Stencil, known: Known) -> None:
        if not batch.has_objective:
            super().differentiate(batch, x, stencil, known)
            return
        cost, key = self.user.objective, x.tobytes()
        residuals = cost.residuals.values.setdefault(key, cost.residuals_at(x))
        cost.make_room()
        super().differentiate(batch, x, stencil, known)
        known[cost] = cost.linearise(key, residuals, known.pop(cost.residuals))
        cost.njev += 1
        cost.difference_at = partial(self._difference_again, stencil=stencil)

    def _difference_again(self, x: Array, stencil: Stencil) -> None:
        self.gradient_and_jacobians(x, x.tobytes(), stencil, True)

    def _colour_residuals(self, x: Array, stencil: Stencil) -> None:
        """Not if constraints read what `fun` leaves in the user's model, and so need it called at their own points."""
        user, self._has_sought_pattern = self.user, True
        if coloured := self.colour([user.objective.residuals], x, stencil.typical_x, False):
            nearby = np.clip(x + stencil.step * stencil.typical_x, user.xl, user.xu)
            is_shared = len(self.batches[-1].functions) > 1
            if not (is_shared and user.constraints_depend_on_objective_call(x, nearby)):
                self.separate([coloured])

    def steps_at(self, function: Function, x: Array, stencil: Stencil) -> Array:
        """`diff_step` times |x|. As x nears zero, a step stops at the shorter of its first length and the default."""
        cost = self.user.objective
        if function is not cost.residuals or cost.diff_step is None or not stencil.accuracy.given_steps:
            return super().steps_at(function, x, stencil)
        first, default = cost.diff_step * np.abs(self.user.x0), stencil.step * stencil.typical_x
        shortest = np.where(first > MIN_GIVEN_STEP * stencil.typical_x, np.minimum(first, default), default)
        return np.maximum(cost.diff_step * np.abs(x), shortest)
