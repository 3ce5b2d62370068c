"""Models that keep state rely on SLSQP's order of calls."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_equal
from scipy.optimize import NonlinearConstraint, minimize
from scipy.sparse.linalg import LinearOperator

from sqpmethods import Status, rfsqp, squid
from tests.checks import assert_solved, assert_status
from tests.problems import DISC, HS71, UNIQUE, VALLEY, Problem
from tests.spies import Spy, watch

WISH = np.array([3.0, 4.0, 12.0])


class Simulation:
    """Only the objective runs it, and only the objective's gradient linearises it."""

    def __init__(self, start):
        self.x = self.linearised = np.array(start, dtype=float)

    def __call__(self, x):
        self.x = x.copy()
        return np.sum((x - WISH) ** 2)

    def gradient(self, _):
        self.linearised = self.x
        return 2 * (self.x - WISH)

    def ball(self, given=True, **keywords):
        jac = (lambda _: 2 * self.linearised) if given else "2-point"
        return NonlinearConstraint(lambda _: self.x @ self.x, -np.inf, 1, jac=jac, **keywords)


@pytest.fixture
def ordinary(method):
    if method is rfsqp:
        pytest.skip("rfsqp calls the constraints first")
    return method


@pytest.mark.parametrize("given", [False, True], ids=["values", "gradients"])
@pytest.mark.parametrize("start", [[0, 0, 0], [0, 0, 0.5], [5, -2, 1]])
def test_constraints_may_read_what_the_objective_left(ordinary, start, given):
    model = Simulation([9, 9, 9])
    result = minimize(
        model, start, jac=model.gradient if given else None, method=ordinary, constraints=model.ball(given)
    )
    assert_solved(result, WISH / 13, 1e-4)
    assert_equal(model.x, result.x)


@pytest.mark.parametrize("given", [False, True], ids=["values", "gradients"])
@pytest.mark.parametrize("start", [[0, 0, 0], [0, 0, 0.5], [0.5, -0.2, 0.1]])
def test_such_a_model_gets_no_false_status_where_the_constraints_must_come_first(method, start, given):
    model = Simulation(start)
    ball = model.ball(given, keep_feasible=method is not rfsqp)
    result = minimize(model, start, jac=model.gradient if given else None, method=method, constraints=ball)
    assert result.status != Status.INFEASIBLE
    if result.success:
        assert_solved(result, WISH / 13, 1e-4)


def test_the_message_says_that_the_constraints_read_the_objectives_state():
    """One Newton step ends the run, and the constraint has then seen only the start."""
    model = Simulation([0, 0, 0])
    ball = NonlinearConstraint(lambda _: model.x @ model.x, -np.inf, 100, jac=lambda x: 0 * x, keep_feasible=True)
    result = minimize(model, model.x, jac=model.gradient, hess=lambda _: 2 * np.eye(3), method=squid, constraints=ball)
    assert_status(result, Status.STALLED)
    assert "objective left" in result.message


SADDLE = Problem(lambda x: x[0] * x[1], [2, 2], eq=lambda x: [x @ x - 2])


@pytest.mark.parametrize("problem", [HS71, UNIQUE, SADDLE], ids=["hs71", "infeasible", "saddle"])
def test_each_call_follows_the_one_that_it_may_depend_on(ordinary, order, problem):
    calls, arguments = [], problem.arguments(order)

    def logged(name, function):
        return lambda x, *more: (calls.append((name, x.tobytes())), function(x, *more))[1]

    for holder, owner in ((arguments, "f"), *((vars(each), "c") for each in arguments["constraints"])):
        for part in ("fun", "jac", "hess")[: order + 1]:
            holder[part] = logged(owner + part, holder[part])
    minimize(**arguments, method=ordinary)
    latest = {}
    for name, point in calls:
        latest[name] = point
        assert latest["ffun"] == point, name
        assert name != "cjac" or latest["fjac"] == point


@pytest.mark.parametrize("options", [{}, {"maxiter": 3}, {"maxfev": 9}], ids=["success", "maxiter", "maxfev"])
@pytest.mark.parametrize("problem", [DISC, VALLEY], ids=["disc", "valley"])
def test_the_last_call_of_each_function_is_at_the_solution(method, order, problem, options):
    result, spies = watch(problem, method, order, **options)
    assert_equal([spies["fun"].points[-1], spies["fun0"].points[-1]], [result.x, result.x])
    assert result.nfev == len(spies["fun"].points) <= options.get("maxfev", np.inf)


def test_a_models_own_method_as_jac_is_not_taken_for_jac_true(method):
    """With jac=True every value would come with a gradient, also at the trial points that are refused."""

    class Valley:
        def __call__(self, x):
            return VALLEY.f(x)

        def gradient(self, x):
            return VALLEY.arguments()["jac"](x)

    model = Valley()
    result = minimize(model, VALLEY.x0, jac=model.gradient, method=method)
    apart = minimize(VALLEY.f, VALLEY.x0, jac=model.gradient, method=method)
    assert result.njev == apart.njev < apart.nfev


@pytest.mark.parametrize("form", ["hessp", "operator"])
@pytest.mark.parametrize(("n", "is_sparse"), [(4, False), (70, True)], ids=["dense", "sparse"])
def test_hessian_products_are_asked_for_at_the_point_last_evaluated(method, form, n, is_sparse):
    """The unit makes the solver rescale and start again, after it has evaluated other points."""
    unit, wish, pairs = 3e3, np.linspace(-1, 2, n), sp.diags([1.0, 1.0], [0, 1], shape=(n - 1, n), format="csr")
    cost, is_current = Spy(lambda x: np.cosh(x / unit - wish).sum()), []

    def product(x, p):
        is_current.append(np.array_equal(x, cost.points[-1]))
        return np.cosh(x / unit - wish) * p / unit**2

    def operator(x):
        return LinearOperator((n, n), partial(product, x), dtype=float)

    jac = (lambda x: pairs @ sp.diags(2 * x / unit**2)) if is_sparse else "2-point"
    result = minimize(
        cost, np.full(n, 0.3 * unit), method=method, jac=lambda x: np.sinh(x / unit - wish) / unit,
        constraints=NonlinearConstraint(lambda x: pairs @ x**2 / unit**2, -np.inf, 1, jac=jac),
        **({"hessp": product} if form == "hessp" else {"hess": operator}),
    )  # fmt: skip
    assert result.success
    assert is_current
    assert all(is_current)


def test_an_overflow_in_hessp_is_the_users_own_exception(method):
    with pytest.raises(OverflowError):
        minimize(VALLEY.f, VALLEY.x0, jac=VALLEY.arguments()["jac"], hessp=lambda x, p: 10.0**400, method=method)


def test_failure_at_the_start_calls_nothing_again(method):
    result, spies = watch(DISC.but(f=lambda x: np.nan), method, 0)
    assert_status(result, Status.EVALUATION_ERROR)
    assert len(spies["fun"].points) == 1
