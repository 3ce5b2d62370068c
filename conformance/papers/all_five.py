"""All five methods on Hock and Schittkowski's problems."""

from __future__ import annotations

from collections import Counter
from functools import partial
from statistics import median

from sqpmethods import METHODS

from ..benchmark.bench import Rows, solved
from ..benchmark.page import NOTHING, table
from .experiments import DEFAULT, MAX_ITERATIONS, MODES, PUBLISHED, Experiments, listed

# Each variant's name in the benchmark, and its right verdict.
VARIANTS = {
    "feasible": ("", "solved"),
    "infeasible": ("infeasible", "infeasible"),
    "degenerate": ("degenerate", "solved"),
}


def section(experiments: Experiments) -> list[str]:
    methods = {
        f"{name} {mode}": partial(method, maxiter=MAX_ITERATIONS, **options)
        for mode, options in MODES.items()
        for name, method in METHODS.items()
    }
    results = {title: experiments.rows_of(methods, 2, variant) for title, (variant, _) in VARIANTS.items()}
    by_mode = {
        (mode, title): {name: rows[f"{name} {mode}"] for name in METHODS}
        for mode in MODES
        for title, rows in results.items()
    }
    columns = [_cells(rows, VARIANTS[title][1]) for (_, title), rows in by_mode.items()]
    header = ["Method", *(f"{title.capitalize()}, {mode}" for mode, title in by_mode)]
    links = [f"[{name}](methods/{name}.md)" for name in METHODS]
    return [
        "## All five methods",
        "Every function has its gradient and its Hessian. An infeasible variant adds the constraints x₁ ≤ 0 and "
        "x₁ ≥ 1, and a degenerate one adds a dependent copy of each constraint. A cell gives the number of right "
        f"verdicts, out of {len(experiments.names)}. In brackets is the median number of iterations, on the problems "
        "that all five get right in that column.",
        table(header, zip(links, *columns, strict=True)),
        " ".join(_spread(by_mode, title) for title in VARIANTS),
        *(_failures(mode, {title: by_mode[mode, title] for title in VARIANTS}) for mode in MODES),
        "The two modes also stop by different tests. As published, the KKT error must be at most 1e-6 in the problem's "
        "own units, which a badly scaled problem can put out of reach. The default's [tests](termination.md) are "
        "relative. The papers of squid, steering and fisqp seek the least sum of the violations. That of stabilized "
        "seeks the least sum of their squares, which the judge accepts only where it is stationary for the plain sum "
        "too. That of rfsqp has no test for infeasibility, so its figure measures our first phase.",
    ]


def _cells(rows: Rows, wanted: str) -> list[str]:
    common = set.intersection(*(set(solved(of_one, wanted)) for of_one in rows.values()))
    cells = []
    for of_one in rows.values():
        iterations = f"{median(of_one[name].iterations for name in common):g}" if common else NOTHING
        cells.append(f"{len(solved(of_one, wanted))} ({iterations})")
    return cells


def _spread(by_mode: dict[tuple[str, str], Rows], title: str) -> str:
    published, default = (
        [len(solved(of_one, VARIANTS[title][1])) for of_one in by_mode[mode, title].values()]
        for mode in (PUBLISHED, DEFAULT)
    )
    return (
        f"On the {title} problems the best and the worst count differ by {max(published) - min(published)} "
        f"as published, and by {max(default) - min(default)} by default."
    )


def _failures(mode: str, by_variant: dict[str, Rows]) -> str:
    misses = [
        (row.verdict, f"{method} on {title} {name}")
        for title, rows in by_variant.items()
        for method, of_one in rows.items()
        for name, row in of_one.items()
        if row.verdict != VARIANTS[title][1]
    ]
    counts = Counter(verdict for verdict, _ in misses)

    def runs(*verdicts: str) -> str:
        return listed(run for verdict, run in misses if verdict in verdicts)

    return (
        f"Runs without the right verdict, {mode}: {len(misses)}. Of those, {counts['timeout']} met the time limit, "
        f"and {counts['infeasible']} ended at a local minimum of the violation of a feasible problem. Claims of "
        f"success that the judge rejects: {runs('wrong', 'inexact')}. Exceptions: {runs('crashed')}."
    )
