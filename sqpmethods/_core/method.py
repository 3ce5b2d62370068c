"""What passes between a method and the run's judge.

A method is a generator. It yields an `Iterate` once it has solved its subproblem at a point, and returns a
`MethodExit` when it can go no further. Only the judge declares success.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

from .constants import PaperConstants
from .hessian import HessianModel, NewHessian
from .linalg.arrays import Array
from .point import Point
from .problem import Problem
from .qp.problem import Step
from .qp.solver import QPSolver

# The scalar fields of `MethodState`, by their names in the stored format of `result.state`.
STORED_FIELDS = {"radius": "radius", "regularization": "regularization", "mu": "mu", "relief": "penalty_surplus"}


@dataclass(slots=True, eq=False, repr=False)
class Iterate:
    """A point, with the step and the multipliers that the method's subproblem gives there.

    `notes` fills the method's own columns of the log. `may_stop` is False while the method knows of a descent
    direction that first derivatives do not show.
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
    """The bundle method's measure of stationarity, and the multipliers that go with it."""

    error: float
    multipliers: Array | None


@dataclass(slots=True, eq=False, repr=False)
class MethodExit:
    """How a method ends by itself.

    With a `certificate`, the method holds `point` to be an infeasible stationary point of the violation, measured in
    the 1- or 2-`norm`. The certificate is the constraints' multipliers for that problem. `is_minimum` says that
    second derivatives show the point to be no saddle.
    """

    point: Point
    reason: ExitReason = ExitReason.NO_PROGRESS
    certificate: Array | None = None
    norm: int = 1
    aggregate: AggregateSubgradient | None = None
    is_minimum: bool = False


@dataclass(slots=True, eq=False, repr=False)
class MethodState:
    """What a method carries across restarts, and saves for a warm start. None stands for the method's initial value."""

    hessian: HessianModel
    penalty: float | None = None  # the weight of the violation in the merit function
    penalty_surplus: float | None = None  # the factor by which it must exceed the value needed to be lowered
    radius: float | None = None  # Δ of `steering`
    regularization: float | None = None  # μᴿ of `stabilized`
    mu: float | None = None  # μ of `stabilized`

    def save(self) -> dict[str, Any]:
        """As plain data. "numbers" is a list of pairs, since scipy cannot print a result that holds an empty dict."""
        numbers = [
            [stored, float(value)]
            for stored, name in STORED_FIELDS.items()
            if (value := getattr(self, name)) is not None
        ]
        penalty = None if self.penalty is None else float(self.penalty)
        return {"numbers": numbers, "penalty": penalty, "hessian": self.hessian.save()}

    def load(self, saved: dict[str, Any]) -> None:
        """All but the Hessian's model."""
        numbers = dict(saved["numbers"])
        for stored, name in STORED_FIELDS.items():
            setattr(self, name, numbers.get(stored))
        self.penalty = saved["penalty"]


Iterates = Generator[Iterate, None, MethodExit]


class Method:
    """One start of a method on a problem. A subclass is one paper's algorithm."""

    name: ClassVar[str]
    columns: ClassVar[tuple[str, ...]]  # of the log, for the notes of its iterates
    Constants: ClassVar[type[PaperConstants]]
    keeps_feasible = False  # whether every inequality counts as `keep_feasible`
    handles_dependent_equalities = False  # if so, the safeguards never remove any

    def __init__(
        self,
        problem: Problem,
        solver: QPSolver,
        new_hessian: NewHessian,
        state: MethodState,
        constants: Any,
        tolerance: float,
    ) -> None:
        self.problem, self.solver, self.new_hessian = problem, solver, new_hessian
        self.state, self.hessian, self.constants = state, state.hessian, constants
        self.tolerance = tolerance  # absolute, for the paper's own tests

    def iterate(self, point: Point) -> Iterates:
        """The paper's main algorithm, from a point that has its derivatives."""
        raise NotImplementedError
