"""Every way to end gives the same fields, as plain data."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeResult

from sqpmethods import Status, minimize, report, squid
from tests.checks import assert_status
from tests.problems import DISC, UNIQUE, VALLEY, Problem

FIELDS = {
    *("x", "fun", "jac", "success", "status", "message", "nit", "nfev", "njev", "multipliers"),
    *("grad", "v", "constr", "constr_violation", "optimality", "lagrangian_grad", "nhev", "niter", "execution_time"),
    *("nqp", "conflict", "sparsity", "history", "state", "phases", "termination"),
}


def stop(x):
    raise StopIteration


def misled(method):
    arguments = DISC.arguments()
    return method(**{**arguments, "jac": lambda x: -arguments["jac"](x)})


ENDINGS = {
    Status.SUCCESS: DISC.solve,
    Status.INFEASIBLE: UNIQUE.solve,
    Status.STALLED: misled,
    Status.ITERATION_LIMIT: lambda method: VALLEY.solve(method, maxiter=2, history=True),
    Status.UNBOUNDED: Problem(lambda x: -x[0], [1, 1], ineq=lambda x: [x[0] - x[1]]).solve,
    Status.EVALUATION_ERROR: DISC.but(f=lambda x: np.nan).solve,
    Status.EVALUATION_LIMIT: lambda method: VALLEY.solve(method, maxfev=3),
    Status.TIME_LIMIT: lambda method: VALLEY.solve(method, maxtime=0),
    Status.CALLBACK_STOP: lambda method: VALLEY.solve(method, callback=stop),
}


def is_plain(value):
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype != object
    return value is None or type(value) in (bool, int, float, str)


@pytest.mark.parametrize("status", Status, ids=lambda status: status.name)
def test_each_ending(method, status):
    result = ENDINGS[status](method)
    assert_status(result, status)
    assert isinstance(result, OptimizeResult)
    assert set(result) == FIELDS
    assert [name for name, value in result.items() if not is_plain(value)] == []
    assert result.x.shape == result.jac.shape == result.grad.shape == result.lagrangian_grad.shape
    assert result.nit == result.niter == sum(result.phases.values())
    assert bool(result.conflict) == (status == Status.INFEASIBLE)
    assert b"sqpmethods" not in pickle.dumps({**result, "message": ""})
    text = report(result)
    assert text.startswith(status.name)
    assert "Next: " in text


def test_the_numbers_of_the_statuses():
    assert {status.name: status.value for status in Status} == {
        "SUCCESS": 0,
        "INFEASIBLE": 4,
        "STALLED": 8,
        "ITERATION_LIMIT": 9,
        "UNBOUNDED": 10,
        "EVALUATION_ERROR": 11,
        "EVALUATION_LIMIT": 12,
        "TIME_LIMIT": 13,
        "CALLBACK_STOP": 99,
    }


@pytest.mark.parametrize("n", [2, 24, 300])
def test_it_prints_the_answer_first_on_one_screen(n):
    constraints = [{"type": "ineq", "fun": lambda x, i=i: x[i] - 1.25} for i in range(min(n, 40))]
    result = squid(lambda x: x @ x, np.full(n, 3.0), jac=lambda x: 2 * x, constraints=constraints, history=True)
    lines = str(result).splitlines()
    assert lines[0].split()[0] == "x:"
    assert "[1.25" in lines[0]
    assert len(lines) <= 20
    assert set(result) <= set(str(result).replace(":", " ").replace(",", " ").split())


def test_a_pickle_needs_nothing_of_this_package():
    result = DISC.solve(squid)
    stored = pickle.dumps(result)
    assert b"sqpmethods" not in stored
    assert pickle.loads(stored).keys() == result.keys()


@pytest.mark.parametrize(
    ("jac", "limit", "expected"),
    [(None, 9, np.nan), (lambda x: 2 * (x - 3), 9, 4), (lambda x: 2 * (x - 3), 2, np.nan)],
    ids=["objective differenced", "inactive constraint differenced", "active constraint differenced"],
)
def test_a_fixed_variables_multiplier_is_nan_unless_it_was_measured(method, jac, limit, expected):
    keywords = {"bounds": [(1, 1), (None, None)], "constraints": {"type": "ineq", "fun": lambda x: limit - x.sum()}}
    result = minimize(lambda x: np.sum((x - 3) ** 2), [1.0, 0.0], jac=jac, method=method, **keywords)
    assert result.success
    assert_allclose(result.v[-1], [expected, 0], atol=1e-5)
