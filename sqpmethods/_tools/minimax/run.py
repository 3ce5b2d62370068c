"""A run on the epigraph problem, whose results and best point are those of the minimax problem."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from math import inf, nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._core.linalg.arrays import Array, norm_inf
from ..._core.output.callbacks import Callback
from ..._core.output.result import slsqp_multipliers
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.run import Finish
from ..._core.status import Status, Stop
from ..._core.user.ranking import rank
from ..._safeguards.problem import GuardedProblem
from ..._safeguards.run import GuardedRun
from .epigraph import Epigraph

CONCLUSIVE_STATUSES = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)  # Each is about one particular point.


class _CallbackWithoutT(Callback):
    def __call__(self, z: Array, state: Callable[[], OptimizeResult]) -> None:
        super().__call__(z[:-1], state)


class MinimaxRun(GuardedRun):
    """Keeps the iterate whose largest objective is least.

    The driver would pass it over as infeasible, since an iterate's objectives are seldom all quite below t.
    """

    user: Epigraph
    _best_iterate: tuple[Point, GuardedProblem] | None = None
    _best_rank = (inf, inf)

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        if self.callback is not None:
            self.callback = _CallbackWithoutT(self.callback.function, self.callback.run)

    def visit(self, point: Point, *args: Any, **keywords: Any) -> None:
        if (its_rank := self._rank(point, self.problem)) <= self._best_rank:
            self._best_iterate, self._best_rank = (point, self.problem), its_rank
        super().visit(point, *args, **keywords)

    def _rank(self, point: Point, problem: Problem) -> tuple[float, float]:
        values = self.user.objectives.values.get(point.user_x[:-1].tobytes())
        return rank(self._violation(point, problem), inf if values is None else self.user.largest(values))

    def _violation(self, point: Point, problem: Problem) -> float:
        """Of the user's own constraints."""
        return norm_inf(problem.user_violation(point)[: self.user.blocks[-1].rows.start])

    def finish(self, finish: Finish) -> OptimizeResult:
        chosen = self.problem.best if finish.problem is None else finish.point
        if (
            finish.status not in CONCLUSIVE_STATUSES
            and self._best_iterate is not None
            and (chosen is None or self._best_rank < self._rank(chosen, finish.problem or self.problem))
        ):
            with suppress(Stop):  # its values may have left the cache, with no budget left to compute them again
                self.problem.best = self.problem.adopt(*self._best_iterate)
                finish = Finish(finish.status, finish.message)
        return super().finish(finish)

    def result(self, point: Point | None, finish: Finish | None) -> OptimizeResult:
        """The epigraph's result without t and without the constraints f_i <= t."""
        result, user, problem = super().result(point, finish), self.user, self.problem
        *own_blocks, below_t = user.blocks
        x, t, last = result.x[:-1], result.x[-1], len(own_blocks)
        margins, weights = result.constr.pop(last), np.maximum(result.v.pop(last), 0.0)
        weights /= weights.sum() or nan
        objectives = user.objectives.values.get(x.tobytes(), margins[: user.objectives.size] + t).copy()
        if user.has_bounds:
            result.constr[-1], result.v[-1] = x.copy(), result.v[-1][:-1]
        gradient = np.full(x.size, nan)
        if point is not None and point.J is not None:
            multipliers = np.append(np.zeros(user.n + below_t.rows.start), weights)
            gradient = problem.user_residual(point, problem.scaled_multipliers(multipliers))[:-1]
        jac, residual = np.where(np.isnan(result.jac[:-1]), nan, gradient), result.lagrangian_grad[:-1]
        is_differenced = user.objectives.jac is None
        result.update(
            x=x,
            fun=user.largest(objectives),
            objectives=objectives,
            weights=weights.reshape(-1, objectives.size).sum(axis=0),
            multipliers=slsqp_multipliers(own_blocks, result.v),
            jac=jac,
            grad=jac.copy() if is_differenced else gradient,
            lagrangian_grad=residual,
            optimality=np.float64(norm_inf(residual)),
            constr_violation=np.float64(nan if point is None else self._violation(point, problem)),
            nfev=user.objectives.nfev,
            njev=user.functions[-1].njev if is_differenced else user.objectives.njev,
        )
        return result
