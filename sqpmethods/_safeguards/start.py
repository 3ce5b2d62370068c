"""The first decision of a run: where, and in which units, the method begins."""

from __future__ import annotations

from .._core.run import Finish
from .._core.start import first_point
from .events import Restart
from .run import GuardedRun
from .scaling.rescale import first_scales, rescaled


def start(run: GuardedRun) -> Restart | Finish:
    user, problem, warm = run.user, run.problem, run.warm
    if isinstance(point := first_point(problem, user.x0 if warm is None else warm.x), Finish):
        return point
    if warm is not None:
        if (saved_state := warm.saved_state(run.method.name, problem, point)) is not None:
            return Restart(None, problem, point, saved_state)
        # In other units, the earlier answer may be far worse than x0.
        cold = problem.but(scales=first_scales(user, run.options))
        if (given := cold.evaluate(cold.scaled_x(user.x0))) is cold.best and cold.differentiate(given):
            problem, point = cold, given
    return Restart(None, *rescaled(problem, point, run.options))
