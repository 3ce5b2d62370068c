"""A program written for release 0.2.0, which uses the names, arguments, options and result fields that it added.

It passes on that release, and must pass on every later one as it stands. So it shares no code with the other tests.
"""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

import sqpmethods
from sqpmethods import Status, instead_of_slsqp, minimax, multistart, report

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

POINTS = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0], [2.0, 1.0]])  # the smallest circle around them is about (2, 1)
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
N = 80


@pytest.fixture(params=["squid", "steering", "fisqp", "stabilized", "rfsqp"])
def name(request):
    return request.param


def distances(x, points):
    return np.sum((x - points) ** 2, axis=1)


def gradients(x, points):
    return 2 * (x - points)


def cost(x):
    return np.sum((x - [3, 4]) ** 2)


def assert_at(result, x):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=1e-4)


def test_names():
    assert {"instead_of_slsqp", "minimax"} <= set(sqpmethods.__all__)


def test_minimax_by_position_and_by_keyword(name):
    seen, bounds, constraint = [], [(-5, 5)] * 2, LinearConstraint([1, 1], -np.inf, 9)
    given = (distances, [0.2, 0.3], (POINTS,), name, gradients, bounds, constraint, 1e-8, seen.append, {}, False)
    names = "fun x0 args method jac bounds constraints tol callback options absolute"
    results = [minimax(*given), minimax(**dict(zip(names.split(), given, strict=True)))]
    for result in results:
        assert_at(result, [2, 1])
        assert isinstance(result.fun, float)
        assert_allclose([result.fun, *result.objectives], [5, 5, 5, 5, 0], atol=1e-5)
        assert_allclose(result.weights, [1 / 4, 5 / 12, 1 / 3, 0], atol=1e-4)
        assert_allclose([result.jac, result.grad], 0, atol=1e-4)
        assert [np.shape(each) for each in result.v] == [(1,), (2,)]
        assert "fun[2]" in report(result)
    assert np.shape(seen) == (sum(result.nit for result in results), 2)


def test_minimax_of_magnitudes_stops_and_resumes(name):
    times = np.linspace(0, 1, 51)
    keywords = {"fun": lambda x: x[0] + x[1] * times - np.exp(times), "x0": [0, 0], "absolute": True}
    stopped = minimax(**keywords, method=sqpmethods.METHODS[name], jac="3-point", options={"maxfev": 4})
    assert stopped.status == Status.EVALUATION_LIMIT
    result = minimax(**keywords, method=name, options={"warm_start": pickle.loads(pickle.dumps(stopped))})
    assert result.x[1] == pytest.approx(np.e - 1, rel=1e-4)


def test_the_block(name):
    with instead_of_slsqp(method=name, history=True):
        result = scipy.optimize.minimize(cost, [0.1, 0], method="SLSQP", constraints=DISC, options={"maxfev": 900})
        x = scipy.optimize.fmin_slsqp(cost, [0.1, 0], ieqcons=[DISC["fun"]], iprint=0)
    assert_at(result, [0.6, 0.8])
    assert_allclose(x, [0.6, 0.8], atol=1e-4)
    assert len(result.history) == result.nit + 1
    assert "history" not in scipy.optimize.minimize(cost, [0.1, 0], method="SLSQP")
    with pytest.warns(RuntimeWarning), instead_of_slsqp():
        pass


@pytest.mark.slow
def test_the_command(tmp_path):
    script = (
        "import sys, scipy.optimize as o; print('nqp' in o.minimize(o.rosen, [0, 0], method='SLSQP'), sys.argv[1:])"
    )
    (tmp_path / "fit.py").write_text(script)
    words = [sys.executable, "-m", "sqpmethods", "--method", "fisqp", "fit.py", "-v", "1"]
    environment = {**os.environ, "PYTHONPATH": str(Path(sqpmethods.__file__).parents[1])}
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, "True ['-v', '1']\n")


def solve_in_discs(name, jac="2-point", **options):
    """Variables i and i + N/2 lie in the unit disc."""
    discs = NonlinearConstraint(lambda x: x[: N // 2] ** 2 + x[N // 2 :] ** 2, -np.inf, 1, jac)
    result = sqpmethods.minimize(
        lambda x: np.sum((x - 1) ** 2), np.linspace(0, 0.5, N), (), name, lambda x: 2 * (x - 1), constraints=discs,
        options=options,
    )  # fmt: skip
    assert_at(result, np.full(N, 0.5**0.5))
    return result


def test_detect_sparsity_and_the_field_that_shows_it(name):
    found = {"constraints": [0], "hessian": False, "given": False, "nonzeros": N, "colours": 2, "widenings": 0}
    assert solve_in_discs(name, detect_sparsity=True).sparsity == [found]
    assert solve_in_discs(name, detect_sparsity=False).sparsity == []


@pytest.mark.parametrize("interior_start", [True, False])
def test_interior_start(name, interior_start):
    def jac(x):
        return sp.hstack([sp.diags(2 * x[: N // 2]), sp.diags(2 * x[N // 2 :])], "csr")

    result = solve_in_discs(name, jac, interior_start=interior_start, history=True)
    assert ("barrier" in result.history[-1]) == interior_start


def test_workers_as_an_int_with_lambdas():
    serial, parallel = (
        sqpmethods.minimize(lambda x: cost(x), [0.1, 0], constraints=DISC, options={"workers": workers})
        for workers in (None, 2)
    )
    assert parallel.x.tolist() == serial.x.tolist()
    assert_at(multistart(lambda x: cost(x), [(-1, 1)] * 2, starts=2, rng=0, constraints=DISC, workers=2), [0.6, 0.8])


def test_the_totals_of_multistart():
    calls = []
    result = multistart(lambda x: calls.append(x) or cost(x), [(-9, 9)] * 2, starts=3, rng=0)
    assert result.total_nfev == len(calls) > result.nfev
    assert result.total_njev > result.njev
    assert result.total_nhev == 0


def test_a_result_prints_briefly_and_is_stored_as_scipys_own(name):
    result = sqpmethods.minimize(cost, [0.1, 0], method=name, constraints=DISC, options={"history": True})
    assert len(repr(result).splitlines()) <= 20
    assert type(pickle.loads(pickle.dumps(result))) is OptimizeResult
    scalars = {key: result[key] for key in ("fun", "success", "status", "nit", "optimality", "constr_violation")}
    assert json.loads(json.dumps(scalars)) == scalars
