"""How accurate the user's functions are, and the step of a finite difference that follows from it."""

from __future__ import annotations

from typing import NamedTuple

from .._linalg.arrays import Array

MAX_DIFFERENCE_STEP = 0.2  # Relative to a variable's typical magnitude. Beyond it a slope is no longer a local one.


class Accuracy(NamedTuple):
    """What is known of the functions' errors, in the user's units. At first that is only the rounding of their type.

    Noise, rounded values and the jumps of an adaptive integrator all count as errors in the values.
    """

    central: bool = False  # whether differences are central
    given_steps: bool = True  # whether the user's own steps still hold, if there are any
    errors: Array | None = None  # of the objective and then each constraint, once they are measured
    changes: Array | None = None  # of the same functions, over the typical x
    relative_noise: float = 0.0  # the largest error, relative to its function's change
    kind: str = ""  # what that error looked like
    undefined: float | None = None  # values of the objective from here up mark a failure of the user's model
    rounding_share: float = 1.0  # below one where measured curvature has shown the objective's terms to be small

    def step(self, rounding: float) -> float:
        """The relative step that balances truncation against the errors, given the relative rounding of the values."""
        error = max(rounding * self.rounding_share, self.relative_noise / 8)  # an error is measured from peak to peak
        return min(error ** (1 / 3 if self.central else 1 / 2), MAX_DIFFERENCE_STEP)
