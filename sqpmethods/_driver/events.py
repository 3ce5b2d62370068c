"""What the loop is told, and what it may be told to do."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

from .._diagnostics.noise import Roughness, measure
from .._linalg.arrays import Array
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.protocol import Iterate, MethodExit, MethodState
from .._status import Status
from .termination import Grade

# Steps that come before the method's. They end at the point where the method begins, or in a halt.
Phase = Callable[[ScaledProblem, QPSolver, Point, MethodState], Generator[Iterate, None, Point | MethodExit]]


class Trigger(Enum):
    """Why there is something to decide."""

    PASSED = auto()  # the point passes the test
    ACCEPTABLE = auto()  # the method gets no further, and the point passes the weaker test
    NONSMOOTH_STATIONARY = auto()  # the point is on a kink, and the gradients around it balance
    LOCALLY_INFEASIBLE = auto()  # the method holds it to be one of least violation
    METHOD_STOPPED = auto()  # the method gets no further, and none of the above holds
    SLOW_PROGRESS = auto()  # the run is long, or the line search keeps cutting its steps
    POOR_MODEL = auto()  # its models have served it poorly for a while
    LARGE_MULTIPLIERS = auto()  # the multipliers dwarf the slope that they balance
    SCALING_OUTDATED = auto()  # the units no longer suit


ANSWER = (Trigger.PASSED, Trigger.ACCEPTABLE, Trigger.NONSMOOTH_STATIONARY)
FINAL = (*ANSWER, Trigger.LOCALLY_INFEASIBLE, Trigger.METHOD_STOPPED)  # after these the method cannot simply go on


@dataclass(eq=False, repr=False)
class Event:
    """A point at which there is something to decide. It has a `grade` if it is feasible and the method has ended."""

    trigger: Trigger
    problem: ScaledProblem
    point: Point
    grade: Grade | None = None
    method_exit: MethodExit | None = None

    @property
    def is_final(self) -> bool:
        return self.trigger in FINAL

    @cached_property
    def roughness(self) -> Roughness:
        return measure(self.problem, self.point, self.problem.errors(), is_quick=not self.is_final)


class Reason(Enum):
    """Why the method starts, or starts again."""

    START = auto()
    RELAXED_BOUNDS = auto()
    EQUALITIES_REMOVED = auto()
    EQUALITIES_RESTORED = auto()
    SPARSITY = auto()
    SENTINEL_VALUE = auto()
    NOISE_LEVEL = auto()
    BUNDLE_METHOD = auto()
    CENTRAL_DIFFERENCES = auto()
    DESCENT_DIRECTION = auto()
    LESS_VIOLATION = auto()
    POOR_MODEL = auto()
    METHOD_STOPPED = auto()
    SCALING = auto()
    OBJECTIVE_SCALING = auto()


@dataclass(slots=True, eq=False, repr=False)
class Restart:
    """Start the method again at `point`, which is in the units of `problem`."""

    reason: Reason
    problem: ScaledProblem
    point: Point
    saved_state: dict[str, Any] | None = None  # a saved `MethodState` to go on with
    phase: Phase | None = None


@dataclass(slots=True, eq=False, repr=False)
class Finish:
    """End the run: at `point` of `problem`, or without them, at the best point seen."""

    status: Status
    message: str
    problem: ScaledProblem | None = None
    point: Point | None = None
    multipliers: Array | None = None
    conflict: list[dict[str, Any]] = field(default_factory=list)
