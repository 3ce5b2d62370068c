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
from .._scaled.problem import Problem
from .._sqp.protocol import Halt, Iterate, Memory
from .._status import Status
from .termination import Grade

# Steps that come before the method's. They end at the point where the method begins, or in a halt.
Phase = Callable[[Problem, QPSolver, Point, Memory], Generator[Iterate, None, Point | Halt]]


class Cause(Enum):
    """Why there is something to decide."""

    PASSED = auto()  # the point passes the test
    ACCEPTABLE = auto()  # the method gets no further, and the point passes the weaker test
    BALANCED = auto()  # the point is on a kink, and the gradients around it balance
    CONFLICT = auto()  # the method holds it to be one of least violation
    HALTED = auto()  # the method gets no further, and none of the above holds
    SLOW = auto()  # the run is long, or the line search keeps cutting its steps
    STRUGGLING = auto()  # its models have served it poorly for a while
    STRAINED = auto()  # the multipliers dwarf the slope that they balance
    DRIFTED = auto()  # the units no longer suit


ANSWER = (Cause.PASSED, Cause.ACCEPTABLE, Cause.BALANCED)
FINAL = (*ANSWER, Cause.CONFLICT, Cause.HALTED)  # after these the method cannot simply go on


@dataclass(eq=False, repr=False)
class Evidence:
    """A point at which there is something to decide. It has a `grade` if it is feasible and the method has ended."""

    cause: Cause
    problem: Problem
    point: Point
    grade: Grade | None = None
    halt: Halt | None = None

    @property
    def is_final(self) -> bool:
        return self.cause in FINAL

    @cached_property
    def roughness(self) -> Roughness:
        return measure(self.problem, self.point, self.problem.errors(), is_quick=not self.is_final)


@dataclass(slots=True, eq=False, repr=False)
class Restart:
    """Start the method again at `point`, which is in the units of `problem`."""

    reason: str
    problem: Problem
    point: Point
    learnt: dict[str, Any] | None = None  # a saved `Memory` to go on with
    phase: Phase | None = None


@dataclass(slots=True, eq=False, repr=False)
class Finish:
    """End the run: at `point` of `problem`, or without them, at the best point seen."""

    status: Status
    message: str
    problem: Problem | None = None
    point: Point | None = None
    multipliers: Array | None = None
    conflict: list[dict[str, Any]] = field(default_factory=list)
