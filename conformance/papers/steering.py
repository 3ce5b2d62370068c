"""steering: the five examples of Byrd, López-Calva and Nocedal."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from sqpmethods import steering
from tests.methods.test_steering import COMPLEMENTARY, FLAT, INCONSISTENT, INFEASIBLE, VANISHING
from tests.problems import Problem

from ..benchmark.page import table
from .experiments import Experiments, status_name

SMALLER_EPSILON_2 = 0.05  # Algorithm I asks for less than ε₁ = 0.1.


class Example(NamedTuple):
    title: str
    problem: Problem
    precision: float  # of the table's iterates
    penalties: list[int]
    iterates: list[tuple[float, ...]]  # their first two entries


# fmt: off
EXAMPLES = (
    Example("inconsistent linearisations", INCONSISTENT, 1e-4, [1] * 6 + [10] * 4, [
        (-3, 1), (-1.5405, 1.2432), (-0.9428, 1.5316), (-0.8115, 1.6414), (-0.8043, 1.6468), (-0.2924, 0.8234),
        (0.3538, 0.5766), (1, 1.4265), (1, 2), (1, 2),
    ]),
    Example("gradients that vanish", FLAT, 1e-4, [1] * 13, [
        (1, 0), (0.6667, 0.6667), (0.4444, 0.8736), (0.2222, 0.952), (0.1111, 1), (0.0556, 1), (0.0278, 1),
        (0.0139, 1), (0.0069, 1), (0.0035, 1), (0.0017, 1), (0.0009, 1), (0.0009, 1),
    ]),
    Example("complementarity", COMPLEMENTARY, 5e-3, [1, 1, 1, 100, 100, 100], [
        (0.1, 0.9), (-0.0117, 1.01), (0, 1.01), (0, 1), (0, 1), (0, 1),
    ]),
    Example("a vanishing constraint", VANISHING, 1e-4, [1, 1, 10], [(0, 0), (0, -1), (0, -1)]),
    Example("an infeasible problem", INFEASIBLE, 1e-4, [1, 1, 1, 10], [(10,), (4.95,), (0,), (0,)]),
)
# fmt: on


def section(experiments: Experiments) -> list[str]:
    parts = [
        "## steering",
        "Byrd, López-Calva and Nocedal, Tables 1 to 5, with exact Hessians. As in the paper, bounds are passed as "
        "constraints, and π in row k is the penalty parameter with which iteration k begins. The paper takes a last "
        "iteration to get the final multipliers, or to find the problem infeasible. We do both with the subproblems at "
        "the last point, and count no iteration for them.",
        "The paper does not say how it makes its Hessian positive definite. We shift it so that its least eigenvalue "
        "is one, a rule that we inferred from its Table 2.",
    ]
    for number, example in enumerate(EXAMPLES, 1):
        parts += [f"### Example {number}: {example.title}", *_comparison(example)]
    return parts


def first_difference(example: Example, iterates: np.ndarray) -> int | None:
    """The first row of the table that `iterates` do not give. A run that has ended stays at its last point."""
    for k, expected in enumerate(example.iterates):
        if np.abs(iterates[min(k, len(iterates) - 1), :2] - expected).max() > example.precision:
            return k
    return None


def _comparison(example: Example) -> list[str]:
    result, iterates = example.problem.trace(steering, 2, as_published=True, history=True)
    default, default_iterates = example.problem.trace(steering, 2)
    # Row k of the history has the π of the step from iterate k, with which the paper's iteration k + 2 begins.
    penalties = [1, 1, *(row["penalty"] for row in result.history)][: len(iterates)]
    columns = [
        example.penalties,
        map(_point, example.iterates),
        (f"{penalty:g}" for penalty in penalties),
        map(_point, iterates),
        map(_point, default_iterates),
    ]
    header = ["k", "π, the paper", "x, the paper", "π, as published", "x, as published", "x, by default"]
    if (k := first_difference(example, iterates)) is None:
        verdict = "As published, the iterates are the table's, to its precision."
    else:
        verdict = f"As published, the iterates leave the table at row {k}. {_cause(example)}"
    return [
        table(header, ([k, *cells] for k, cells in enumerate(zip_longest(*columns, fillvalue="")))),
        f"{verdict} The status is {status_name(result.status)} as published, and {status_name(default.status)} by "
        "default.",
    ]


def _cause(example: Example) -> str:
    _, iterates = example.problem.trace(steering, 2, as_published=True, epsilon_2=SMALLER_EPSILON_2)
    if first_difference(example, iterates) is not None:
        return "The cause is not known."
    return (
        "The table's step to that row fails (2.13) with the ε₂ = 0.1 that the paper states, so we raise π one "
        f"iteration sooner. With `epsilon_2={SMALLER_EPSILON_2}` we get every row. The stated value stays."
    )


def _point(x: Sequence[float]) -> str:
    return ", ".join(f"{round(entry, 4) + 0.0:g}" for entry in x[:2])
