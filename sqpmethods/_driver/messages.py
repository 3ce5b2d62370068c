"""What a result says: the cause, the figure beside its threshold, and what to try."""

from __future__ import annotations

from typing import Any

from .._problem.functions import Function
from .._problem.model import Model
from .conflict import name_conflict

UNPOLISHED = "The tolerance asked for is finer than the arithmetic allows here; the point passes the default test."
KINK = "The point lies on a kink, so this was shown from the gradients of nearby points together."


def against(measure: str, value: float, threshold: float) -> str:
    return f"relative {measure} {value:.1e} {'<=' if value <= threshold else '>'} {threshold:.0e}"


def success(error: float, tolerance: float, remark: str) -> str:
    if error > tolerance:
        return f"Optimization terminated successfully: feasible, with relative optimality {error:.1e}. {remark}"
    return f"Optimization terminated successfully: feasible, with {against('optimality', error, tolerance)}. {remark}".strip()


def limited(tolerance: float, noise: float) -> str:
    cause = f"noise of about {noise:.0e} in the functions" if noise else "the precision of the functions"
    return f"That is within {tolerance:.0e}, and as close as {cause} allows."


def infeasible(violation: float, conflict: list[dict[str, Any]]) -> str:
    return (
        f"The constraints are infeasible near this point: no nearby point lowers their violation of {violation:.3g}. "
        f"In conflict: {name_conflict(conflict)}. Relax one of these or, if they are not convex, try another x0."
    )


def crossed(conflict: list[dict[str, Any]]) -> str:
    return f"The constraints are infeasible: no value lies between the limits of {name_conflict(conflict)}. Check lb and ub."


def unbounded(f: float, size: float) -> str:
    return (
        f"The problem appears unbounded: the objective is {f:.3g} and still falling at a feasible x of size {size:.3g}. "
        "Check the sign of the objective, and add the missing bounds or constraints."
    )


def iteration_limit(maxiter: float) -> str:
    return f"Iteration limit reached: maxiter = {maxiter:.0f}. Raise maxiter, or resume with warm_start."


def stalled(reason: str, figure: str) -> str:
    return (
        f"Stalled: {reason}{', and ' if figure else ''}{figure}. "
        "Check that the functions are smooth and repeatable, pass derivatives, or try another method or x0."
    )


def wrong_derivative(entry: dict[str, Any], model: Model) -> str:
    owner = entry["constraint"]
    function = model.objective if owner == "objective" else model.blocks[owner].body
    assert isinstance(function, Function)
    name = function.name.format("jac")
    what = f"{name}, the objective's gradient, has entry {entry['column']}"
    if owner != "objective":
        what = f"{name} has entry ({entry['row']}, {entry['column']})"
    return (
        f"Stalled: a derivative appears to be wrong. Near this point {what} = {entry['given']:.6g}, where differences "
        f"give {entry['estimated']:.6g}. sqpmethods.check_derivatives lists all such entries."
    )
