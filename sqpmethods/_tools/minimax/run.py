"""A run on the epigraph problem, whose results and best point are those of the minimax problem."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from math import inf, nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._core.linalg.arrays import Array, bound_violation, norm_inf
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
        violation = norm_inf(problem.user_violation(point)[: self.user.blocks[-1].rows.start])
        return rank(violation, inf if values is None else self.user.largest(values))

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
        x, t, last = result.x[:-1], result.x[-1], len(user.blocks) - 1
        objectives = user.objectives.values.get(x.tobytes(), result.constr[last][: user.objectives.size] + t).copy()
        weights = np.maximum(result.v[last], 0.0)
        weights /= weights.sum() or nan
        gradient = np.full(x.size, nan)
        if point is not None and point.J is not None:
            multipliers = np.append(np.zeros(user.n + user.m - weights.size), weights)
            gradient = problem.user_residual(point, problem.scaled_multipliers(multipliers))[:-1]
        for parts in (result.constr, result.v):
            parts[last:] = [of_bounds[:-1] for of_bounds in parts[last + 1 :]]
        own = slice(user.n, user.n + user.blocks[last].rows.start)
        values = np.concatenate([np.zeros(0), *result.constr[:last]])
        is_unknown = np.isnan(result.jac[:-1])
        result.update(
            x=x,
            fun=user.largest(objectives),
            objectives=objectives,
            weights=weights.reshape(-1, objectives.size).sum(axis=0),
            multipliers=slsqp_multipliers(user.blocks[:last], result.v),
            jac=np.where(is_unknown, nan, gradient),
            grad=np.where(is_unknown & (user.objectives.jac is None), nan, gradient),
            lagrangian_grad=result.lagrangian_grad[:-1],
            optimality=np.abs(result.lagrangian_grad[:-1]).max(),
            constr_violation=np.abs(bound_violation(values, user.lower[own], user.upper[own])).max(initial=0.0),
            nfev=user.objectives.nfev,
            njev=user.functions[-1].njev if user.objectives.jac is None else user.objectives.njev,
        )
        return result
