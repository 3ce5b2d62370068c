"""A result in words. It reads only the result's fields, and does without those that earlier releases did not store."""

from __future__ import annotations

import textwrap
from heapq import nlargest

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.linalg.arrays import Array
from .._core.output.conflict import name_constraint
from .._core.output.result import LINE_WIDTH
from .._core.point import Scales
from .._core.status import ADVICE, Status

MAX_TABLE_LINES = 20  # Of a longer table, only the lines with the largest numbers are shown.
COUNT_NAMES = {"nit": "iteration", "nfev": "objective call", "njev": "gradient", "nhev": "Hessian", "nqp": "subproblem"}
PHASE_NAMES = {"interior_point": "the interior-point method", "bundle": "the bundle method"}
PASSED_TEST = "Passed:     {test} test, with error {error:.2g} and tolerance {tolerance:.2g}"


class Report:
    """The report of an ordinary result. A subclass adapts it to the results that it `describes`."""

    def __init__(self, result: OptimizeResult) -> None:
        self.result = OptimizeResult(result)
        self.status = Status(self.result.status)

    @staticmethod
    def describes(result: OptimizeResult) -> bool:
        return True

    def text(self) -> str:
        result, status, advice = self.result, self.status, ADVICE[self.status]
        lines = [f"{status.name} (status {status.value})"]
        lines += [*textwrap.wrap(result.message.removesuffix(advice), LINE_WIDTH), "", *self._measure_lines()]
        if status == Status.SUCCESS:
            lines += self.solution_lines()
        conflict = [(name_constraint(i["constraint"], i["row"], i["side"]), i["violation"]) for i in result.conflict]
        lines += table("Conflicting constraints", "violation", conflict)
        lines += ["", *(self._sparsity_line(**each) for each in result.get("sparsity", ())), *self._work_lines()]
        return "\n".join([*lines, *textwrap.wrap(f"Next: {advice}", LINE_WIDTH)])

    def objective(self) -> float:
        return self.result.fun

    def constraint_sizes(self) -> list[int]:
        """The number of components of each of the user's constraints."""
        return self.result.state["sizes"]

    def solution_lines(self) -> list[str]:
        """What is said only of a success."""
        lines = table("Active constraints and bounds", "shadow price", self._shadow_prices())
        return lines or ["", "No constraint or bound is active."]

    def _measure_lines(self) -> list[str]:
        result = self.result
        optimality = np.nan if self.status == Status.INFEASIBLE else result.optimality
        lines = [
            f"Objective:  {self.objective():.10g}",
            f"Violation:  {result.constr_violation:.3g}",
            f"Optimality: {optimality:.3g}",
        ]
        if result.success and "termination" in result:
            lines.append(PASSED_TEST.format_map(result.termination))
        return [line for line in lines if not line.endswith("nan")] + self._scale_lines()

    def _scale_lines(self) -> list[str]:
        """Those of the variables, unless all are one."""
        factors = Scales(*self.result.state["scales"]).x
        if factors is None or np.all((factors := factors[: self.result.x.size]) == 1):
            return []
        listed = np.array2string(factors, LINE_WIDTH, threshold=MAX_TABLE_LINES, formatter={"all": "{:.3g}".format})
        return [f"Scales:     {listed}"]

    def _shadow_prices(self) -> list[tuple[str, float]]:
        """For the equalities and whatever else has a multiplier: the constraints first, and then the bounds."""
        result, sizes, prices = self.result, self.constraint_sizes(), []
        equal_bounds, *equal_rows, _ = np.split(result.state["equal"], np.cumsum([result.state["x"].size, *sizes]))
        owners: list[tuple[int | str, Array]] = [*enumerate(equal_rows), ("bounds", equal_bounds)]
        for (owner, equal), multipliers in zip(owners, result.v, strict=False):
            for component, (is_equality, multiplier) in enumerate(zip(equal, multipliers, strict=False)):
                if is_equality or multiplier:
                    side = "upper" if multiplier > 0 else "lower"
                    is_unknown = owner == "bounds" and np.isnan(result.grad[component])  # older results have 0 in `v`
                    name = name_constraint(owner, component, "equal" if is_equality else side)
                    prices.append((name, np.nan if is_unknown else 0.0 - multiplier))
        return prices

    def _sparsity_line(
        self, constraints: list[int], given: bool, widenings: int, nonzeros: int, colours: int, hessian: bool = False
    ) -> str:
        owner = "fun"
        if constraints:
            first, *others = constraints
            if first < len(self.constraint_sizes()):
                owner = f"constraints[{first}]"
            if others:
                owner += f" and {len(others)} more"
        if hessian:
            owner = f"the Hessian of {owner}"
        origin = f"{'given' if given else 'found'}{' and widened' if widenings else ''}"
        return (
            f"Sparsity of {owner}, {origin}: {nonzeros} nonzeros, {colours} colours for {self.result.x.size} variables"
        )

    def _work_lines(self) -> list[str]:
        result = self.result
        counts = [f"{result[key]} {noun}{'' if result[key] == 1 else 's'}" for key, noun in COUNT_NAMES.items()]
        lines = [", ".join([*counts, f"{result.execution_time:.3g} s"])]
        phases = [f"{count} by {PHASE_NAMES.get(key, key)}" for key, count in result.get("phases", {}).items() if count]
        return [*lines, f"Iterations: {', '.join(phases)}"] if phases else lines


def table(title: str, heading: str, entries: list[tuple[str, float]]) -> list[str]:
    """The lines of a table of names and numbers, after an empty line. No lines if there are no entries."""
    if not entries:
        return []
    footer = []
    if (omitted := len(entries) - MAX_TABLE_LINES) > 0:
        entries = nlargest(MAX_TABLE_LINES, entries, key=lambda entry: abs(entry[1]))
        footer = [f"  and {omitted} smaller ones"]
    rows = [(title, heading), *((f"  {name}", f"{value:.6g}") for name, value in entries)]
    width = max(len(name) for name, _ in rows)
    return ["", *(f"{name:<{width}}{value:>16}" for name, value in rows), *footer]
