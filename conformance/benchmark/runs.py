"""What the benchmark solves: which problems, changed how, with which derivatives, by whom and for how long."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass

from ..problems.model import Model
from .solvers import AS_PUBLISHED, IPOPT, OURS, SLSQP, SQP_ALONE, TRUST_CONSTR, TUNED, UNO

GIVEN = ("values only", "gradients", "Hessians")
SET_HEADING = "Problem set, derivatives given"  # Of the column that names a `Run`.
OTHER_UNITS = "in other units"
VARIANTS: dict[str, Callable[[Model], Model]] = {
    "": lambda model: model,
    "infeasible": Model.made_infeasible,
    "degenerate": Model.made_degenerate,
    "rescaled": lambda model: model.with_objective_times(1e6 if zlib.crc32(model.name.encode()) % 2 else 1e-6),
    OTHER_UNITS: lambda model: model.in_other_units(zlib.crc32(model.name.encode())),
}


@dataclass(frozen=True)
class Run:
    problem_set: str
    order: int  # of the derivatives that the solvers are given
    solvers: tuple[str, ...]
    limit: float = 1.0  # seconds of processor time for one solve
    variant: str = ""
    is_timed: bool = False

    @property
    def sparse(self) -> bool:
        return self.problem_set in ("sparse", "huge", "grids", "wide")

    @property
    def wanted(self) -> str:
        return "infeasible" if self.variant == "infeasible" else "solved"

    def __str__(self) -> str:
        return f"{self.problem_set} {self.variant}".strip() + f", {GIVEN[self.order]}"


HS_VALUES, HS_GRADIENTS, HS_HESSIANS = HS = (
    Run("hs", 0, (*OURS, *AS_PUBLISHED, SLSQP, TUNED, TRUST_CONSTR), is_timed=True),
    Run("hs", 1, (*OURS, *AS_PUBLISHED, SLSQP, TUNED, TRUST_CONSTR, IPOPT, UNO), is_timed=True),
    Run("hs", 2, (*OURS, *AS_PUBLISHED, TRUST_CONSTR, IPOPT, UNO), is_timed=True),
)
MEDIUM = (
    Run("dense", 1, (*OURS, TUNED, IPOPT, UNO), limit=10, is_timed=True),
    Run("plain", 0, (*OURS, TUNED), limit=10, is_timed=True),
)
SMALL = (HS_VALUES, HS_GRADIENTS, *MEDIUM)
LARGE = (
    Run("sparse", 1, ("squid", IPOPT), limit=10, is_timed=True),
    Run("sparse", 2, (*OURS, SQP_ALONE, TRUST_CONSTR, IPOPT), limit=10, is_timed=True),
    Run("wide", 1, ("squid", IPOPT), limit=5, is_timed=True),
    Run("wide", 2, ("squid", SQP_ALONE, IPOPT), limit=5, is_timed=True),
    Run("grids", 2, ("squid", IPOPT), limit=40, is_timed=True),
    Run("huge", 2, ("squid", IPOPT), limit=40, is_timed=True),
)
COUNTED = (
    *HS,
    *(Run("hs", 1, (*OURS, SLSQP, TUNED, IPOPT, UNO), variant=variant) for variant in VARIANTS if variant),
    Run("hs", 0, ("squid", SLSQP, TUNED), variant=OTHER_UNITS),
    Run("cutest", 1, (*OURS, SLSQP, TUNED, IPOPT, UNO), limit=2),
    Run("cutest", 1, ("squid", SLSQP, TUNED, IPOPT), limit=2, variant=OTHER_UNITS),
    *MEDIUM,
)
RUNS = (*COUNTED, *LARGE)
