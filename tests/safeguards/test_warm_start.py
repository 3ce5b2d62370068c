"""`warm_start` goes on from an earlier result, wherever that was made."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_equal
from scipy.optimize import minimize

from sqpmethods import METHODS, Status, fisqp, squid
from tests.banded import Banded
from tests.checks import assert_kkt, assert_same_run, assert_solved, assert_status
from tests.problems import DISC, HS71, UNIQUE, VALLEY, Problem
from tests.processes import run_python
from tests.published import TABLE_1

FIXTURES = Path(__file__).parents[1] / "fixtures"
LONG = {
    "valley": VALLEY,
    "tiny units": VALLEY.but(f=lambda x: 1e-8 * VALLEY.f(x)),
    "active constraints": TABLE_1[113][0],
}


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("name", LONG)
def test_stopping_halfway_costs_at_most_a_fifth_more(method, name, order):
    problem = LONG[name]
    whole = problem.solve(method, order)
    half = problem.solve(method, order, maxiter=whole.nit // 2)
    assert_status(half, Status.ITERATION_LIMIT)
    rest = problem.solve(method, order, warm_start=half)
    assert_solved(rest, whole.x, 1e-3)
    assert half.nit + rest.nit <= 1.2 * whole.nit


def test_resuming_from_a_callbacks_result(method):
    states = []
    whole = VALLEY.solve(method, callback=lambda intermediate_result: states.append(intermediate_result))
    middle = states[whole.nit // 2]
    rest = VALLEY.solve(method, warm_start=middle)
    assert_solved(rest, VALLEY.solution, 1e-3)
    assert middle.nit + rest.nit <= 1.2 * whole.nit
    assert_same_run(rest, VALLEY.solve(method, warm_start=VALLEY.solve(method, maxiter=middle.nit)))


def test_a_run_in_instalments_of_evaluations(method):
    result = VALLEY.solve(method, 0, maxfev=60)
    assert_status(result, Status.EVALUATION_LIMIT)
    for _ in range(2 * VALLEY.solve(method, 0).nfev // 60):
        result = result if result.success else VALLEY.solve(method, 0, maxfev=60, warm_start=result)
    assert_solved(result, VALLEY.solution, 1e-3)


def test_pickling_loses_nothing_and_resuming_changes_nothing(method):
    half = HS71.solve(method, maxiter=2)
    original = copy.deepcopy(half)
    direct = HS71.solve(method, warm_start=half)
    assert_equal(dict(half), dict(original))
    assert_same_run(HS71.solve(method, warm_start=pickle.loads(pickle.dumps(half))), direct)


@pytest.mark.slow
def test_resuming_in_another_process():
    code = """
import pickle, sys
from sqpmethods import METHODS
from tests.problems import VALLEY
halves = pickle.load(sys.stdin.buffer)
pickle.dump([VALLEY.solve(METHODS[name], warm_start=half) for name, half in halves.items()], sys.stdout.buffer)
"""
    halves = {name: VALLEY.solve(method, maxiter=10) for name, method in METHODS.items()}
    for (name, half), rest in zip(halves.items(), pickle.loads(run_python(code, pickle.dumps(halves))), strict=True):
        assert_same_run(rest, VALLEY.solve(METHODS[name], warm_start=half))


def test_a_sequence_of_similar_problems_takes_half_the_iterations(method):
    weights = np.geomspace(1, 100, 12)

    def problem(t, x0):
        target = 1 + 0.5 * np.sin(np.arange(12) + t)
        return Problem(lambda x: weights @ (x - target) ** 2, x0, ineq=lambda x: [9 - x @ x])

    last, warm, cold = problem(0, np.zeros(12)).solve(method), 0, 0
    for t in 0.01 * np.arange(1, 9):
        cold += problem(t, last.x).solve(method).nit
        last = problem(t, last.x).solve(method, warm_start=last)
        assert_kkt(problem(t, last.x), last.x)
        warm += last.nit
    assert warm <= cold / 2


def test_another_method_can_resume(method):
    assert_solved(HS71.solve(method, warm_start=HS71.solve(fisqp, maxiter=2)), HS71.solution, 1e-4)


@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 1), (0, 2)])
def test_the_derivatives_given_may_change(method, before, after):
    assert_solved(HS71.solve(method, after, warm_start=HS71.solve(method, before, maxiter=2)), HS71.solution, 1e-4)


def test_resuming_after_a_conflict_is_relaxed(method):
    relaxed = UNIQUE.but(ineq=lambda x: np.add(UNIQUE.ineq(x), [0, 2]))
    assert_solved(relaxed.solve(method, warm_start=UNIQUE.solve(method)), [-0.5, 1.25], 1e-4)


def test_a_sparse_problem_resumes(method):
    problem = Banded(600)
    arguments = problem.arguments(hessians=False)
    half = pickle.loads(pickle.dumps(minimize(**arguments, method=method, options={"maxiter": 3})))
    assert_solved(minimize(**arguments, method=method, options={"warm_start": half}), problem.solution, 1e-3)


@pytest.mark.parametrize("other", [DISC, VALLEY], ids=["variables", "constraints"])
def test_a_result_of_another_shape_is_refused(method, other):
    with pytest.raises(ValueError, match="warm_start has another shape"):
        HS71.solve(method, warm_start=other.solve(method, maxiter=1))


def test_a_later_format_is_refused():
    result = DISC.solve(squid)
    result.state["version"] += 1
    with pytest.raises(ValueError, match=r"warm_start.*format"):
        DISC.solve(squid, warm_start=result)


def test_the_present_format_has_a_stored_result():
    state = VALLEY.solve(squid, maxiter=1).state
    stored = pickle.loads((FIXTURES / f"result_v{state['version']}.pickle").read_bytes())
    assert set(stored.state) == set(state), "the format has changed, so its version must"


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("result*.pickle")), ids=lambda path: path.stem)
def test_a_stored_result_resumes(path):
    result = VALLEY.solve(squid, warm_start=pickle.loads(path.read_bytes()))
    assert_solved(result, VALLEY.solution, 1e-3)
    assert result.nit <= VALLEY.solve(squid).nit / 2


def test_the_noise_of_a_coarse_model_does_not_excuse_the_fine_one(method):
    coarse = DISC.but(f=lambda x: DISC.f(x) + 1e-2 * np.sin(1e9 * x @ [1, 0.3])).solve(method, 0)
    assert_solved(DISC.but(x0=coarse.x).solve(method, 0, warm_start=coarse), DISC.solution, 1e-5)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_scales_that_do_not_suit_are_not_inherited(method, unit):
    other = Problem(lambda x: DISC.f(x / unit), unit * np.array(DISC.x0), ineq=lambda x: [unit**2 - x @ x])
    assert_solved(DISC.solve(method, 0, warm_start=other.solve(method, 0)), DISC.solution, 1e-4)
