"""The items of `result.conflict`, and their names in messages."""

from __future__ import annotations

from typing import Any

from ..user.parse import first_crossed
from ..user.problem import UserProblem

MAX_NAMED_CONSTRAINTS = 6  # The most members of an IIS that a message names.


def crossed_sides(user: UserProblem) -> list[dict[str, Any]]:
    """The two sides of the first constraint whose lower bound exceeds its upper bound, if there is any."""
    if not user.m or (index := first_crossed(user.lower, user.upper)) is None:
        return []
    value = user.constraints(user.x0, user.x0.tobytes())[index - user.n]
    return [
        conflict_entry(user, index, -1.0, min(0.0, value - user.lower[index])),
        conflict_entry(user, index, 1.0, max(0.0, value - user.upper[index])),
    ]


def conflict_entry(user: UserProblem, index: int, sign: float, signed_violation: float) -> dict[str, Any]:
    """An item of `result.conflict`, for the lower (sign < 0) or upper bound on entry `index` of (x, c)."""
    owner, component = ("bounds", index) if index < user.n else user.locate_component(index - user.n)
    if user.lower[index] == user.upper[index]:
        side, violation = "equal", abs(signed_violation)
    else:
        side, violation = "upper" if sign > 0 else "lower", max(0.0, sign * signed_violation)
    return {"constraint": owner, "row": component, "side": side, "violation": float(violation)}


def name_constraint(owner: int | str, component: int, side: str) -> str:
    if owner == "bounds":
        return f"bounds on x[{component}] ({side})"
    return f"constraints[{owner}] row {component} ({side})"


def name_conflict(conflict: list[dict[str, Any]]) -> str:
    named, others = conflict[:MAX_NAMED_CONSTRAINTS], conflict[MAX_NAMED_CONSTRAINTS:]
    names = ", ".join(name_constraint(item["constraint"], item["row"], item["side"]) for item in named)
    return f"{names} and {len(others)} more in result.conflict" if others else names
