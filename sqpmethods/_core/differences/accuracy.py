"""How accurate the user's functions are, and the step of a finite difference that follows from it."""

from __future__ import annotations

from typing import NamedTuple

from ..linalg.arrays import Array

MAX_DIFFERENCE_STEP = 0.2  # The longest step, relative to the typical x, that still gives a local derivative.


class Accuracy(NamedTuple):
    """What is known of the functions' errors, in the user's units. At first that is only the rounding of their type.

    Noise, rounded values and the jumps of an adaptive integrator all count as errors in the values.
    """

    central: bool = False  # whether differences are central
    given_steps: bool = True  # whether the user's own steps are still used, if there are any
    errors: Array | None = None  # the noise levels of the objective and then each constraint, once measured
    changes: Array | None = None  # the changes of those functions over the typical x
    roundings: Array | None = None  # their rounding errors at that place, which show how large their terms were
    relative_noise: float = 0.0  # the largest noise level, relative to its function's change
    kind: str = ""  # the cause of that noise: "noise", "jumps" or "rounded values"

    def step(self, rounding: float) -> float:
        """The relative step that balances truncation error against noise and the relative `rounding` error."""
        error = max(rounding, self.relative_noise / 8)  # noise is measured from peak to peak
        return min(error ** (1 / 3 if self.central else 1 / 2), MAX_DIFFERENCE_STEP)
