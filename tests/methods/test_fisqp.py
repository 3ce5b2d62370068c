"""The parts of the filter method of Gould, Loh and Robinson, as its history shows them."""

from itertools import pairwise

import numpy as np
import pytest

from sqpmethods import fisqp
from tests.checks import assert_solved, distances
from tests.problems import DISC, HS71, MARATOS, Problem, rosenbrock
from tests.published import HS104

CURVED = [
    DISC,
    HS71,
    MARATOS,
    Problem(lambda x: (1 - x[0]) ** 2, [0, 0], eq=lambda x: [10 * (x[1] - x[0] ** 2)]),
    Problem(lambda x: np.log(1 + x[0] ** 2) - x[1], [0, 0], eq=lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]),
    Problem(rosenbrock, [0, 0, 0], eq=lambda x: [x @ x - 2, x[0] * x[1] - x[2] ** 3]),
]


@pytest.fixture(scope="module")
def runs():
    """Successful runs from scattered starts: enough of them that the filter sometimes blocks a step."""
    rng = np.random.default_rng(0)
    problems = [problem.but(x0=rng.uniform(-4, 4, len(problem.x0))) for problem in CURVED for _ in range(12)]
    results = [problem.solve(fisqp, history=True) for problem in problems]
    assert sum(result.success for result in results) >= 0.9 * len(results)
    return [result.history for result in results if result.success]


def steps(runs, kinds):
    return [(old, new) for history in runs for old, new in pairwise(history) if new["kind"] in tuple(kinds)]


@pytest.mark.parametrize("kind", "vobp")
def test_each_kind_of_iterate_occurs(runs, kind):
    assert steps(runs, kind)


def test_an_o_iterate_lowers_the_objective(runs):
    assert all(new["fun"] <= old["fun"] + 1e-12 * max(1, abs(old["fun"])) for old, new in steps(runs, "o"))


def test_penalty_mode_is_entered_only_by_a_b_iterate(runs):
    assert {old["kind"] for old, _ in steps(runs, "p")} in ({"b"}, {"b", "p"})


def test_penalty_mode_is_entered_and_left(runs):
    words = ["".join(row["kind"] or "-" for row in history) for history in runs]
    assert any("bp" in word and ("po" in word or "pv" in word) for word in words)


def test_the_accelerator_converges_quadratically_where_the_predictor_alone_does_not():
    """Both runs have a quasi-Newton predictor, so only the accelerator sees the true Hessian."""
    weights = np.array([1.0, 2, 4, 7, 11, 16])
    solution = np.full(6, 1.0)

    def cost(x):  # its gradient at the solution is -solution, a multiple of the sphere's normal
        return weights @ (np.exp(x - 1) - x) - np.sum(x)

    problem = Problem(cost, [1.6, 0.3, 1.4, 0.5, 1.3, 0.6], eq=lambda x: [x @ x - 6])
    counts = {}
    for accelerate in (True, False):
        result, iterates = problem.trace(fisqp, 2, bfgs_predictor=True, accelerate=accelerate, gtol=1e-10)
        assert_solved(result, solution)
        errors = distances(iterates, solution)
        near = [(old, new) for old, new in pairwise(errors) if 1e-7 < old < 0.1]
        assert near
        assert all(new <= 5 * old**2 + 1e-14 for old, new in near) == accelerate, errors
        counts[accelerate] = result.nit
    assert counts[True] < counts[False]


@pytest.mark.parametrize("shift", [0, 0.004, -0.004])
def test_the_accelerator_does_not_lead_a_feasible_problem_astray(shift):
    """The filter would accept long accelerator steps here, into the basin of a local least violation."""
    result = HS104.but(x0=np.multiply(HS104.x0, 1 + shift * np.cos(np.arange(8)))).solve(fisqp, 2)
    assert result.success, result.message
    assert result.fun == pytest.approx(3.9511634396, abs=1e-6)
