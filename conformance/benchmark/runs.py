"""What the benchmark solves: which problems, changed how, with which derivatives, by whom and for how long."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass

from ..problems.model import Model
from .solvers import IPOPT, OURS, SLSQP, TRUST_CONSTR, TUNED, UNO

GIVEN = ("values only", "gradients", "Hessians")
VARIANTS: dict[str, Callable[[Model], Model]] = {
    "": lambda model: model,
    "infeasible": Model.made_infeasible,
    "degenerate": Model.made_degenerate,
    "rescaled": lambda model: model.with_objective_times(1e6 if zlib.crc32(model.name.encode()) % 2 else 1e-6),
}


@dataclass(frozen=True)
class Run:
    problem_set: str
    order: int  # of the derivatives that the solvers are given
    solvers: tuple[str, ...]
    limit: float = 3.0  # seconds of processor time for one solve
    variant: str = ""
    base: str = ""  # the peer that times are divided by

    @property
    def sparse(self) -> bool:
        return self.problem_set in ("sparse", "huge")

    @property
    def wanted(self) -> str:
        return "infeasible" if self.variant == "infeasible" else "solved"

    def __str__(self) -> str:
        return f"{self.problem_set} {self.variant}".strip() + f", {GIVEN[self.order]}"


HS_VALUES = Run("hs", 0, (*OURS, SLSQP, TUNED, TRUST_CONSTR), base=SLSQP)
HS_GRADIENTS = Run("hs", 1, (*OURS, SLSQP, TUNED, TRUST_CONSTR, IPOPT, UNO), base=SLSQP)
DENSE = Run("dense", 1, (*OURS, TUNED, IPOPT, UNO), limit=10, base=TUNED)
SPARSE_HESSIANS = Run("sparse", 2, (*OURS, TRUST_CONSTR, IPOPT), limit=8, base=IPOPT)
SPARSE_GRADIENTS = Run("sparse", 1, ("squid", IPOPT), limit=10, base=IPOPT)
HUGE = Run("huge", 2, ("squid", IPOPT), limit=40, base=IPOPT)

COUNTED = (
    HS_VALUES,
    HS_GRADIENTS,
    Run("hs", 2, (*OURS, TRUST_CONSTR, IPOPT, UNO)),
    *(Run("hs", 1, (*OURS, SLSQP, TUNED, IPOPT, UNO), variant=variant) for variant in VARIANTS if variant),
    Run("cutest", 1, (*OURS, SLSQP, TUNED, IPOPT, UNO)),
)
TIMED = (HS_VALUES, HS_GRADIENTS, DENSE, SPARSE_HESSIANS, SPARSE_GRADIENTS, HUGE)
