"""How a run can end, and what a user can do about it."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """The values of ``result.status``. 0, 4, 8, 9 and 99 are SLSQP's numbers."""

    SUCCESS = 0
    INFEASIBLE = 4
    STALLED = 8
    ITERATION_LIMIT = 9
    UNBOUNDED = 10
    EVALUATION_ERROR = 11
    EVALUATION_LIMIT = 12
    TIME_LIMIT = 13
    CALLBACK_STOP = 99


# What a user can do next, after each status.
ADVICE = {
    Status.SUCCESS: "This is a local solution. If the problem is not convex, sqpmethods.multistart looks for others.",
    Status.INFEASIBLE: "Relax or correct one of the conflicting constraints. If they are not convex, try another x0.",
    Status.STALLED: "Run sqpmethods.check_derivatives, look for noise or jumps in the model, or try another method.",
    Status.ITERATION_LIMIT: "Raise maxiter, or resume with options={'warm_start': result}.",
    Status.UNBOUNDED: "Check the sign of the objective, and add the missing bounds or constraints.",
    Status.EVALUATION_ERROR: "Start where every function is defined, and add bounds that keep x there.",
    Status.EVALUATION_LIMIT: "Raise maxfev, or resume with options={'warm_start': result}.",
    Status.TIME_LIMIT: "Raise maxtime, pass workers, or resume with options={'warm_start': result}.",
    Status.CALLBACK_STOP: "Resume with options={'warm_start': result}.",
}


class Stop(Exception):
    """Ends the run from any layer. The driver turns it into a result; users never see it."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message
