"""rfsqp: Table 1 of Lawrence and Tits."""

from __future__ import annotations

from collections import Counter
from math import isclose
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from sqpmethods import rfsqp

from .. import problems
from ..benchmark.bench import solved
from ..benchmark.page import table
from ..problems.model import Model, scipy_arguments
from .experiments import MODES, Experiments, listed

# The tolerance ε, the calls of the objective NF, the iterations IT, and the last objective.
TABLE_1 = {
    "HS12": (1e-6, 7, 7, -30.0),
    "HS29": (1e-5, 11, 10, -22.627417),
    "HS30": (1e-7, 18, 18, 1.0),
    "HS31": (1e-5, 9, 8, 6.0),
    "HS33": (1e-8, 4, 4, -4.0),
    "HS34": (1e-8, 8, 8, -0.83403245),
    "HS43": (1e-5, 9, 9, -44.0),
    "HS66": (1e-8, 8, 8, 0.51816327),
    "HS84": (1e-8, 4, 4, -5280335.1),
    "HS93": (1e-5, 13, 12, 135.07596),
    "HS113": (1e-3, 12, 12, 24.306210),
    "HS117": (1e-4, 20, 19, 32.348679),
}


def row_at_the_papers_stop(name: str) -> dict[str, Any]:
    """The first row of the history that passes (4.1), or else the last."""
    epsilon = TABLE_1[name][0]
    history = _solve(name, tol=epsilon, as_published=True, history=True).history
    return next((row for row in history if row["d_norm"] is not None and row["d_norm"] <= epsilon), history[-1])


def is_covered(model: Model) -> bool:
    """Whether the problem has no equalities and a feasible start, as the paper assumes."""
    x, c = model.x0, model.graph(model.x0)[1].full().ravel()
    holds = np.all((model.xl <= x) & (x <= model.xu)) and np.all((model.cl <= c) & (c <= model.cu))
    return bool(holds and np.all(model.cl < model.cu))


def section(experiments: Experiments) -> list[str]:
    return [
        "## rfsqp",
        "Lawrence and Tits, Section 4, with gradients and BFGS updates.",
        "### Table 1: twelve problems with feasible starts",
        *_table_1(),
        "### What the paper covers",
        *_coverage(experiments),
    ]


def _solve(name: str, **options: Any) -> OptimizeResult:
    arguments = scipy_arguments(problems.load(name), 1, sparse=False, calls=Counter())
    return minimize(**arguments, method=rfsqp, options=options)


def _table_1() -> list[str]:
    lines, different, near, other_objective = [], [], 0, []
    for name, (epsilon, calls, iterations, objective) in TABLE_1.items():
        row, default = row_at_the_papers_stop(name), _solve(name)
        counts = (calls, iterations), (row["nfev"], row["nit"] + 1), (default.nfev, default.nit + 1)
        values = (f"{value:.8g}" for value in (objective, row["fun"], default.fun))
        lines.append([name, f"{epsilon:.0e}", *("{}, {}".format(*pair) for pair in counts), *values])
        if counts[1] != counts[0]:
            different.append(name)
        if abs(counts[1][1] - iterations) <= 1:
            near += 1
        if not isclose(default.fun, objective, rel_tol=1e-4):
            other_objective.append(name)
    sources = ["the paper", *MODES]
    text = (
        f"As published, both counts are the paper's on {len(TABLE_1) - len(different)} of the {len(TABLE_1)} problems, "
        f"and the iterations are within one of it on {near}."
    )
    if different:
        text += f" The cause of the differences on {listed(different)} is not known."
    if other_objective:
        text += f" The default ends at another objective on {listed(other_objective)}."
    return [
        "The counts are calls of the objective and iterations. As published, they are taken at the paper's own stop, "
        "‖d‖ ≤ ε. The default has its own tests and tolerance. The paper counts the iteration in which it stops, so "
        "we add one to `nit`.",
        table(["Problem", "ε", *(f"Counts, {each}" for each in sources), *(f"f, {each}" for each in sources)], lines),
        f"{text} The paper also counts calls of single constraints, which we cannot compare, since one call of ours "
        "gives a whole vector. It does not give the models and starts of its Table 2.",
    ]


def _coverage(experiments: Experiments) -> list[str]:
    covered = {name for name in experiments.names if is_covered(problems.load(name))}
    groups = {
        "No equalities, and a feasible start": covered,
        "The others": set(experiments.names) - covered,
    }
    rows = experiments.rows(rfsqp, 1)
    lines = [
        [title, len(names), *(len(names.intersection(solved(rows[mode]))) for mode in MODES)]
        for title, names in groups.items()
    ]
    return [
        f"The paper's algorithm applies to {len(covered)} of our {len(experiments.names)} Hock-Schittkowski problems. "
        "The others need a first feasible point or have equalities. Our [extensions](methods/rfsqp.md) for those run "
        "in both modes. So the second row here measures them, as does much of rfsqp's row in the first table of this "
        "page. Table 1 does not.",
        table(["Problems", "Number", *(f"Solved {mode}" for mode in MODES)], lines),
    ]
