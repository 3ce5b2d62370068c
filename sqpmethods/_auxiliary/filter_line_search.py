"""The filter of Wächter and Biegler (2006), with a lower bound on the infeasibility than theirs."""

from __future__ import annotations

from typing import NamedTuple

WILDEST_MISS = 10.0  # relative to the first. The paper allows 1e4, from where few runs come back.
WILDEST_RISE = 10.0  # of the merit in one step, relative to its size
SMALL_MISS = 1e-4  # relative to the first


class Standing(NamedTuple):
    """A point's misses of the rows, its cost, and the logarithms of its slacks, whose weight changes at every step."""

    miss: float
    cost: float
    logs: float

    def merit(self, mu: float) -> float:
        return self.cost - mu * self.logs


class Filter:
    """`here` is the standing of the present point."""

    def __init__(self, here: Standing, violation: float) -> None:
        self.here, self._first_miss = here, max(1.0, here.miss, violation)
        self._entries: list[Standing] = []

    @property
    def is_nearly_feasible(self) -> bool:
        return self.here.miss <= SMALL_MISS * self._first_miss

    def rules_out(self, miss: float) -> bool:
        """Whether the objective need not even be called."""
        return not miss < WILDEST_MISS * self._first_miss

    def clear(self) -> None:
        self._entries = []

    def accepts(self, there: Standing, mu: float, length: float, slope: float, error: float) -> bool:
        """For a step along which the merit has this `slope`, and values of it with this `error`."""
        here, merit, value = self.here, self.here.merit(mu), there.merit(mu) - error
        if self._must_descend(length, slope):
            is_better = value <= merit + 1e-8 * length * slope
        else:
            is_better = there.miss <= (entry := self._entry(length)).miss or value <= entry.merit(mu)
        # An entry that bars the present point itself is of a barrier that no longer applies.
        entries = (old for old in self._entries if here.miss < old.miss or merit < old.merit(mu))
        is_new = all(there.miss <= old.miss or value < old.merit(mu) for old in entries)
        return is_better and is_new and value < merit + WILDEST_RISE * max(abs(merit), 10.0)

    def move(self, there: Standing, length: float, slope: float) -> None:
        if not self._must_descend(length, slope):
            self._entries.append(self._entry(length))
        self.here = there

    def _must_descend(self, length: float, slope: float) -> bool:
        """The switching condition."""
        return slope < 0 and self.is_nearly_feasible and length * min(-slope, 1e100) ** 2.3 > self.here.miss**1.1

    def _entry(self, length: float) -> Standing:
        miss, cost, logs = self.here
        return Standing((1 - 1e-4 * length) * miss, cost - 1e-8 * miss, logs)
