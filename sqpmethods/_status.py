"""How a run can end."""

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


class Stop(Exception):
    """Ends the run from any layer. The driver turns it into a result; users never see it."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message
