"""What the loop is told, and what it may be told to do."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

from .._core.method import Iterate, MethodExit, MethodState
from .._core.point import Point
from .._core.termination import Verdict
from .._large.qp.solver import LargeQPSolver
from .diagnostics.noise import Roughness, measure_roughness
from .examination.first_order import FirstOrderError
from .problem import GuardedProblem

# An auxiliary solver that runs before the method. It returns the point where the method begins, or an exit.
Phase = Callable[[GuardedProblem, LargeQPSolver, Point, MethodState], Generator[Iterate, None, Point | MethodExit]]


class Trigger(Enum):
    """Why there is something to decide."""

    CONVERGED = auto()  # the point passes the first-order test, or that of the bundle method
    LOCALLY_INFEASIBLE = auto()  # the method has found a stationary point of the violation
    METHOD_STOPPED = auto()  # the method gets no further, and neither of the above holds
    SLOW_PROGRESS = auto()  # the line search keeps backtracking
    POOR_MODEL = auto()  # it has done so for long, or the run is very long
    COSTLY_STEPS = auto()  # the subproblems of a large problem have cost more than interior-point steps would
    SCALING_OUTDATED = auto()  # the run has left the range for which it was scaled


# The triggers after which the method cannot simply go on.
FINAL_TRIGGERS = (Trigger.CONVERGED, Trigger.LOCALLY_INFEASIBLE, Trigger.METHOD_STOPPED)


@dataclass(eq=False, repr=False)
class Event:
    """A point at which there is something to decide. It has a `kkt` error if it is feasible and may be the last."""

    trigger: Trigger
    problem: GuardedProblem
    point: Point
    kkt: FirstOrderError | None = None
    method_exit: MethodExit | None = None
    verdict: Verdict | None = None  # of a point that has CONVERGED
    is_as_requested: bool = False  # whether it also meets the user's absolute tolerances

    @property
    def is_final(self) -> bool:
        return self.trigger in FINAL_TRIGGERS

    @cached_property
    def roughness(self) -> Roughness:
        return measure_roughness(self.problem, self.point)


class Reason(Enum):
    """Why the method starts again, in the words of the log."""

    CONSTRAINTS = "the constraints conflict only by rounding, or repeat each other"
    MEASUREMENTS = "the scales, the errors of the values or the finite differences have been revised"
    LOWER_POINT = "the examination found a lower point"
    PLATEAU = "variables that ran onto a plateau are put back"
    LESS_VIOLATION = "a point with less violation was found"
    BUNDLE_METHOD = "the bundle method takes over, for a kink"
    INTERIOR_POINT = "interior-point steps take over, from x0"
    SPOILT_MODEL = "the model of the Hessian is reset"


@dataclass(slots=True, eq=False, repr=False)
class Restart:
    """Start the method again at `point`, which is in the units of `problem`."""

    reason: Reason | None  # None at the first start
    problem: GuardedProblem
    point: Point
    saved_state: dict[str, Any] | None = None  # a saved `MethodState` to go on with
    phase: Phase | None = None
    max_violation: float | None = None  # in place of the usual bound on the violation, until the next restart
