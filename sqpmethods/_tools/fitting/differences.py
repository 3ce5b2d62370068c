"""Finite differences of a fit: the residuals take the objective's place, and the chain rule gives its gradient."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from math import inf, nan
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.differences.formulas import Stencil
from ..._core.differences.jacobian import MIN_GIVEN_STEP
from ..._core.linalg.arrays import Array, Matrix, scaled, sparsified
from ..._core.qp.problem import QP
from ..._core.user.functions import Function
from ..._large.differences.by_colour import ColouredDifferences, detect_and_colour
from ..._large.differences.by_column import LargeColumnDifferences
from ..._large.linalg.sparse_plus_low_rank import identity
from ..._large.qp.solver import LargeQPSolver
from ..._large.user_problem import MAX_JACOBIAN_ENTRIES, SparseAwareProblem
from ..._parallel.differences import ParallelBatch, ParallelDifferences
from ..._parallel.workers import Workers
from .residuals import FitProblem

STEP_REUSE_RATIO = 100.0  # A difference is not taken again for a step that is within this factor of the last one.
INWARD_MARGIN = 3.0  # The room wanted inside a constraint, relative to the most that one difference can change it.
MAX_INWARD_SHIFT = 100.0  # The move that is expected to make that room at most, in steps, for each variable.


class ObjectiveLikeBatch(ParallelBatch):
    """Its first function is a vector one that, like the objective, may only be called within `keep_feasible`."""

    def __init__(self, user: SparseAwareProblem, functions: Sequence[Function], workers: Workers | None) -> None:
        super().__init__(user, functions, workers)
        self.must_stay_feasible = user.keep_feasible is not None

    def sample(self, points: Iterable[Array], undefined: float | None = None) -> Array:
        if not self.must_stay_feasible:
            return super().sample(points)
        (function,), user, values = self.functions, self.user, []
        for x in self.ready(points):
            is_allowed = user.may_call_objective(user.constraints(x, x.tobytes()))
            values.append(function.value(x, x.tobytes()) if is_allowed else np.full(function.size, nan))
        return np.array(values).reshape(-1, function.size)


class FitDifferences(ParallelDifferences):
    user: FitProblem
    _has_sought_pattern = False
    _last_steps: tuple[bytes, Any, Any] = (b"", None, None)

    def differentiate_batch(
        self, batch: Sequence[Function], x: Array, key: bytes, stencil: Stencil, known: dict[Function, Matrix]
    ) -> list[Matrix]:
        cost = self.user.objective
        if batch[0] is not cost:
            return super().differentiate_batch(batch, x, key, stencil, known)
        residuals, calls_before = cost.residuals_at(x), cost.nfev
        cost.residuals.values.setdefault(key, residuals)
        cost.make_room()
        cost.is_differencing = True
        try:
            jacobian, *others = self._jacobians(batch[1:], x, key, stencil, known)
        finally:
            cost.is_differencing = False
            cost.difference_calls += cost.nfev - calls_before
        cost.njev += 1
        cost.difference_at = partial(self._difference_again, stencil=stencil)
        return [cost.linearise(key, residuals, jacobian), *others]

    def _difference_again(self, x: Array, stencil: Stencil) -> None:
        self.gradient_and_jacobians(x, x.tobytes(), stencil, True)

    def _jacobians(
        self, constraints: Sequence[Function], x: Array, key: bytes, stencil: Stencil, known: dict[Function, Matrix]
    ) -> list[Matrix]:
        """Of the residuals, and then of the constraints that would share the objective's points."""
        cost = self.user.objective
        residuals, steps = cost.residuals, self._reused_steps(self._residual_steps(x, stencil), key, stencil)
        if not self._has_sought_pattern:
            self._has_sought_pattern, residuals.scheme = True, cost.scheme
            if (coloured := self._colour_residuals(constraints, x, stencil)) is not None:
                self.coloured[residuals] = coloured
        if residuals in self.coloured and (jacobian := self._by_colours(x, steps, stencil, known)) is not None:
            others = super().differentiate_batch(constraints, x, key, stencil, known) if constraints else []
            return [jacobian, *others]
        if self.user.is_huge and self.user.keep_feasible is not None and residuals.size * x.size > MAX_JACOBIAN_ENTRIES:
            if cost.linearisations:  # the run is under way, and goes on as at any point where a derivative is undefined
                return [sp.csr_array(([nan], ([0], [0])), shape=(residuals.size, x.size))]
            raise ValueError(
                f"A Jacobian of shape {(residuals.size, x.size)} is too large to difference column by column "
                "within the constraints that must stay feasible. Pass a jac that returns a sparse array, or "
                "jac_sparsity and constraints that have an interior."
            )
        if residuals not in self._by_column:
            batch = ObjectiveLikeBatch(self.user, [residuals, *constraints], self.workers)
            self._by_column[residuals] = LargeColumnDifferences(batch, self.detects)
        for function in constraints:
            function.njev += 1
        return self._by_column[residuals].derivatives(x, steps, stencil, known)

    def _residual_steps(self, x: Array, stencil: Stencil) -> Array:
        """`diff_step` times |x|. As x nears zero, a step stops at the shorter of its first length and the default."""
        cost = self.user.objective
        if cost.diff_step is None or not stencil.accuracy.given_steps:
            return self._steps(cost, stencil)
        first, default = cost.diff_step * np.abs(self.user.x0), stencil.step * stencil.typical_x
        shortest = np.where(first > MIN_GIVEN_STEP * stencil.typical_x, np.minimum(first, default), default)
        return np.maximum(cost.diff_step * np.abs(x), shortest)

    def _reused_steps(self, steps: Array, key: bytes, stencil: Stencil) -> Array:
        """New scale factors change the steps at a point. Those that were about right stay, and so cost no call."""
        last_key, last_accuracy, last_steps = self._last_steps
        if key == last_key and stencil.accuracy is last_accuracy:
            steps = np.where(np.maximum(steps / last_steps, last_steps / steps) < STEP_REUSE_RATIO, last_steps, steps)
        self._last_steps = key, stencil.accuracy, steps
        return steps

    def _by_colours(self, x: Array, steps: Array, stencil: Stencil, known: dict[Function, Matrix]) -> Matrix | None:
        """On a `keep_feasible` constraint a colour may have room on neither side.

        The Jacobian is then extrapolated from those at two points a little further inside.
        """
        user, coloured = self.user, self.coloured[self.user.objective.residuals]
        if parts := coloured.derivatives(x, steps, stencil):
            return parts[0]
        if user.keep_feasible is None or (shift := _inward_shift(user, x, steps, known)) is None:
            return None
        near, far = (coloured.derivatives(np.clip(x + k * shift, user.xl, user.xu), steps, stencil) for k in (1, 2))
        return 2 * near[0] - far[0] if near and far else None

    def _colour_residuals(
        self, constraints: Sequence[Function], x: Array, stencil: Stencil
    ) -> ColouredDifferences | None:
        user, residuals = self.user, self.user.objective.residuals
        batch = ObjectiveLikeBatch(user, [residuals], self.workers)
        if residuals.sparsity is not None:
            coloured: ColouredDifferences | None = ColouredDifferences(batch, residuals.sparsity, is_given=True)
            assert coloured is not None
            coloured.store_linear_rows(x, stencil.typical_x)
        elif self.detects and residuals.scheme != "cs":
            coloured = detect_and_colour(batch, x, stencil.typical_x, False)
        else:
            return None
        if coloured is not None and constraints:
            # Constraints that read what `fun` leaves in the user's model need it called at each of their own points.
            nearby = np.clip(x + self._steps(residuals, stencil), user.xl, user.xu)
            if user.constraints_depend_on_objective_call(x, nearby):
                return None
        return coloured


def _inward_shift(user: SparseAwareProblem, x: Array, steps: Array, known: dict[Function, Matrix]) -> Array | None:
    """The shortest move after which no difference with these steps can leave the linearised `keep_feasible` set."""
    assert user.keep_feasible is not None
    J = scaled(sparsified(user.jacobian([known[function] for function in user.functions])), None, steps)
    reach, c = np.maximum(abs(J) @ np.ones(x.size), 1e-300), user.constraints(x, x.tobytes())
    lower = np.where(user.keep_feasible, (user.lower[x.size :] - c) / reach + INWARD_MARGIN, -inf)
    upper = np.where(user.keep_feasible, (user.upper[x.size :] - c) / reach - INWARD_MARGIN, inf)
    lower, upper = np.append((user.xl - x) / steps, lower), np.append((user.xu - x) / steps, upper)
    lower, upper = np.maximum(lower, 0.5 * lower), np.minimum(upper, 0.5 * upper)  # twice the move must do as well
    if np.any(lower > upper):
        return None
    # No move that is still a local one can reach a bound beyond this, and leaving those out keeps the QP well scaled.
    farthest = MAX_INWARD_SHIFT * x.size
    lower, upper = np.where(lower < -farthest, -inf, lower), np.where(upper > farthest, inf, upper)
    step = LargeQPSolver().solve(
        QP(identity(x.size, 1.0, True), np.zeros(x.size), scaled(J, 1 / reach, None), lower, upper)
    )
    return None if step is None else step.d * steps
