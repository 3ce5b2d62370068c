"""What passes between a method and the driver."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from .._hessian.quasi_newton import HessianModel
from .._linalg.arrays import Array
from .._qp.problem import Step
from .._scaled.point import Point


@dataclass(slots=True, eq=False, repr=False)
class Iterate:
    """A point, with the step and the multipliers that the method's subproblem gives there.

    `notes` are the method's own columns of the log. `may_stop` is False while the method knows a way down
    that first derivatives do not show.
    """

    point: Point
    step: Step
    notes: tuple[Any, ...] | None
    may_stop: bool = True


class ExitReason(Enum):
    """Why a method can go no further."""

    NO_PROGRESS = auto()
    LINE_SEARCH_FAILED = auto()
    QP_FAILED = auto()
    NO_INTERIOR = auto()
    BUNDLE_CONVERGED = auto()
    OVERFLOW = auto()


class AggregateSubgradient(NamedTuple):
    """How nearly the gradients around a kink balance, how nearly they must, and the multipliers with which they do."""

    error: float
    tolerance: float
    multipliers: Array | None


@dataclass(slots=True, eq=False, repr=False)
class MethodExit:
    """Why a method ends by itself. Success is the driver's to declare, so this is never it.

    With `certificate`, the rows' multipliers for the violation, the method holds `point` to be infeasible and
    stationary. `norm` is that in which it measures violation. With `is_minimum`, Hessians show it to be no saddle.
    """

    point: Point
    reason: ExitReason = ExitReason.NO_PROGRESS
    certificate: Array | None = None
    norm: int = 1
    aggregate: AggregateSubgradient | None = None
    is_minimum: bool = False


@dataclass(slots=True, eq=False, repr=False)
class MethodState:
    """What a method has learnt, kept across restarts and saved for a warm start. `penalty` weighs the violation."""

    hessian: HessianModel
    penalty: float | None = None
    numbers: dict[str, float] = field(default_factory=dict)

    def save(self) -> dict[str, Any]:
        """As plain data. `numbers` is a list, since scipy cannot print an empty dict."""
        numbers = [[name, float(value)] for name, value in self.numbers.items()]
        return {"numbers": numbers, "penalty": self.penalty and float(self.penalty), "hessian": self.hessian.save()}

    def load(self, saved: dict[str, Any]) -> None:
        self.penalty, self.numbers = saved["penalty"], dict(saved["numbers"])
        self.hessian.load(saved["hessian"])


Iterates = Generator[Iterate, None, MethodExit]
