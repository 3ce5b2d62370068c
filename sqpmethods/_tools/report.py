"""A result in words. It reads only the result's fields, and does without those that earlier releases did not store."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.output.conflict import name_constraint
from .._core.output.result import LINE_WIDTH
from .._core.status import ADVICE, Status

MAX_TABLE_LINES = 20  # Of a longer table, only the lines with the largest numbers are shown.
COUNT_NAMES = {"nit": "iteration", "nfev": "objective call", "njev": "gradient", "nhev": "Hessian", "nqp": "subproblem"}
PHASE_NAMES = {"interior_point": "the interior-point method", "bundle": "the bundle method"}


class Report:
    """The report of an ordinary result. A subclass adapts it to the results that it `describes`."""

    def __init__(self, result: OptimizeResult) -> None:
        self.result, self.status = result, Status(result["status"])

    @staticmethod
    def describes(result: OptimizeResult) -> bool:
        return True

    def text(self) -> str:
        result, status, advice = self.result, self.status, ADVICE[self.status]
        lines = [f"{status.name} (status {status.value})"]
        lines += [*textwrap.wrap(result["message"].removesuffix(advice), LINE_WIDTH), "", *self._measure_lines()]
        if status == Status.SUCCESS:
            lines += self.solution_lines()
        conflict = [(name_constraint(i["constraint"], i["row"], i["side"]), i["violation"]) for i in result["conflict"]]
        lines += table("Conflicting constraints", "violation", conflict)
        lines += ["", *map(self._sparsity_line, result.get("sparsity", ())), *self._work_lines()]
        return "\n".join([*lines, *textwrap.wrap(f"Next: {advice}", LINE_WIDTH)])

    def objective(self) -> float:
        return self.result["fun"]

    def constraint_sizes(self) -> list[int]:
        """The number of components of each of the user's constraints."""
        return list(self.result["state"]["sizes"])

    def solution_lines(self) -> list[str]:
        """What is said only of a success."""
        lines = table("Active constraints and bounds", "shadow price", self._shadow_prices())
        return lines or ["", "No constraint or bound is active."]

    def _measure_lines(self) -> list[str]:
        result = self.result
        measures = {"Objective": f"{self.objective():.10g}", "Violation": f"{result['constr_violation']:.3g}"}
        if self.status != Status.INFEASIBLE:
            measures["Optimality"] = f"{result['optimality']:.3g}"
        if (termination := result.get("termination")) and termination["test"] is not None:
            measures["Passed"] = "{test} test, with error {error:.2g} and tolerance {tolerance:.2g}".format(
                **termination
            )
        return [f"{name + ':':<12}{text}" for name, text in measures.items() if text != "nan"]

    def _shadow_prices(self) -> list[tuple[str, float]]:
        """For the equalities and whatever else has a multiplier: the constraints first, and then the bounds."""
        result, sizes, prices = self.result, self.constraint_sizes(), []
        equal, variable_count = result["state"]["equal"], result["state"]["x"].size
        is_equality = [*np.split(equal[variable_count:], np.cumsum(sizes, dtype=int))[:-1], equal[: result["x"].size]]
        for index, multipliers in enumerate(result["v"]):
            owner = index if index < len(sizes) else "bounds"
            for component in (is_equality[index] | (multipliers != 0)).nonzero()[0].tolist():
                side = "upper" if multipliers[component] > 0 else "lower"
                name = name_constraint(owner, component, "equal" if is_equality[index][component] else side)
                is_unknown = owner == "bounds" and np.isnan(result["grad"][component])  # older results have zero in `v`
                prices.append((name, np.nan if is_unknown else 0.0 - multipliers[component]))
        return prices

    def _sparsity_line(self, pattern: dict[str, Any]) -> str:
        indices = pattern["constraints"]
        owner = f"constraints[{indices[0]}]" if indices and indices[0] < len(self.constraint_sizes()) else "fun"
        if len(indices) > 1:
            owner += f" and {len(indices) - 1} more"
        if pattern.get("hessian"):
            owner = f"the Hessian of {owner}"
        origin = ("given" if pattern["given"] else "found") + (" and widened" if pattern["widenings"] else "")
        counts = f"{pattern['nonzeros']} nonzeros, {pattern['colours']} colours for {self.result['x'].size} variables"
        return f"Sparsity of {owner}, {origin}: {counts}"

    def _work_lines(self) -> list[str]:
        result = self.result
        counts = [f"{result[key]} {noun}{'' if result[key] == 1 else 's'}" for key, noun in COUNT_NAMES.items()]
        lines = [", ".join([*counts, f"{result['execution_time']:.3g} s"])]
        phases = [f"{count} by {PHASE_NAMES.get(key, key)}" for key, count in result.get("phases", {}).items() if count]
        return [*lines, f"Iterations: {', '.join(phases)}"] if phases else lines


def table(title: str, heading: str, entries: list[tuple[str, float]]) -> list[str]:
    """The lines of a table of names and numbers, after an empty line. No lines if there are no entries."""
    if not entries:
        return []
    omitted = len(entries) - MAX_TABLE_LINES
    if omitted > 0:
        entries = sorted(entries, key=lambda entry: -abs(entry[1]))[:MAX_TABLE_LINES]
    width = max(len(title), *(len(name) + 2 for name, _ in entries))
    lines = ["", f"{title:<{width}}{heading:>16}"]
    lines += [f"{'  ' + name:<{width}}{value:>16.6g}" for name, value in entries]
    return [*lines, f"  and {omitted} smaller ones"] if omitted > 0 else lines
