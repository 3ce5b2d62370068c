"""The messages of results: the cause, the measured value beside its tolerance, and what to try."""

from __future__ import annotations

from typing import Any

from ..method import ExitReason
from ..status import ADVICE, Status
from .conflict import name_conflict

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
FEASTOL_REMARK = "(if that is negligible, allow it with the option feastol)"
SMOOTHNESS_ADVICE = "Check that the functions are smooth and repeatable, or try another method or x0."
DERIVATIVES_ADVICE = "It may also help to pass derivatives in place of finite differences."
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


def still_violated(largest: float) -> str:
    return f"the constraints are still violated by {largest:.3g} {FEASTOL_REMARK}"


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


def absolute_success(error: float, tolerance: float) -> str:
    return (
        f"Optimization terminated successfully: feasible, with an absolute KKT error of {error:.1e} <= {tolerance:.0e}."
    )


def stalled_as_published(reason: ExitReason, violation: float) -> str:
    state = f"{EXIT_REASONS[reason]}, and the best point has a violation of {violation:.3g}"
    return stalled(state, "Raise tol, or leave out as_published to add the safeguards.")
