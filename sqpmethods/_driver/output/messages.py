"""The messages of results: the cause, the measured value beside its tolerance, and what to try."""

from __future__ import annotations

from typing import Any

from ..._diagnostics.iis import name_conflict
from ..._sqp.protocol import ExitReason
from ..._status import ADVICE, Status
from ..._user.functions import Function
from ..._user.problem import UserProblem
from ..termination import Test, Verdict

EXIT_REASONS = {
    ExitReason.NO_PROGRESS: "the iterates have ceased to improve",
    ExitReason.LINE_SEARCH_FAILED: "the line search found no better point",
    ExitReason.QP_FAILED: "no solver could solve the subproblem",
    ExitReason.NO_INTERIOR: (
        "the inequalities leave no interior here, so no step stays feasible (write opposite ones as an equality)"
    ),
    ExitReason.BUNDLE_CONVERGED: "the bundle method found no better point",
    ExitReason.OVERFLOW: "the method's arithmetic overflowed",
}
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
FEASTOL_REMARK = "(if that is negligible, allow it with the option feastol)"
UNDEFINED_DERIVATIVES = "the derivatives are unknown at the best point"
SMOOTHNESS_ADVICE = "Check that the functions are smooth and repeatable, pass derivatives, or try another method or x0."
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
NO_ROOM_TO_DIFFERENCE = (
    "Evaluation error: the gradient of fun cannot be estimated by finite differences, since fun is undefined nearby "
    "or the inequalities that must hold leave no interior there. "
    "Write opposite inequalities as one equality, or pass jac."
)
CONSTRAINTS_DEPEND_ON_OBJECTIVE_CALL = (
    "Stalled: the constraints' values at one point change when the objective is called. "
    "keep_feasible and rfsqp call the constraints first, so they must not read what the objective left in a model. "
    "Let them run the model themselves, or use another method without keep_feasible."
)
OUT_OF_MEMORY = (
    "The problem's matrices, or their factors, do not fit in memory. Have each jac and hess return a scipy.sparse "
    "array, write constraints on single variables as bounds, and leave out a hess that is dense."
)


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


def still_violated(largest: float) -> str:
    return f"the constraints are still violated by {largest:.3g} {FEASTOL_REMARK}"


def noise_found(kind: str, in_objective: float, in_constraints: float) -> str:
    levels = {"the objective": in_objective, "the constraints": in_constraints}
    found = " and ".join(f"{level:.0e} in {owner}" for owner, level in levels.items() if level)
    return f"There are errors of about {found} ({kind}). {NOISE_ADVICE[kind]}"


def discontinuity(height: float) -> str:
    return f"The objective has a jump of about {height:.0e} nearby. {MODEL_FAILURE_ADVICE}"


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


def undefined(cause: str) -> str:
    return f"Evaluation error: {cause}. {ADVICE[Status.EVALUATION_ERROR]}"


def infeasible(total: float, largest: float, norm: int, conflict: list[dict[str, Any]]) -> str:
    measure = f"the sum of their violations, {total:.3g}" if norm == 1 else "the sum of their squared violations"
    return (
        f"The constraints are infeasible near this point: no nearby point lowers {measure}. "
        f"The largest violation is {largest:.3g} {FEASTOL_REMARK}. "
        f"In conflict: {name_conflict(conflict)}. {ADVICE[Status.INFEASIBLE]}"
    )


def crossed_bounds(conflict: list[dict[str, Any]]) -> str:
    return f"The constraints are infeasible: no value lies between {name_conflict(conflict)}. Check lb and ub."


def unbounded(f: float, x_norm: float) -> str:
    return (
        f"The problem appears unbounded: the objective is {f:.3g} and still decreasing, at a feasible point "
        f"with max(abs(x)) = {x_norm:.3g}. {ADVICE[Status.UNBOUNDED]}"
    )


def iteration_limit(maxiter: float) -> str:
    return f"Iteration limit reached: maxiter = {maxiter:.0f}. {ADVICE[Status.ITERATION_LIMIT]}"


def stalled(reason: str, advice: str = SMOOTHNESS_ADVICE) -> str:
    return f"Stalled: {reason}. {advice}"


def wrong_derivative(entry: dict[str, Any], user: UserProblem) -> str:
    owner = entry["constraint"]
    function = user.objective if owner == "objective" else user.blocks[owner].body
    assert isinstance(function, Function)
    name = function.name.format("jac")
    what = f"entry {entry['column']} of {name} (the objective's gradient)"
    if owner != "objective":
        what = f"entry ({entry['row']}, {entry['column']}) of {name}"
    return (
        f"Stalled: a derivative appears to be wrong. Near this point, {what} is {entry['given']:.6g}, but "
        f"finite differences give {entry['estimated']:.6g}. sqpmethods.check_derivatives lists all such entries."
    )
