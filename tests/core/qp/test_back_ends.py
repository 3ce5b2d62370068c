"""Whole solves with each QP back end."""

from collections import Counter

import daqp
import pytest
import qpsolvers
from numpy.testing import assert_allclose

from sqpmethods import Status
from tests.checks import assert_solved, assert_status
from tests.problems import HS71, ISOLATED
from tests.processes import run_python


@pytest.fixture
def calls(monkeypatch):
    """How often each back end has been called."""
    counts = Counter()

    def count(module, attribute, name):
        original = getattr(module, attribute)

        def counted(*args, **keywords):
            counts[name or keywords["solver"]] += 1
            return original(*args, **keywords)

        monkeypatch.setattr(module, attribute, counted)

    count(daqp, "solve", "daqp")
    count(daqp, "Model", "daqp")
    count(qpsolvers, "solve_problem", None)
    return counts


@pytest.mark.parametrize("name", ["daqp", "quadprog"])
@pytest.mark.parametrize("order", [1, 2])
class TestChosenByName:
    def test_feasible(self, method, name, order, calls):
        assert_solved(HS71.solve(method, order, qp_solver=name), HS71.solution, 1e-4)
        assert calls.most_common(1)[0][0] == name

    def test_infeasible(self, method, name, order, calls):
        result = ISOLATED.solve(method, order, qp_solver=name)
        assert_status(result, Status.INFEASIBLE)
        assert_allclose(result.x, ISOLATED.solution, atol=1e-3)
        assert calls.most_common(1)[0][0] == name


def test_an_interior_point_back_end(method):
    assert_solved(HS71.solve(method, qp_solver="piqp"), HS71.solution, 1e-4)


def test_the_default_for_a_small_problem_is_daqp(method, calls):
    HS71.solve(method)
    assert set(calls) == {"daqp"}


def broken(*args, **keywords):
    raise RuntimeError("the back end failed")


def test_the_fallback_is_not_quadprog_which_can_cycle(method, calls, monkeypatch):
    monkeypatch.setattr(daqp, "solve", broken)
    monkeypatch.setattr(daqp, "Model", broken)
    assert_solved(HS71.solve(method), HS71.solution, 1e-4)
    assert not calls["quadprog"]


def test_the_failure_of_every_back_end_gives_a_status(method, monkeypatch):
    for target in ("daqp.solve", "daqp.Model", "qpsolvers.solve_problem", "piqp.SparseSolver"):
        monkeypatch.setattr(target, broken)
    assert_status(HS71.solve(method), Status.STALLED)


FIRST_USE_IN_THREADS = """
import warnings
from concurrent.futures import ThreadPoolExecutor
from sqpmethods import squid
from tests.problems import HS71

before = list(warnings.filters)
with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(lambda _: HS71.solve(squid, qp_solver="quadprog").success, range(4)))
assert warnings.filters == before, warnings.filters[0]
"""


@pytest.mark.slow
def test_the_first_use_of_qpsolvers_in_several_threads_leaves_the_warnings_filters_alone():
    run_python(FIRST_USE_IN_THREADS)
