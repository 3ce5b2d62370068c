"""What the safeguards' tests and diagnoses add to a result's message."""

from __future__ import annotations

from typing import Any

from .._core.termination import Test, Verdict
from .._core.user.functions import Function
from .._large.user_problem import SparseAwareProblem

TEST_MEASURES = {
    Test.FIRST_ORDER: "a relative KKT error of",
    Test.ACCEPTABLE: "a relative KKT error of",
    Test.NEWTON_DECREASE: "a Newton step that would lower the objective by a relative",
    Test.NEWTON_STEP: "a Newton step of relative length",
    Test.NOISE_LEVEL: "a Newton step that would lower the objective by a relative",
    Test.BUNDLE: "a relative KKT error of",
}
TEST_REMARKS = {
    Test.ACCEPTABLE: "The run could get no closer, and no clearly lower value was found nearby.",
    Test.NOISE_LEVEL: "That is as close as rounding errors allow.",
    Test.BUNDLE: "The point lies on a kink, as of abs or max, so the test combined the gradients of nearby points.",
}
TIGHT_TOLERANCE_REMARK = (
    "The tolerance asked for is finer than the arithmetic allows here; the point passes the default test."
)
UNDEFINED_DERIVATIVES = "the derivatives are unknown at the best point"
KINK_ADVICE = (
    "The functions have a kink here, as of abs or max. For the largest of many values use sqpmethods.minimax; "
    "otherwise give each abs or max a variable of its own."
)
MODEL_FAILURE_ADVICE = "Return NaN where the model fails. Start where it works, and add constraints that keep x there."
NOISE_ADVICE = {
    "rounded values": "Return the values unrounded, with all their digits.",
    "jumps": "Tighten the tolerances of inner solvers, or give them fixed steps.",
    "noise": "Fix the random seed, average more samples, or tighten the tolerances of inner solvers.",
}


def success(verdict: Verdict, is_short_of_request: bool, noise: float, noise_kind: str) -> str:
    remark = TEST_REMARKS.get(verdict.test, TIGHT_TOLERANCE_REMARK if is_short_of_request else "")
    if noise:
        remark = f"That is as close as errors of about {noise:.0e} ({noise_kind}) allow."
    figure = f"{TEST_MEASURES[verdict.test]} {verdict.error:.1e} <= {verdict.tolerance:.0e}"
    return f"Optimization terminated successfully: feasible, with {figure}. {remark}".strip()


def failed_tests(ratio: float, tolerance: float) -> str:
    if ratio <= tolerance:
        return "the objective changes too little for its errors"
    return f"relative KKT error {ratio:.1e} > {tolerance:.0e}"


def noise_found(kind: str, in_objective: float, in_constraints: float) -> str:
    levels = {"the objective": in_objective, "the constraints": in_constraints}
    found = " and ".join(f"{level:.0e} in {owner}" for owner, level in levels.items() if level)
    return f"There are errors of about {found} ({kind}). {NOISE_ADVICE[kind]}"


def discontinuity(height: float) -> str:
    return f"The objective has a jump of about {height:.0e} nearby. {MODEL_FAILURE_ADVICE}"


def wall(name: str) -> str:
    return (
        f"Just beside this point {name} is infinite or NaN, and no step can follow such an edge. "
        "State the edge as a bound or a constraint."
    )


def plateau(index: int) -> str:
    return (
        f"Stalled: x[{index}] has run onto a plateau, where it no longer changes the objective. "
        "Start it nearer its likely value, give it bounds, or leave its term out of the model."
    )


def constant_objective(f: float) -> str:
    return (
        f"Stalled: the objective is {f:.3g} at every point tried, which looks like a mark of failure. "
        f"{MODEL_FAILURE_ADVICE}"
    )


def wrong_derivative(entry: dict[str, Any], user: SparseAwareProblem) -> str:
    owner = entry["constraint"]
    function = user.objective if owner == "objective" else user.blocks[owner].body
    assert isinstance(function, Function)
    name = function.name.format("jac")
    what = f"entry {entry['column']} of {name} (the objective's gradient)"
    if owner != "objective":
        what = f"entry ({entry['row']}, {entry['column']}) of {name}"
    return (
        f"a derivative appears to be wrong. Near this point, {what} is {entry['given']:.6g}, but "
        f"finite differences give {entry['estimated']:.6g}. sqpmethods.check_derivatives lists all such entries."
    )
