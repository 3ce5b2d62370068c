"""Functions that are differenced at the same points, one variable at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import nan

import numpy as np

from ..linalg.arrays import Array, Matrix, dense_identity, is_finite, norm_inf, row_maxima, scaled
from ..qp.problem import QP
from ..qp.solver import QPSolver
from ..user.functions import Function
from ..user.problem import UserProblem
from .formulas import Stencil, complex_step_partials, partials_along_axes

MAX_SAMPLED_VALUES = 2**20  # The most function values held at once. A larger Jacobian is differenced in pieces.
COMPLEX_STEP = 1e-20  # The imaginary step, relative to a variable's typical magnitude. It suffers no cancellation.
RETRY_STEP_FACTORS = (1.0, 1e-2, 1e-4)  # Multiples of the step to try in turn where it leaves a function's domain.
INWARD_MARGIN = 1.5  # The room wanted inside a constraint, relative to the most that one difference can change it.

Known = dict[Function, Matrix]  # The derivatives at a point that have been computed so far.


class Batch:
    """Calls all its functions at one point before moving to the next, so a simulation that they share runs once.

    The batch's rows are the components of its functions, in order. A first function that is no constraint counts as
    the objective. If there are keep_feasible constraints, it is alone in its batch, and is only called within them.
    """

    min_columns = 1  # that are sampled at a time, however long they are

    def __init__(self, user: UserProblem, functions: Sequence[Function]) -> None:
        self.user, self.functions = user, list(functions)
        self.has_objective = functions[0] not in user.functions
        self.must_stay_feasible = self.has_objective and user.keep_feasible is not None
        self.free = (user.xl < user.xu).nonzero()[0]
        self._last_partials: Array | None = None

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each function."""
        return [slice(*ends) for ends in pairwise(accumulate((f.size for f in self.functions), initial=0))]

    @cached_property
    def size(self) -> int:
        return self.spans[-1].stop

    def sample(self, points: Iterable[Array]) -> Array:
        """The values at each point, one point to a line."""
        values, functions, must_stay_feasible = [], self.functions, self.must_stay_feasible
        for x in points:
            key = x.tobytes()
            if must_stay_feasible and not self.user.may_call_objective(self.user.constraints(x, key)):
                values.append(nan if functions[0] is self.user.objective else np.full(self.size, nan))
                continue
            for function in functions:
                values.append(function.value(x, key))
        return (np.array(values) if len(functions) == 1 else np.concatenate(values, axis=None)).reshape(-1, self.size)

    def jacobians(self, x: Array, steps: Array, stencil: Stencil, known: Known) -> list[Matrix]:
        """Each function's Jacobian. An objective that must stay feasible needs those of the constraints in `known`."""
        jacobian = self._jacobian(x, self.free, steps, stencil, known)
        return [jacobian[span].copy() for span in self.spans]

    def _jacobian(self, x: Array, columns: Array, steps: Array, stencil: Stencil, known: Known) -> Matrix:
        """With zeros in the other columns."""
        base = self.sample([x])
        if columns.size == x.size and x.size * self.size <= MAX_SAMPLED_VALUES:
            partials = self._partials(x, base, columns, steps, stencil, known)
        else:
            partials = np.zeros((x.size, self.size))
            for piece in self.pieces(columns):
                partials[piece] = self._partials(x, base, piece, steps, stencil, known)
        if self.must_stay_feasible:
            self._reuse_where_blocked(partials, x)
        return partials.T

    def pieces(self, columns: Array) -> list[Array]:
        """The columns, in groups that are sampled at a time."""
        size = max(self.min_columns, MAX_SAMPLED_VALUES // self.size)
        return [columns[first : first + size] for first in range(0, columns.size, size)]

    def _partials(self, x: Array, base: Array, columns: Array, steps: Array, stencil: Stencil, known: Known) -> Array:
        """A variable whose step leaves a domain is tried again: on each side, from further inside, and shorter."""
        if self.functions[0].scheme == "cs":
            return complex_step_partials(self.functions[0], x, columns, COMPLEX_STEP * stencil.typical_x)
        central = stencil.accuracy.central
        along_axes = partial(partials_along_axes, self.user, self.sample, base, x)
        partials = along_axes(columns, steps, central)
        if is_finite(partials) or not is_finite(base):
            return partials
        for factor in RETRY_STEP_FACTORS:
            for sign in (-1.0, 1.0):
                if (failed := ~np.isfinite(partials).all(axis=1)).any():
                    partials[failed] = along_axes(columns[failed], sign * factor * steps, central, one_sided=True)
            if self.must_stay_feasible and (failed := ~np.isfinite(partials).all(axis=1)).any():
                forward = partial(self._forward_partials, columns[failed])
                inside = self.from_inside(forward, row_maxima, x, factor * steps, central, known)
                partials[failed] = nan if inside is None else inside
        return partials

    def _forward_partials(self, columns: Array, x: Array, steps: Array) -> Array:
        return partials_along_axes(self.user, self.sample, self.sample([x]), x, columns, steps, central=False)

    def from_inside(
        self,
        forward: Callable[[Array, Array], Matrix],
        reach: Callable[[Matrix], Array],
        x: Array,
        steps: Array,
        central: bool,
        known: Known,
    ) -> Matrix | None:
        """Derivatives at a corner or on a curved boundary, where a variable can move neither way. None without room.

        `forward(at, steps)` takes forward differences a few steps further inside. In place of central ones, two
        such estimates are extrapolated to x. `reach(J)` is the most that one difference adds up of each row of J.
        """
        user, n = self.user, x.size
        assert user.keep_feasible is not None
        J = scaled(user.jacobian([known[each] for each in user.functions]), None, np.where(user.xl < user.xu, steps, 0))
        rows = np.flatnonzero((reach(J) > 0) & user.keep_feasible)
        units, kept = np.append(steps, reach(J[rows])), np.append(np.arange(n), n + rows)
        values, margins = np.append(x, user.constraints(x, x.tobytes())), np.where(kept < n, 0.0, INWARD_MARGIN)
        # A move may use half of the room that there is, since the second estimate doubles it.
        lower, upper = (0.5 * (bound - values)[kept] / units for bound in (user.lower, user.upper))
        move = self._shortest_move(scaled(J[rows], 1 / units[n:], None), lower + margins, upper - margins)
        if move is None:
            return None
        steps = steps / max(1.0, norm_inf(move)) ** (2 / 3 if central else 1 / 2)  # in a narrow corner the move is long

        def estimate(steps: Array) -> Matrix:
            return forward(np.clip(x + move * steps, user.xl, user.xu), steps)

        return 2 * estimate(steps) - estimate(2 * steps) if central else estimate(steps)

    def _shortest_move(self, J: Matrix, lower: Array, upper: Array) -> Array | None:
        """The shortest d for which the stacked (d, J @ d) lies within the bounds."""
        n = self.user.n
        step = (
            None
            if (lower > upper).any()
            else QPSolver().solve(QP(dense_identity(n, 1.0), np.zeros(n), J, lower, upper))
        )
        return None if step is None else step.d

    def _reuse_where_blocked(self, partials: Array, x: Array) -> None:
        """Fills in the lines of variables that have no room between a bound and a keep_feasible constraint.

        Such a line affects only the multipliers of those two, so the one from the previous point will do.
        """
        if self._last_partials is not None:
            is_blocked = ((x == self.user.xl) | (x == self.user.xu)) & np.isnan(partials[:, 0])
            partials[is_blocked] = self._last_partials[is_blocked]
        if is_finite(partials):
            self._last_partials = partials
