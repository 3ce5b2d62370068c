"""Wrong derivatives are found, by `check_derivatives` and by a run that stalls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from sqpmethods import Status, check_derivatives
from tests.banded import Banded
from tests.checks import assert_status
from tests.problems import DISC, HS71, Problem, ineq
from tests.spies import Spy, assert_within_bounds

PROBLEM = HS71.but(x0=[1.3, 4.1, 3.2, 1.9], ineq=lambda x: [x[0] - x[1], np.exp(x[0]) * x[2]])


def spoiled(function, place, error):
    def wrong(*args):
        value = np.array(function(*args))
        value[place] += error
        return value

    return wrong


def places(entries):
    return [(entry["constraint"], entry["order"], entry["row"], entry["column"]) for entry in entries]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_correct_derivatives_pass_however_scaled(factor, unit):
    units = np.array([unit, 1, 1 / unit, 1])
    problem = Problem(
        lambda z: factor * PROBLEM.f(z / units),
        PROBLEM.x0 * units,
        ineq=lambda z: np.array(PROBLEM.ineq(z / units)) / factor,
    )
    assert check_derivatives(**problem.arguments(2)) == []


@pytest.mark.parametrize(
    "problem",
    [
        DISC.but(f=lambda x: DISC.f(x) + 1e12),
        DISC.but(x0=[3, 4]),
        DISC.but(x0=[0, 0]),
        Problem(lambda x: np.exp(300 * x[0]), [1]),
    ],
    ids=["large constant", "zero gradient", "origin", "steep"],
)
def test_correct_derivatives_pass_at_awkward_points(problem):
    assert check_derivatives(**problem.arguments(2)) == []


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_a_wrong_gradient(factor):
    arguments = DISC.but(f=lambda x: factor * DISC.f(x), x0=[1, 2]).arguments()
    arguments["jac"] = spoiled(arguments["jac"], 1, 0.04 * factor)
    (entry,) = check_derivatives(**arguments)
    assert set(entry) == {"constraint", "order", "row", "column", "given", "estimated"}
    assert places([entry]) == [("objective", 1, 0, 1)]
    assert_allclose([entry["given"], entry["estimated"]], [-3.96 * factor, -4 * factor], rtol=1e-5)


def test_a_wrong_jacobian():
    arguments = PROBLEM.arguments()
    arguments["constraints"][1].jac = spoiled(arguments["constraints"][1].jac, (1, 3), 0.5)
    assert places(check_derivatives(**arguments)) == [(1, 1, 1, 3)]


def test_wrong_hessians():
    arguments = PROBLEM.arguments(2)
    arguments["hess"] = spoiled(arguments["hess"], (2, 2), 1.0)
    arguments["constraints"][0].hess = spoiled(arguments["constraints"][0].hess, (1, 1), -1.0)
    entries = check_derivatives(**arguments)
    assert places(entries) == [("objective", 2, 2, 2), (0, 2, 1, 1)]
    assert_allclose(
        [[entry["given"], entry["estimated"]] for entry in entries], [[1, 0], [2 * 2.5 - 1, 2 * 2.5]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("weighted", "is_right"),
    [(lambda v: v, True), (np.ones_like, False), (lambda v: [1, v[1]], False), (np.flip, False), (np.square, False)],
)
def test_a_hessian_must_use_each_multiplier(weighted, is_right):
    squares = NonlinearConstraint(np.square, 0, 1, lambda x: np.diag(2 * x), lambda x, v: 2 * np.diag(weighted(v)))
    assert (check_derivatives(np.sum, [0.3, 0.7], constraints=squares) == []) == is_right


@pytest.mark.parametrize("mistake", [0, 1])
def test_a_model_that_keeps_state(mistake):
    model = {}

    def run(x):
        model["values"] = [x[0] ** 3, x[0] * x[1]]
        return x @ x

    def linearise(x):
        model["rows"] = [[3 * x[0] ** 2, 0], [x[1], x[0] + mistake]]
        model["hessians"] = np.array([[[6 * x[0], 0], [0, 0]], [[0, 1], [1, 0]]])
        return 2 * x

    def reader(i):
        return NonlinearConstraint(
            lambda x: model["values"][i], 0, 1, lambda x: model["rows"][i], lambda x, v: v[0] * model["hessians"][i]
        )

    entries = check_derivatives(run, [0.3, 0.7], jac=linearise, constraints=[reader(0), reader(1)])
    assert places(entries) == [(1, 1, 0, 1)] * mistake


@pytest.mark.parametrize("name", ["fun", "jac", "hess"])
def test_stop_iteration_passes_through(name):
    arguments = PROBLEM.arguments(2)
    function, calls = arguments[name], iter(range(0 if name == "hess" else 2))
    with pytest.raises(StopIteration):
        check_derivatives(**{**arguments, name: lambda x: function(x) + 0 * next(calls)})


def test_args_a_paired_gradient_hessp_and_a_dict():
    entries = check_derivatives(
        lambda x, a: (a * x @ x, 2 * a * x),
        [1.0, 2.0],
        args=(3.0,),
        jac=True,
        hessp=lambda x, p, a: a * p * [2, 1],
        constraints=ineq(lambda x, b: b * x[0] * x[1], jac=lambda x, b: [b * x[1], x[0]], args=(5.0,)),
    )
    assert set(places(entries)) == {("objective", 2, 1, 1), (0, 1, 0, 1)}


def test_a_missing_entry_of_a_sparse_jacobian():
    problem = Banded(20)
    assert check_derivatives(**problem.arguments()) == []

    def incomplete(x):
        matrix = problem.jacobian(x).tolil()
        matrix[7, 8] = 0
        return matrix.tocsr()

    assert places(check_derivatives(**problem.arguments(hessians=False, jac=incomplete))) == [(0, 1, 7, 8)]


def test_the_check_stays_within_the_bounds():
    arguments = HS71.arguments(2)
    spies = {name: Spy(arguments[name]) for name in ("fun", "jac")}
    assert check_derivatives(**{**arguments, **spies}) == []
    assert len(spies["fun"].points) > 4
    assert_within_bounds(spies, HS71.bounds)


def test_a_stalled_run_names_a_wrong_gradient(method):
    result = minimize(DISC.f, DISC.x0, jac=lambda x: [2 * (x[0] - 3), -2 * (x[1] - 4)], method=method)
    assert_status(result, Status.STALLED)
    assert "entry 1 of jac" in result.message


def test_a_stalled_run_names_a_wrong_jacobian(method):
    limits = [ineq(lambda x: x[0] + 9), ineq(lambda x: 1 - x @ x, jac=lambda x: 2 * x)]
    result = minimize(DISC.f, DISC.x0, method=method, constraints=limits)
    assert_status(result, Status.STALLED)
    assert "constraints[1]['jac']" in result.message


def test_what_cannot_be_checked_is_never_passed_in_silence():
    with pytest.warns(RuntimeWarning, match="hess cannot be checked without jac"):
        check_derivatives(lambda x: x @ x, [1.0, 2.0], hess=lambda x: np.eye(2))
    with pytest.raises(ValueError, match="fun is NaN or infinite at x0"):
        check_derivatives(lambda x: np.nan, [1.0, 2.0], jac=lambda x: 2 * x)
