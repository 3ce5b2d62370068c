"""A result in words."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._diagnostics.iis import name_constraint
from .._status import Status

MOST_LISTED = 20
COUNTS = {"nit": "iteration", "nfev": "objective call", "njev": "gradient", "nhev": "Hessian", "nqp": "subproblem"}
ADVICE = {
    Status.SUCCESS: "This is a local solution. If the problem is not convex, sqpmethods.multistart looks for others.",
    Status.INFEASIBLE: "Relax or correct one of the conflicting limits. If they are not convex, try another x0.",
    Status.STALLED: "Run sqpmethods.check_derivatives, look for noise or jumps in the model, or try another method.",
    Status.ITERATION_LIMIT: "Resume with options={'warm_start': result}, or raise maxiter.",
    Status.UNBOUNDED: "Check the sign of the objective, and bound the largest entries of x.",
    Status.EVALUATION_ERROR: "Start where every function is defined, and add bounds that keep x there.",
    Status.EVALUATION_LIMIT: "Resume with options={'warm_start': result}, raise maxfev, or pass derivatives.",
    Status.TIME_LIMIT: "Resume with options={'warm_start': result}, raise maxtime, or pass workers.",
    Status.CALLBACK_STOP: "Resume with options={'warm_start': result}.",
}


def report(result: OptimizeResult) -> str:
    """Describe a result: the verdict, the active limits and their prices, any conflict, the counts, and what to try.

    A shadow price is the change of the optimal objective for each unit by which the limit is raised, in the
    problem's own units. For a dict constraint the limit is the zero in ``fun(x) >= 0`` or ``fun(x) == 0``.

    Parameters
    ----------
    result : OptimizeResult
        From one of this package's methods.

    Returns
    -------
    str
    """
    if not isinstance(result, dict) or "conflict" not in result or result.get("status") is None:
        raise TypeError("result must be the final result of one of sqpmethods' methods")
    status = Status(result["status"])
    measures = {"objective": f"{result['fun']:.10g}", "violation": f"{result['constr_violation']:.3g}"}
    if status != Status.INFEASIBLE:
        measures["optimality"] = f"{result['optimality']:.3g}"
    lines = [f"{status.name} (status {status.value})", *textwrap.wrap(result["message"], 100), ""]
    lines += [f"{name.capitalize() + ':':<12}{text}" for name, text in measures.items() if text != "nan"]
    if status == Status.SUCCESS:
        lines += _section("Active limits", "shadow price", _prices(result)) or ["", "No limit is active."]
        weights = [(f"fun[{i}]", result["weights"][i]) for i in np.flatnonzero(result.get("weights", ()))]
        lines += _section("Largest objectives", "weight", weights)
    conflict = [(name_constraint(i["constraint"], i["row"], i["side"]), i["violation"]) for i in result["conflict"]]
    lines += _section("Limits in conflict", "violation", conflict)
    counts = [f"{result[key]} {noun}{'' if result[key] == 1 else 's'}" for key, noun in COUNTS.items()]
    work = ", ".join([*counts, f"{result['execution_time']:.3g} s"])
    found = [_pattern_line(pattern, result) for pattern in result.get("sparsity", ())]
    return "\n".join([*lines, "", *found, work, *textwrap.wrap(f"Next: {ADVICE[status]}", 100)])


def _pattern_line(pattern: dict[str, Any], result: OptimizeResult) -> str:
    first, *others = pattern["constraints"] or [None]
    is_minimax = "objectives" in result and first == len(result["state"]["sizes"]) - 1  # their rows come last
    owner = ("fun" if is_minimax or first is None else f"constraints[{first}]") + (
        f" and {len(others)} more" if others else ""
    )
    origin = ("given" if pattern["given"] else "found") + (" and widened" if pattern["widenings"] else "")
    counts = f"{pattern['nonzeros']} nonzeros, {pattern['colours']} colours for {result['x'].size} variables"
    owner = f"the Hessian of {owner}" if pattern.get("hessian") else owner
    return f"Sparsity of {owner}, {origin}: {counts}"


def _prices(result: OptimizeResult) -> list[tuple[str, float]]:
    """The limits that have a multiplier: the constraints', and then the bounds'."""
    state, rows = result["state"], []
    equal = np.split(np.roll(state["equal"], -state["x"].size), np.cumsum(state["sizes"]))
    if "objectives" in result:  # the state has their rows too, and their level as a last variable
        equal[-2:] = [equal[-1][:-1]]
    for index, multipliers in enumerate(result["v"]):
        owner = index if index < len(equal) - 1 else "bounds"
        for row in (equal[index] | (multipliers != 0)).nonzero()[0].tolist():
            side = "equal" if equal[index][row] else "upper" if multipliers[row] > 0 else "lower"
            unknown = owner == "bounds" and np.isnan(result["grad"][row])  # fixed, so never differenced
            rows.append((name_constraint(owner, row, side), np.nan if unknown else 0.0 - multipliers[row]))
    return rows


def _section(title: str, heading: str, rows: list[tuple[str, float]]) -> list[str]:
    if not rows:
        return []
    shown = rows if len(rows) <= MOST_LISTED else sorted(rows, key=lambda row: -abs(row[1]))[:MOST_LISTED]
    width = max(len(title), *(len(name) + 2 for name, _ in shown))
    lines = ["", f"{title:<{width}}{heading:>16}", *(f"{'  ' + name:<{width}}{value:>16.6g}" for name, value in shown)]
    return lines if shown is rows else [*lines, f"  and {len(rows) - MOST_LISTED} smaller ones"]
