"""A second start, with differenced Hessians and interior-point steps, where quasi-Newton steps have proved slow.

Each such Hessian costs several gradients, so it is bought only then. Models of pooling, power flow and the like have
many degenerate constraints. Their active sets are hard to find by SQP, while a barrier keeps away from them.
"""

from __future__ import annotations

import numpy as np

from ..events import Event, Reason, Restart
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..scaling.rescale import first_scales, rescaled

MIN_SWITCHED_VARIABLES = 30  # With fewer, dense iterations are so cheap that the method is better left to go on.
MAX_SWITCHED_DENSITY = 0.2  # The greatest share of nonzero entries in the Jacobian.


def start_interior_point(run: GuardedRun, event: Event) -> Restart | None:
    """From x0 again, since the method may have led to a poor place."""
    user, old = run.user, event.problem
    if not (user.defers_hessians if user.sparse else _suits_sparse_path(run, event)):
        return None
    user.defers_hessians = False
    if user.sparse and not run.new_hessian().is_exact:  # the Hessians are dense, or cannot be differenced
        return None
    user.use_sparse_path()
    scales = first_scales(user, run.options)
    problem = GuardedProblem(user, old.differences, scales, old.accuracy)
    if old.best is not None:
        problem.evaluate(problem.scaled_x(old.best.user_x))
    problem.differentiate(point := problem.evaluate(problem.scaled_x(run.start_x)))
    return Restart(Reason.INTERIOR_POINT, *rescaled(problem, point, run.options))


def _suits_sparse_path(run: GuardedRun, event: Event) -> bool:
    """For a problem of middling size. The interior-point phase needs Hessians, and so given derivatives."""
    user, problem, J = run.user, event.problem, event.point.J
    if not run.options.interior_start or run.warm or problem.accuracy.relative_noise or problem.differences.functions:
        return False
    if user.n < MIN_SWITCHED_VARIABLES or not user.functions or not np.isfinite(run.start_f):
        return False
    return bool(np.count_nonzero(J) <= MAX_SWITCHED_DENSITY * J.size)
