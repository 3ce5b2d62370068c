"""A second start, with interior-point steps, for a problem of middling size on which the dense method struggles.

Models of pooling, reactors and the like have many degenerate constraints. Their active sets are hard to find by SQP,
while a barrier keeps away from them until the end.
"""

from __future__ import annotations

import numpy as np

from ..events import Event, Reason, Restart
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..scaling.rescale import first_scales, rescaled

MIN_SWITCHED_VARIABLES = 30  # With fewer, dense iterations are so cheap that the method is better left to go on.
MAX_SWITCHED_DENSITY = 0.2  # The greatest share of nonzero entries in the Jacobian.


def switch_to_sparse_path(run: GuardedRun, event: Event) -> Restart | None:
    """From x0 again, since the method may have led to a poor place."""
    user, old = run.user, event.problem
    if not _is_suitable(run, event):
        return None
    user.use_sparse_path()
    scales = first_scales(user, run.options)
    problem = GuardedProblem(user, old.differences, scales, old.accuracy)
    if old.best is not None:
        problem.evaluate(problem.scaled_x(old.best.user_x))
    problem.differentiate(point := problem.evaluate(problem.scaled_x(run.start_x)))
    return Restart(Reason.INTERIOR_POINT, *rescaled(problem, point, run.options))


def _is_suitable(run: GuardedRun, event: Event) -> bool:
    user, J = run.user, event.point.J
    if user.sparse or not run.options.interior_start or run.warm is not None or event.problem.accuracy.relative_noise:
        return False
    if event.problem.differences.functions:  # the interior-point phase needs Hessians, and so given derivatives
        return False
    if user.n < MIN_SWITCHED_VARIABLES or not user.functions or not np.isfinite(run.start_f):
        return False
    return bool(np.count_nonzero(J) <= MAX_SWITCHED_DENSITY * J.size)
