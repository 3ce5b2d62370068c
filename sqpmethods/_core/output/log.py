"""The iteration log: printed as a table, kept as `history`, or both."""

from __future__ import annotations

from itertools import zip_longest
from math import isnan
from typing import Any

from scipy.optimize import OptimizeResult

COLUMN_WIDTH = 12  # The number of characters in a column of the printed log.
SPECIAL_COLUMN_WIDTHS = {"nit": 5, "nfev": 7, "njev": 7, "fun": 16}  # The columns that are narrower or wider than that.


class Log:
    def __init__(self, columns: tuple[str, ...], printed: bool) -> None:
        self.columns = ("nit", "nfev", "fun", "violation", "optimality", "step", *columns)
        self.printed = printed
        self.rows: list[dict[str, Any]] = []

    def add(self, state: OptimizeResult, step: float, notes: tuple[Any, ...] | None) -> None:
        """`notes` are the method's own columns, which stay empty in an iteration that the method did not take."""
        measures = map(float, (state.fun, state.constr_violation, state.optimality))
        values = (state.nit, state.nfev, *measures, step, *(notes or ()))
        row = dict(zip_longest(self.columns, values[: len(self.columns)]), njev=state.njev)
        if self.printed:
            if not self.rows:
                print("".join(_cell(name, name) for name in row), flush=True)
            print("".join(_cell(name, value) for name, value in row.items()), flush=True)
        self.rows.append(row)


def _cell(name: str, value: Any) -> str:
    if value is None or (isinstance(value, float) and isnan(value)):
        value = "-"
    elif isinstance(value, float):
        value = f"{value:.{7 if name == 'fun' else 2}e}"
    return f"{value:>{SPECIAL_COLUMN_WIDTHS.get(name, COLUMN_WIDTH)}}"


def print_summary(result: OptimizeResult) -> None:
    print(f"{result.message}    (Exit mode {result.status})")
    for label, value in (
        ("Current function value", result.fun),
        ("Constraint violation", result.constr_violation),
        ("Iterations", result.nit),
        ("Function evaluations", result.nfev),
        ("Gradient evaluations", result.njev),
    ):
        print(f"            {label}: {value}", flush=True)
