"""How finely the user's functions can be trusted."""

from __future__ import annotations

from typing import NamedTuple

from .._linalg.arrays import Array

LONGEST_STEP = 0.2  # of a difference, relative to a variable's size: beyond it a slope is no longer a local one


class Accuracy(NamedTuple):
    """What is known of the functions' errors, in the user's units. At first that is only the rounding of their type.

    Noise, rounded values and the jumps of an adaptive integrator are all an error in the values. It sets the step of
    a difference, and so the length below which slopes mean nothing.
    """

    central: bool = False  # whether differences are
    given_steps: bool = True  # whether the user's own steps still hold, if there are any
    errors: Array | None = None  # of the objective and then each row, once they are measured
    changes: Array | None = None  # of the same, over the size of x
    roughness: float = 0.0  # the largest error, relative to its function's change
    kind: str = ""  # what that error looked like
    undefined: float | None = None  # values of the objective from here up mark a failure of its model

    def step(self, rounding: float) -> float:
        """The relative step that balances a difference's two errors, given the relative rounding of the values."""
        error = max(rounding, self.roughness / 8)  # an error is measured from peak to peak, and slopes bend too
        step = error ** (1 / 3 if self.central else 1 / 2)
        return step if step < LONGEST_STEP else LONGEST_STEP
