"""`maxfev` and `maxtime` hold, and the best point so far comes back."""

import numpy as np
import pytest

from sqpmethods import Status
from tests.checks import assert_same_run, assert_status, violation
from tests.core.user.clock import count_calls_as_seconds
from tests.problems import DISC, HS71, VALLEY
from tests.spies import Spy, watch


def assert_best_of(result, problem, points):
    assert violation(problem, result.x) <= 1e-7
    assert result.fun == problem.f(result.x)
    # The points of a difference may be lower by the length of their step.
    assert result.fun <= min(problem.f(x) for x in points if violation(problem, x) == 0) + 1e-4


@pytest.mark.parametrize("order", [0, 1])
def test_maxfev_is_never_exceeded(method, order):
    needed = HS71.solve(method, order).nfev
    for maxfev in {0, 1, 2, 3, 5, 6, needed // 2, needed - 1} & set(range(needed)):
        result, spies = watch(HS71, method, order, maxfev=maxfev)
        assert result.nfev == len(spies["fun"].points) <= maxfev
        assert result.status in (Status.EVALUATION_LIMIT, Status.SUCCESS)


def test_a_budget_that_is_just_enough_changes_nothing(method):
    free = HS71.solve(method, 0)
    assert_same_run(HS71.solve(method, 0, maxfev=free.nfev), free)


@pytest.mark.parametrize(("problem", "maxfev"), [(VALLEY, 23), (VALLEY, 60), (DISC, 8)], ids=["early", "late", "disc"])
def test_maxfev_returns_the_best_feasible_point(method, problem, maxfev):
    result, spies = watch(problem, method, 0, maxfev=maxfev)
    assert_status(result, Status.EVALUATION_LIMIT)
    assert f"maxfev = {maxfev}" in result.message
    assert_best_of(result, problem, spies["fun"].points)


def test_maxfev_holds_with_workers(method):
    result, spies = watch(VALLEY, method, 0, maxfev=13, workers=map)
    assert_status(result, Status.EVALUATION_LIMIT)
    assert result.nfev == len(spies["fun"].points) <= 13


@pytest.fixture
def clocked(monkeypatch):
    """A problem whose every call takes one second of a clock that otherwise stands still."""
    cost, room = Spy(VALLEY.f), Spy(VALLEY.ineq)
    count_calls_as_seconds(monkeypatch, cost, room)
    return VALLEY.but(f=cost, ineq=room)


@pytest.mark.parametrize("maxtime", [4.5, 17.5, 40.5])
@pytest.mark.parametrize("workers", [None, map], ids=["serial", "map"])
def test_maxtime_is_exceeded_by_at_most_one_evaluation(method, clocked, maxtime, workers):
    result = clocked.solve(method, 0, maxtime=maxtime, workers=workers)
    spent = len(clocked.f.points) + len(clocked.ineq.points)
    assert_status(result, Status.TIME_LIMIT)
    # Two seconds are set aside for the final calls. A worker calls both functions at its point, and is not timed.
    assert maxtime - 2 < spent <= maxtime + (1 if workers is None else 2 + 2)
    assert result.execution_time == spent
    assert_best_of(result, VALLEY, clocked.ineq.points)  # time may run out between the two calls at a point


def test_maxtime_is_checked_before_each_product_with_the_hessian(method, monkeypatch):
    """The dense path forms the Hessian from one product for each variable."""
    product = Spy(lambda x, p: np.cosh(x) * p)
    count_calls_as_seconds(monkeypatch, product)
    result = method(lambda x: np.cosh(x).sum(), np.ones(30), jac=np.sinh, hessp=product, maxtime=7.5)
    assert_status(result, Status.TIME_LIMIT)
    assert len(product.points) == 8
