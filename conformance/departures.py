"""Measures what each of a method's departures earns, by setting that one step or constant back to the paper's.

A departure is a public method of the default class that replaces one of the published class, or a constant with
another default. Each cell gives the change in right verdicts without the departure. It then gives the calls of the
objective and the iterations, as geometric means of their ratios to the default's on the problems that both get right.
"""

from __future__ import annotations

import argparse
from collections.abc import Collection, Sequence
from functools import partial
from inspect import isfunction

import sqpmethods
from sqpmethods._solve import Solver

from . import problems
from .benchmark.bench import Row, Rows, cost_ratio, solved
from .benchmark.page import table
from .benchmark.runs import VARIANTS, Run
from .comparison import Method, compare, method_of

DEFAULT = "default"
RUNS = ("hs:0", "hs:1", "hs:2", "hs:1:infeasible", "hs:2:degenerate", "cutest:1")


def departures(name: str) -> list[str]:
    """The steps that the default replaces, and then the constants that it changes."""
    solver = Solver(name)
    default, paper = solver.method, solver.published
    own = [step for kind in default.__mro__ if kind not in paper.__mro__ for step in vars(kind)]
    steps = [step for step in own if not step.startswith("_") and isfunction(getattr(paper, step, None))]
    ours, theirs = default.Constants.declared, paper.Constants.declared
    return [*dict.fromkeys(steps), *(key for key in theirs if ours[key].default != theirs[key].default)]


def without(name: str, undone: Collection[str]) -> Method:
    """The default method, with the paper's own version of each step or constant in `undone`."""
    solver = Solver(name)
    paper, declared = solver.published, solver.published.Constants.declared
    constants = {key: declared[key].default for key in undone if key in declared}
    steps = {step: getattr(paper, step) for step in undone if step not in declared}
    solver.method = type(solver.method.__name__, (solver.method,), steps)
    return partial(method_of(solver), **constants)


def cell(rows: dict[str, Row], default: dict[str, Row], wanted: str) -> str:
    if rows is default:
        return f"{len(solved(rows, wanted))} of {len(rows)}"
    if rows == default:
        return "same"
    change = len(solved(rows, wanted)) - len(solved(default, wanted))
    calls, iterations = (cost_ratio(rows, default, cost, wanted) for cost in ("calls", "iterations"))
    return f"{change:+}, {calls:.2f}, {iterations:.2f}"


def changed_verdicts(rows: Rows) -> list[str]:
    lines = []
    for label, of_one in rows.items():
        changes = [
            f"{problem} {row.verdict}"
            for problem, row in of_one.items()
            if row.verdict != rows[DEFAULT][problem].verdict
        ]
        if changes:
            lines.append(f"  without {label}: {', '.join(changes)}")
    return lines


def read_run(text: str, limit: float) -> Run:
    problem_set, order, variant = [*text.split(":"), "", ""][:3]
    if order not in ("0", "1", "2") or variant not in VARIANTS:
        raise ValueError(f"{text!r} must be SET:ORDER or SET:ORDER:VARIANT, with a variant of {[*VARIANTS][1:]}")
    try:
        problems.best_values(problem_set)
    except FileNotFoundError:
        raise ValueError(f"no set is named {problem_set!r}; see conformance/problems/sets") from None
    return Run(problem_set, int(order), (), limit, variant)


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m conformance.departures", description=__doc__)
    parser.add_argument("method", choices=sqpmethods.METHODS)
    parser.add_argument("departures", nargs="*", help="by default each in turn; a+b sets back two at once")
    parser.add_argument("--runs", nargs="+", default=RUNS, metavar="SET:ORDER[:VARIANT]", help=" ".join(RUNS))
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="solve just these problems of the sets")
    parser.add_argument("--limit", type=float, default=3.0, help="processor seconds for one solve")
    args = parser.parse_args(words)
    known = departures(args.method)
    undone = {label: label.split("+") for label in args.departures or known}
    if unknown := [name for names in undone.values() for name in names if name not in known]:
        parser.error(f"{args.method} has no departure {', '.join(unknown)}; choose from {', '.join(known)}")
    if not 0 < args.limit < 1e6:
        parser.error("--limit must be a positive number of seconds")
    try:
        runs = [read_run(text, args.limit) for text in args.runs]
    except ValueError as error:
        parser.error(f"--runs: {error}")
    names = {name for run in runs for name in problems.best_values(run.problem_set)}
    if unknown := [name for name in args.only or () if name not in names]:
        parser.error(f"--only: these sets have no problem {', '.join(unknown)}")

    methods = {label: without(args.method, names) for label, names in ({DEFAULT: []} | undone).items()}
    columns = []
    for run in runs:
        rows = compare(run, methods, args.only)
        columns.append([cell(of_one, rows[DEFAULT], run.wanted) for of_one in rows.values()])
        print(run, *changed_verdicts(rows), sep="\n", flush=True)
    labels = ["none", *(f"`{label}`" for label in undone)]
    print("\n" + table(["Set back to the paper's", *map(str, runs)], zip(labels, *columns, strict=True)))


if __name__ == "__main__":
    main()
