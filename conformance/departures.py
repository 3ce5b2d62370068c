"""Measures what each of a method's departures earns, by setting that one step or constant back to the paper's.

A departure is a public method of the default class that replaces one of the published class, a constant with another
default, or one of those that several methods share. Each cell gives the change in right verdicts without the departure.
It then gives the calls of the objective and the iterations, as geometric means of their ratios to the default's on the
problems that both get right. A problem is solved again only if the default's run called the step.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from inspect import isfunction
from math import inf
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import sqpmethods
from sqpmethods._methods.common import line_search, penalty
from sqpmethods._methods.common.hessian import exact, quasi_newton, updates
from sqpmethods._solve import Solver

from . import problems
from .benchmark.bench import Row, Rows, cost_ratio, solved
from .benchmark.page import table
from .benchmark.runs import VARIANTS, Run
from .comparison import Method, Unchanged, compare

DEFAULT = "default"
RUNS = ("hs:0", "hs:1", "hs:2", "hs:1:infeasible", "hs:2:degenerate", "cutest:1")


class Departure(NamedTuple):
    """The attribute `name` of a class or a module, and what takes its place without the departure."""

    owner: Any
    name: str
    plain: Any


def shift_of_identity(H: Any, J: Any, working_set: Any, threshold: float, min_eigenvalue: float) -> Any:
    least = np.linalg.eigvalsh(H)[0]
    return H if least > threshold else H + (max(min_eigenvalue, threshold) - least) * np.eye(len(H))


SHARED = {
    "corrections": Departure(line_search, "MAX_SECOND_ORDER_CORRECTIONS", 0),
    "step_limit": Departure(line_search, "MAX_RELATIVE_STEP", inf),
    "refinement": Departure(line_search, "refine_full_step", lambda problem, solver, qp, point, trial, *_: trial),
    "falling_penalty": Departure(penalty, "FIRST_PENALTY_SURPLUS", inf),
    "step_past_rounding": Departure(penalty, "step_past_rounding", lambda solver, qp, point: (qp, None)),
    "sr1": Departure(updates.HybridSR1BFGS, "_is_sr1_safe", lambda *_: False),
    "self_scaling": Departure(updates, "_is_dominated_by_constraints", lambda *_: False),
    "stronger_damping": Departure(updates.HybridSR1BFGS, "_damped", lambda self, s, *pair: updates.damped(*pair)),
    "levenberg_marquardt": Departure(quasi_newton.Damping, "tighten", lambda *_: None),
    "convexification": Departure(exact, "convexify_dense", shift_of_identity),
}


def departures(name: str) -> dict[str, Departure]:
    """The steps that the default replaces, and then the constants that it changes, which have no owner."""
    solver = Solver(name)
    default, paper = solver.method, solver.published
    steps = {
        step: Departure(default, step, getattr(paper, step))
        for step in vars(default)
        if not step.startswith("_") and isfunction(getattr(paper, step, None))
    }
    ours, theirs = default.Constants.declared, paper.Constants.declared
    changed = [key for key in theirs if ours[key].default != theirs[key].default]
    return steps | {key: Departure(None, key, theirs[key]) for key in changed}


def without(name: str, undone: Collection[Departure]) -> Method:
    """The default method, with the plain version of each of these."""
    declared = Solver(name).method.Constants.declared

    def method(*arguments: Any, **given: Any) -> Any:
        with ExitStack() as patches:
            for each in undone:
                if each.owner is None:
                    patches.enter_context(patch.dict(declared, {each.name: each.plain}))
                else:
                    patches.enter_context(patch.object(*each))
            return sqpmethods.METHODS[name](*arguments, **given)

    return method


def variants(name: str, undone: dict[str, list[Departure]]) -> dict[str, Method]:
    """The default, which notes the steps that it calls, and then the method without each group of departures."""
    steps = {each for group in undone.values() for each in group if isfunction(each.plain)}
    unused: set[Departure] = set()

    def noting(step: Departure, own: Callable[..., Any]) -> Departure:
        def noted(*arguments: Any) -> Any:
            unused.discard(step)
            return own(*arguments)

        return step._replace(plain=noted)

    def default(*arguments: Any, **given: Any) -> Any:
        unused.update(steps)
        return without(name, [noting(step, getattr(step.owner, step.name)) for step in steps])(*arguments, **given)

    def variant(group: list[Departure]) -> Method:
        def method(*arguments: Any, **given: Any) -> Any:
            if unused.issuperset(group):
                raise Unchanged
            return without(name, group)(*arguments, **given)

        return method

    return {DEFAULT: default} | {label: variant(group) for label, group in undone.items()}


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
    parser.add_argument("departures", nargs="*", help="by default its own; also 'shared', or a+b for two at once")
    parser.add_argument("--runs", nargs="+", default=RUNS, metavar="SET:ORDER[:VARIANT]", help=" ".join(RUNS))
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="solve just these problems of the sets")
    parser.add_argument("--limit", type=float, default=0.5, help="processor seconds for one solve")
    args = parser.parse_args(words)
    own = departures(args.method)
    known = own | SHARED
    labels = [label for word in args.departures or own for label in (SHARED if word == "shared" else [word])]
    undone = {label: label.split("+") for label in labels}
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

    import_module("qpsolvers")  # otherwise the first solve that needs it would run out of time
    methods = variants(args.method, {label: [known[name] for name in group] for label, group in undone.items()})
    columns = []
    pooled: Rows = {label: {} for label in methods}
    for run in runs:
        rows = compare(run, methods, args.only)
        columns.append([cell(of_one, rows[DEFAULT], run.wanted) for of_one in rows.values()])
        for label, of_one in rows.items():
            for name, row in of_one.items():
                pooled[label][f"{run}: {name}"] = replace(row, verdict="solved" if row.verdict == run.wanted else "")
        print(run, *changed_verdicts(rows), sep="\n", flush=True)
    columns.append([cell(of_one, pooled[DEFAULT], "solved") for of_one in pooled.values()])
    labels = ["none", *(f"`{label}`" for label in undone)]
    print("\n" + table(["Set back to the paper's", *map(str, runs), "all"], zip(labels, *columns, strict=True)))


if __name__ == "__main__":
    main()
