"""What the report of a minimax problem says differently."""

from __future__ import annotations

from scipy.optimize import OptimizeResult

from ..report import Report, table


class MinimaxReport(Report):
    """The result's `state` is the epigraph's, in which the objectives are one more constraint, after the user's."""

    @staticmethod
    def describes(result: OptimizeResult) -> bool:
        return "objectives" in result

    def constraint_sizes(self) -> list[int]:
        sizes = super().constraint_sizes()
        return sizes[:-1] if self.result.objectives.size else sizes  # without them, no epigraph was formed

    def solution_lines(self) -> list[str]:
        largest = [(f"fun[{i}]", weight) for i, weight in enumerate(self.result.weights) if weight]
        return super().solution_lines() + table("Largest objectives", "weight", largest)
