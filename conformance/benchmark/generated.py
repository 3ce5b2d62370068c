"""The section on random problems with awkward traits."""

from __future__ import annotations

import time
import warnings
from itertools import product

import numpy as np
from scipy.optimize import minimize

import sqpmethods

from ..problems import judge
from ..problems.generated import TRAITS, Generated, OutOfCalls, draw_traits
from .bench import Bench, Row, cost_ratio
from .counts import count_cell
from .page import ratio, table
from .runs import GIVEN
from .solvers import MAX_ITERATIONS, SLSQP

SEED = 1
DRAWS, FEW_DRAWS = 500, 10  # In a whole benchmark, and in one of a subset.
ORDERS = (0, 1)
SOLVERS = ("squid", SLSQP)


def generated(bench: Bench) -> str:
    traits = {str(index): draw_traits(SEED, index) for index in range(DRAWS if bench.only is None else FEW_DRAWS)}
    found = bench.each("generated", _solve_with_each, {name: (int(name), its) for name, its in traits.items()})
    groups = {"any: all draws": list(traits), "none": [name for name, its in traits.items() if not its]}
    groups |= {text: [name for name, its in traits.items() if trait in its] for trait, text in TRAITS.items()}
    lines = []
    for title, names in groups.items():
        cells = [title, len(names)]
        for order in ORDERS:
            ours, theirs = ({name: found[name][order, solver] for name in names} for solver in SOLVERS)
            cells += [count_cell(ours), count_cell(theirs), ratio(cost_ratio(ours, theirs, "calls"))]
        lines.append(cells)
    headings = [f"{GIVEN[order]}: {each}" for order in ORDERS for each in (*SOLVERS, "calls, squid / SLSQP")]
    return table(["Trait", "Draws", *headings], lines)


def _solve_with_each(index: int, traits: set[str]) -> dict[tuple[int, str], Row]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return {(order, s): measure(Generated(SEED, index, traits), order, s) for order, s in product(ORDERS, SOLVERS)}


def measure(problem: Generated, order: int, solver: str) -> Row:
    method, start = sqpmethods.METHODS.get(solver, solver), time.process_time()
    try:
        result = minimize(**problem.arguments(order), method=method, options={"maxiter": MAX_ITERATIONS})
    except OutOfCalls:
        return Row("timeout")
    except Exception:  # as in the other sections, it costs one row
        return Row("crashed")
    seconds, claim = (
        time.process_time() - start,
        judge.claim(result.success, result.status == sqpmethods.Status.INFEASIBLE),
    )
    return Row(problem.verdict(result.x, claim), seconds, max(1, problem.calls["fun"]))
