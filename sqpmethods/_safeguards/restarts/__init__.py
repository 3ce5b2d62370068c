"""What may be done at each event, in the order in which it is tried.

A strategy takes the run and the event. It returns a `Restart`, a `Finish`, or None if it does not apply. It may
evaluate the functions, which may find a better point to fall back on. Only the loop changes the run's other state.
"""

from __future__ import annotations

from ..events import FINAL_TRIGGERS, Trigger
from . import constraints, derivatives, failures, infeasibility, measurements, resets, solutions, sparse_path

CONVERGED, STOPPED, INFEASIBLE = Trigger.CONVERGED, Trigger.METHOD_STOPPED, Trigger.LOCALLY_INFEASIBLE
STUCK, SLOW = (STOPPED, Trigger.POOR_MODEL), Trigger.SLOW_PROGRESS

STRATEGIES = (
    # Was the problem seen as it is?
    (constraints.relax_constraint_bounds, (INFEASIBLE,)),
    (constraints.restore_dependent_equalities, (STOPPED,)),
    (constraints.remove_dependent_equalities, (*STUCK, SLOW, CONVERGED)),
    (derivatives.extend_sparsity_patterns, FINAL_TRIGGERS),
    (measurements.confirm_measurements, (*STUCK, SLOW, CONVERGED)),
    # Is the point a solution, or is there a lower one nearby?
    (solutions.examine, (*STUCK, SLOW, CONVERGED)),
    # Can the derivatives be trusted?
    (measurements.remeasure, (*STUCK, SLOW, INFEASIBLE, Trigger.SCALING_OUTDATED)),
    (derivatives.start_bundle_method, (*STUCK, SLOW)),
    (measurements.use_central_differences, (STOPPED, INFEASIBLE)),  # only now, since they would smooth a kink over
    (solutions.accept, (STOPPED,)),
    (infeasibility.leave_stationary_violation, (STOPPED, INFEASIBLE)),
    # Did the method only lose its way?
    (sparse_path.start_interior_point, (*STUCK, INFEASIBLE, Trigger.COSTLY_STEPS)),
    (resets.reset_method, STUCK),
    # Then this is the end.
    (infeasibility.finish_infeasible, (STOPPED, INFEASIBLE)),
    (failures.finish_stalled, (STOPPED, INFEASIBLE)),
)
