"""What may be done at each event, in the order in which it is tried.

A strategy takes the run and the event. It returns a `Restart`, a `Finish`, or None if it does not apply. It may
evaluate the functions, which may find a better point to fall back on. Only the loop changes the run's other state.
"""

from __future__ import annotations

from ..events import FINAL_TRIGGERS, Trigger
from . import constraints, derivatives, failures, infeasibility, measurements, resets, solutions, sparse_path

CONVERGED, STOPPED, INFEASIBLE = Trigger.CONVERGED, Trigger.METHOD_STOPPED, Trigger.LOCALLY_INFEASIBLE
STUCK = (STOPPED, Trigger.POOR_MODEL)

STRATEGIES = (
    # Was the problem seen as it is?
    (constraints.relax_constraint_bounds, (INFEASIBLE,)),
    (constraints.restore_dependent_equalities, (STOPPED,)),
    (constraints.remove_dependent_equalities, (*STUCK, CONVERGED, Trigger.LARGE_MULTIPLIERS)),
    (derivatives.extend_sparsity_patterns, FINAL_TRIGGERS),
    # Does measured curvature show a solution, or a way on?
    (solutions.apply_gauss_newton_test, (CONVERGED, Trigger.SHORT_STEPS, STOPPED)),
    (solutions.apply_newton_test, (Trigger.SHORT_STEPS, STOPPED)),
    # Can the derivatives be trusted?
    (measurements.remeasure, (*STUCK, CONVERGED, INFEASIBLE, Trigger.SLOW_PROGRESS, Trigger.SCALING_OUTDATED)),
    (derivatives.start_bundle_method, (*STUCK, Trigger.SLOW_PROGRESS)),
    # Is the point what it seems to be?
    (solutions.confirm_convergence, (CONVERGED,)),
    (solutions.apply_acceptable_test, (STOPPED,)),
    (infeasibility.leave_stationary_violation, (STOPPED, INFEASIBLE)),
    # Did the method only lose its way?
    (sparse_path.switch_to_sparse_path, (*STUCK, INFEASIBLE, Trigger.LARGE_MULTIPLIERS)),
    (resets.reset_method, STUCK),
    # Then this is the end.
    (infeasibility.finish_infeasible, (STOPPED, INFEASIBLE)),
    (failures.finish_stalled, (STOPPED, INFEASIBLE)),
)
