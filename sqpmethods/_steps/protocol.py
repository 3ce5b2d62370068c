"""What passes between a method and the driver."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from .._arrays import Array
from .._problem.point import Point
from .._subproblems.qp import Step
from .hessians import HessianModel


@dataclass(slots=True, eq=False, repr=False)
class Iterate:
    """A point, with the step and the multipliers that the method's subproblem gives there.

    `notes` are the method's own columns of the log. `may_stop` is False while the method knows a way down
    that first derivatives do not show.
    """

    point: Point
    step: Step
    notes: tuple[Any, ...]
    may_stop: bool = True


@dataclass(slots=True, eq=False, repr=False)
class Halt:
    """Why a method ends by itself. Success is the driver's to declare, so this is never it.

    With `certificate`, the rows' multipliers for the violation, the method holds `point` to be infeasible and
    stationary. `norm` is that in which it measures violation.
    """

    point: Point
    reason: str = ""
    certificate: Array | None = None
    norm: int = 1


@dataclass(slots=True, eq=False, repr=False)
class Memory:
    """What a method has learnt, kept across restarts and saved for a warm start. `penalty` weighs the violation."""

    hessian: HessianModel
    penalty: float | None = None
    numbers: dict[str, float] = field(default_factory=dict)


Iterates = Generator[Iterate, None, Halt]
NO_DESCENT = "the line search found no better point"
NO_STEP = "no solver could solve the subproblem"
NO_INTERIOR = "the inequalities leave no interior here, so no step stays inside (write opposite ones as an equality)"
