"""The five promises that every method makes."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, minimize

from sqpmethods import Status
from tests.checks import assert_same_run, assert_solved, assert_status, slacks, violation
from tests.problems import DISC, HS71, NACTIVE, UNIQUE, VALLEY, Problem, eq, ineq
from tests.spies import assert_within_bounds, watch

# 1. Success is a test of the returned point, whatever the units.


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_the_status_of_a_point_does_not_depend_on_the_units(method, factor):
    problem = DISC.but(f=lambda x: factor * DISC.f(x), ineq=lambda x: [(1 - x @ x) / factor])
    assert_status(problem.but(x0=[0.6, 0.8]).solve(method, maxiter=0), Status.SUCCESS)
    for wrong in ([0.8, 0.6], [0.3, 0.4], [0.606, 0.808]):
        assert not problem.but(x0=wrong).solve(method, maxiter=0).success, wrong


def test_the_fields_describe_the_returned_point(method):
    for maxiter in (2, 100):
        result = HS71.solve(method, maxiter=maxiter)
        assert_allclose(result.fun, HS71.f(result.x), rtol=1e-14)
        assert_allclose(result.constr_violation, violation(HS71, result.x), rtol=1e-9, atol=1e-13)
        assert_allclose(np.concatenate(result.constr[:2]), HS71.eq(result.x) + HS71.ineq(result.x), atol=1e-13)


# 2. Infeasibility comes with a point of least violation, and any other failure with the best point seen.


@pytest.mark.parametrize("problem", [UNIQUE, NACTIVE], ids=["unique", "nactive"])
def test_no_point_near_an_infeasible_end_has_less_violation(method, problem):
    def measure(x):
        return np.linalg.norm(np.minimum(slacks(problem, x), 0), 2 if method.__name__ == "stabilized" else 1)

    result = problem.solve(method)
    assert_status(result, Status.INFEASIBLE)
    nearby = result.x + np.random.default_rng(0).uniform(-0.05, 0.05, (200, 2))
    assert measure(result.x) <= min(map(measure, nearby)) + 1e-7


@pytest.mark.parametrize("maxiter", [1, 3, 8])
def test_a_failure_returns_the_best_point_seen(method, maxiter):
    result, spies = watch(VALLEY, method, maxiter=maxiter)
    assert_status(result, Status.ITERATION_LIMIT)
    assert result.nit == maxiter
    assert violation(VALLEY, result.x) <= 1e-7
    assert result.fun <= min(VALLEY.f(x) for x in spies["fun"].points if violation(VALLEY, x) == 0)


# 3. No call leaves the bounds, and none is repeated.

BOXED = {
    "start on a corner": HS71,
    "start outside": HS71.but(x0=[-3, 8, 8, 0]),
    "narrower than a difference step": DISC.but(x0=[0.5, 0], bounds=[(0.5, 0.5 + 1e-9), (0, 1)]),
    "fixed variable": DISC.but(bounds=[(0.28, 0.28), (-1, 1)]),
    "bounds that do not survive scaling": DISC.but(
        f=lambda x: x[0] / 3e-7 - x[1] / 7e6, x0=[2e-7, 3e6], ineq=None, bounds=[(1.1e-7 / 3, 3e-7), (1e6, 2e7 / 3)]
    ),
    "infeasible": UNIQUE.but(bounds=[(0.5, 4), (-1, 3)]),
}


@pytest.mark.parametrize("name", BOXED)
def test_no_call_is_outside_the_bounds_or_repeated(method, order, name):
    result, spies = watch(BOXED[name], method, order)
    assert_status(result, Status.INFEASIBLE if name == "infeasible" else Status.SUCCESS)
    assert_within_bounds(spies, BOXED[name].bounds)
    # A constraint's Hessian also takes multipliers, so it may be wanted twice at one x.
    assert {name: spy.repeats for name, spy in spies.items() if spy.repeats and name not in ("hess0", "hess1")} == {}


def test_central_differences_stay_within_the_bounds(method):
    result, spies = watch(HS71, method, 0, diff_scheme="3-point")
    assert_solved(result, HS71.solution)
    assert_within_bounds(spies, HS71.bounds)


def test_the_counts_are_the_calls_made(method):
    result, spies = watch(HS71, method, 2)
    assert [result.nfev, result.njev, result.nhev] == [len(spies[name].points) for name in ("fun", "jac", "hess")]
    result, spies = watch(HS71, method, 0)
    assert result.nfev == len(spies["fun"].points)


# 4. NaN or inf shortens the step, and exceptions pass through.


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", ["fun", "constraint"])
def test_a_value_that_is_not_finite_shortens_the_step(method, bad, where):
    """The slope is nearly constant until just before the edge at 2, so a step is bound to overshoot."""
    refused = []

    def guarded(function):
        return lambda x: function(x) if x[0] < 2 else (refused.append(x), bad)[1]

    def cost(x):
        return np.hypot(0.01, x[0] - 1.95)

    def room(x):
        return 100 - x[0]

    cost, room = (guarded(cost), room) if where == "fun" else (cost, guarded(room))
    assert_solved(minimize(cost, [-3.3], method=method, constraints=ineq(room)), [1.95], 1e-4)
    assert refused


@pytest.mark.parametrize(
    "kind", [KeyError, StopIteration, FloatingPointError, np.linalg.LinAlgError, KeyboardInterrupt]
)
@pytest.mark.parametrize("part", ["fun", "jac", "hess"])
@pytest.mark.parametrize("owner", ["objective", "constraint"])
def test_an_exception_passes_through_unchanged(method, kind, part, owner):
    arguments, error, calls = HS71.arguments(2), kind("from the model"), []
    holder = arguments if owner == "objective" else vars(arguments["constraints"][0])
    function = holder[part]

    def failing(*args):
        calls.append(args)
        if len(calls) == 3:
            raise error
        return function(*args)

    holder[part] = failing
    with pytest.raises(kind) as caught:
        minimize(**arguments, method=method)
    assert caught.value is error


def test_the_callers_floating_point_settings_hold_in_its_functions(method):
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        minimize(lambda x: np.sum(1 / (x - x)), [1.0], method=method)


# 5. No global state, and no output.


def test_runs_repeat_exactly(method, order):
    first = HS71.solve(method, order)
    UNIQUE.solve(method, order)
    assert_same_run(HS71.solve(method, order), first)


def test_runs_nest(method):
    def cost(x):  # the inner minimum is x[0]² / 2
        inner = minimize(
            lambda y: y @ y, [1.0, 2.0], jac=lambda y: 2 * y, method=method, constraints=eq(lambda y: y.sum() - x[0])
        )
        return inner.fun - 3 * x[0], [inner.multipliers[0] - 3]

    assert_solved(minimize(cost, [1.0], jac=True, method=method), [3], 1e-4)


def test_runs_in_threads_are_the_same_as_alone(method):
    problems = [HS71, VALLEY, UNIQUE, DISC]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(lambda problem: problem.solve(method), problems))
    finally:
        sys.setswitchinterval(interval)
    for problem, result in zip(problems, together, strict=True):
        assert_same_run(result, problem.solve(method))


def test_the_callers_state_and_arguments_are_left_alone(method):
    def state():
        return np.geterr(), list(warnings.filters), pickle.dumps(np.random.get_state())  # noqa: NPY002

    x0, bounds = np.array([9.0, 5, 5, 1]), Bounds(np.ones(4), np.full(4, 5.0))
    UNIQUE.solve(method)  # lets the imports on first use install their own filters
    before = state()
    minimize(**{**HS71.arguments(0), "x0": x0, "bounds": bounds}, method=method)
    UNIQUE.solve(method)
    assert state() == before
    assert [x0.tolist(), bounds.lb.tolist(), bounds.ub.tolist()] == [[9, 5, 5, 1], [1] * 4, [5] * 4]


@pytest.mark.filterwarnings("error")
def test_nothing_is_printed_and_no_warning_given(method, order, capfd):
    for problem in (HS71, UNIQUE, Problem(lambda x: -x[0], [1.0])):
        problem.solve(method, order)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_importing_is_silent_and_loads_nothing_heavy():
    heavy = ("matplotlib", "distributed", "qpsolvers", "piqp", "qdldl", "scipy.stats")
    code = f"import sys, sqpmethods; print([name for name in {heavy} if name in sys.modules])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("[]\n", "")


def test_an_overflow_in_our_own_arithmetic_ends_with_a_status(method, monkeypatch):
    def overflow(*_):
        return 1e200**2

    monkeypatch.setattr("sqpmethods._methods.common.hessian.updates.HybridSR1BFGS.update", overflow)
    result = DISC.solve(method)
    assert result.status in (Status.STALLED, Status.SUCCESS)
    assert result.fun <= DISC.f(np.array(DISC.x0))


def test_an_overflow_in_the_users_arithmetic_passes_through(method):
    with pytest.raises(OverflowError):
        DISC.but(f=lambda x: DISC.f(x) + (1e200**2 if x[1] > 0.5 else 0)).solve(method, 0)


def test_a_stop_iteration_during_differences_passes_through(method):
    budget = iter(range(2))  # spent by the start and the first difference
    with pytest.raises(StopIteration):
        DISC.but(f=lambda x: DISC.f(x) + 0 * next(budget)).solve(method, 0)
