"""The filter that accepts or rejects the trial points of an interior-point step.

It follows Wächter and Biegler (Mathematical Programming 106, 2006), section 2.3, but for three things. The bound on the
infeasibility is 10 times the first, where theirs is 1e4 times: few runs come back from that far. The required decrease
of the infeasibility is proportional to the step length. And an entry keeps its barrier term apart from its objective,
so that it stays valid when the barrier parameter changes.
"""

from __future__ import annotations

from typing import NamedTuple

MAX_INFEASIBILITY_FACTOR = 10.0  # θ_max, relative to the first infeasibility.
SMALL_INFEASIBILITY_FACTOR = 1e-4  # θ_min, relative to the first infeasibility. Below it the objective must fall.
MAX_OBJECTIVE_INCREASE = 10.0  # Of the barrier objective in one step, relative to its magnitude.
INFEASIBILITY_MARGIN = 1e-4  # γ_θ: the relative decrease of the infeasibility that counts, for a full step.
OBJECTIVE_MARGIN = 1e-8  # γ_φ and η_φ: the decrease of the objective, relative to θ or to the predicted decrease.
SWITCHING_EXPONENTS = (2.3, 1.1)  # s_φ and s_θ of the switching condition.


class FilterEntry(NamedTuple):
    """A point's 1-norm of the primal residuals, its objective, and the sum of the logarithms of its slacks."""

    infeasibility: float
    objective: float
    log_slacks: float

    def barrier_objective(self, mu: float) -> float:
        return self.objective - mu * self.log_slacks


class Filter:
    """`current` describes the current iterate. `slope` is always the barrier objective's derivative along the step."""

    def __init__(self, current: FilterEntry, violation: float) -> None:
        self.current, self._first_infeasibility = current, max(1.0, current.infeasibility, violation)
        self._entries: list[FilterEntry] = []

    @property
    def is_nearly_feasible(self) -> bool:
        return self.current.infeasibility <= SMALL_INFEASIBILITY_FACTOR * self._first_infeasibility

    def allows(self, infeasibility: float) -> bool:
        """False if a trial point is so infeasible that its objective need not be evaluated."""
        return infeasibility < MAX_INFEASIBILITY_FACTOR * self._first_infeasibility

    def is_moderate(self, trial: FilterEntry, mu: float) -> bool:
        """False if the barrier objective rises by far more than its own magnitude."""
        before = self.current.barrier_objective(mu)
        return trial.barrier_objective(mu) < before + MAX_OBJECTIVE_INCREASE * max(abs(before), 10.0)

    def clear(self) -> None:
        self._entries = []

    def accepts(self, trial: FilterEntry, mu: float, length: float, slope: float, error: float) -> bool:
        """`error` is that of the objective's values."""
        current = self.current
        before, after = current.barrier_objective(mu), trial.barrier_objective(mu) - error
        if self._must_reduce_objective(length, slope):
            is_better = after <= before + OBJECTIVE_MARGIN * length * slope
        else:
            entry = self._with_margins(length)
            is_better = trial.infeasibility <= entry.infeasibility or after <= entry.barrier_objective(mu)
        if not (is_better and self.is_moderate(trial, mu)):
            return False
        for entry in self._entries:
            value = entry.barrier_objective(mu)
            # An entry that dominates the current iterate dates from another barrier parameter, and is ignored.
            is_valid = current.infeasibility < entry.infeasibility or before < value
            if is_valid and trial.infeasibility > entry.infeasibility and after >= value:
                return False
        return True

    def move_to(self, trial: FilterEntry, length: float, slope: float) -> None:
        if not self._must_reduce_objective(length, slope):
            self._entries.append(self._with_margins(length))
        self.current = trial

    def _must_reduce_objective(self, length: float, slope: float) -> bool:
        """The switching condition."""
        if not (slope < 0 and self.is_nearly_feasible):
            return False
        s_phi, s_theta = SWITCHING_EXPONENTS
        return bool(length * min(-slope, 1e100) ** s_phi > self.current.infeasibility**s_theta)

    def _with_margins(self, length: float) -> FilterEntry:
        infeasibility, objective, log_slacks = self.current
        reduced = (1 - INFEASIBILITY_MARGIN * length) * infeasibility
        return FilterEntry(reduced, objective - OBJECTIVE_MARGIN * infeasibility, log_slacks)
