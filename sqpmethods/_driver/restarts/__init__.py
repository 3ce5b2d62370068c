"""What may be done about each kind of evidence, in the order in which it is tried.

A remedy takes the run and the evidence, and changes neither, though it may evaluate the functions. It returns a
`Restart`, a `Finish`, or None if it does not apply.
"""

from __future__ import annotations

from .. import finish as endings
from ..events import ANSWER, FINAL, Cause
from . import constraints as limits
from . import derivatives as resolution
from . import scaling as sizes
from . import second_order as search

STUCK = (Cause.ACCEPTABLE, Cause.HALTED, Cause.STRUGGLING)
FAILED = (Cause.CONFLICT, Cause.HALTED)

REMEDIES = (
    # Was the problem seen as it is?
    (limits.wider_limits, (Cause.CONFLICT,)),
    (limits.all_rows, (Cause.HALTED,)),
    (limits.fewer_rows, (*STUCK, Cause.PASSED, Cause.STRAINED)),
    (resolution.off_the_plateau, (*ANSWER, Cause.HALTED)),
    (sizes.narrower_sizes, FINAL),
    (resolution.new_resolution, (*STUCK, Cause.SLOW, Cause.PASSED, Cause.CONFLICT)),
    (resolution.wider_patterns, FINAL),
    (resolution.along_the_kinks, (*STUCK, Cause.SLOW)),
    (resolution.finer_differences, (*FAILED, Cause.PASSED, Cause.ACCEPTABLE, Cause.STRAINED)),
    (sizes.new_units, (Cause.DRIFTED,)),
    (sizes.units_of_the_answer, (Cause.PASSED, Cause.ACCEPTABLE, Cause.HALTED)),
    # Is there a better point that first derivatives do not show?
    (search.way_down_nearby, ANSWER),
    (search.less_violation_nearby, FAILED),
    # Did the method only lose its way?
    (search.fresh_models, STUCK),
    # Then this is the end.
    (endings.success, ANSWER),
    (endings.infeasibility, FAILED),
    (endings.stall, FAILED),
)
