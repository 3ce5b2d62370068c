"""What may be done about each kind of evidence, in the order in which it is tried.

A remedy takes the run and the evidence, and changes neither, though it may evaluate the functions. It returns a
`Restart`, a `Finish`, or None if it does not apply.
"""

from __future__ import annotations

from .. import finish
from ..events import ANSWER, FINAL, Trigger
from . import constraints, derivatives, scaling, second_order

STUCK = (Trigger.ACCEPTABLE, Trigger.METHOD_STOPPED, Trigger.POOR_MODEL)
FAILED = (Trigger.LOCALLY_INFEASIBLE, Trigger.METHOD_STOPPED)

STRATEGIES = (
    # Was the problem seen as it is?
    (constraints.relax_constraint_bounds, (Trigger.LOCALLY_INFEASIBLE,)),
    (constraints.restore_dependent_equalities, (Trigger.METHOD_STOPPED,)),
    (constraints.remove_dependent_equalities, (*STUCK, Trigger.PASSED, Trigger.LARGE_MULTIPLIERS)),
    (derivatives.avoid_sentinel_value, (*ANSWER, Trigger.METHOD_STOPPED)),
    (scaling.narrower_sizes, FINAL),
    (derivatives.update_noise_level, (*STUCK, Trigger.SLOW_PROGRESS, Trigger.PASSED, Trigger.LOCALLY_INFEASIBLE)),
    (derivatives.extend_sparsity_patterns, FINAL),
    (derivatives.start_bundle_method, (*STUCK, Trigger.SLOW_PROGRESS)),
    (derivatives.use_central_differences, (*FAILED, Trigger.PASSED, Trigger.ACCEPTABLE, Trigger.LARGE_MULTIPLIERS)),
    (scaling.new_units, (Trigger.SCALING_OUTDATED,)),
    (scaling.units_of_the_answer, (Trigger.PASSED, Trigger.ACCEPTABLE, Trigger.METHOD_STOPPED)),
    # Is there a better point that first derivatives do not show?
    (second_order.follow_descent_direction, ANSWER),
    (second_order.leave_stationary_violation, FAILED),
    # Did the method only lose its way?
    (second_order.reset_method, STUCK),
    # Then this is the end.
    (finish.success, ANSWER),
    (finish.infeasibility, FAILED),
    (finish.stall, FAILED),
)
