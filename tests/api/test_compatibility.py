"""A program written for release 0.1.0, which uses every public name, argument, option and result field of it.

It passes on that release, and must pass on every later one as it stands. So it shares no code with the other tests.
"""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

import sqpmethods
from sqpmethods import METHODS, Status, check_derivatives, multistart, plot, report

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

STATUSES = {
    "SUCCESS": 0, "INFEASIBLE": 4, "STALLED": 8, "ITERATION_LIMIT": 9, "UNBOUNDED": 10, "EVALUATION_ERROR": 11,
    "EVALUATION_LIMIT": 12, "TIME_LIMIT": 13, "CALLBACK_STOP": 99,
}  # fmt: skip
FIELDS = {
    "x", "fun", "success", "status", "message", "jac", "grad", "constr", "constr_violation", "v", "multipliers",
    "lagrangian_grad", "optimality", "nit", "niter", "nfev", "njev", "nhev", "nqp", "execution_time", "conflict",
    "history", "state",
}  # fmt: skip
COLUMNS = {
    "squid": ["rho", "QPs"], "steering": ["penalty", "radius"], "fisqp": ["penalty", "kind"],
    "stabilized": ["mu", "kind"], "rfsqp": ["phase", "tilt"],
}  # fmt: skip
CONSTANTS = {
    "squid": {
        "initial_rho": 0.5, "beta": 0.02, "theta": 0.2, "kappa_rho": 5, "kappa_lambda": 5, "epsilon": 0.02,
        "delta": 0.4, "omega": 0.99, "eta": 1e-3,
    },
    "steering": {
        "initial_penalty": 2, "penalty_factor": 5, "epsilon_1": 0.2, "epsilon_2": 0.1, "eta": 1e-3, "eta_1": 0.2,
        "eta_2": 0.8, "initial_radius": 2, "min_radius": 1e-2, "max_radius": 100,
    },
    "fisqp": {
        "initial_penalty": 5, "penalty_increase": 2, "eta_v": 1e-2, "eta_sigma": 1e-5, "eta_phi": 1e-2, "beta": 0.9,
        "gamma": 1e-2, "gamma_v": 1e-2, "gamma_f": 1e-3, "gamma_phi": 1e-3, "xi": 0.4, "min_radius": 1e-5,
        "max_radius": 10, "accelerator_radius": 10, "accelerate": False, "bfgs_predictor": True,
    },
    "stabilized": {
        "initial_regularization": 1e-4, "min_regularization": 1e-14, "initial_mu": 0.5, "y_max": 1e6, "phi_max": 100,
        "beta": 1e-4, "epsilon_a": 1e-5, "gamma": 0.5, "lambda_": 0.1, "gamma_s": 1e-2, "initial_tau": 0.5,
    },
    "rfsqp": {
        "alpha": 0.2, "beta": 0.4, "tau": 2.4, "epsilon_l": 0.1, "c_min": 1e-2, "c_max": 100, "delta_c": 3,
        "d_max": 5,
    },
}  # fmt: skip
OPTIONS = {
    "maxiter": 200, "tol": 1e-8, "ftol": 1e-9, "gtol": 1e-7, "xtol": 1e-12, "feastol": 1e-7, "maxfev": 5000,
    "maxtime": 600, "disp": False, "iprint": 0, "verbose": 0, "eps": 1e-7, "finite_diff_rel_step": 1e-7,
    "diff_scheme": "3-point", "workers": map, "scaling": False, "qp_solver": "quadprog", "history": True,
    "initial_tr_radius": 1, "initial_constr_penalty": 1, "barrier_tol": 1e-8, "initial_barrier_parameter": 0.1,
    "initial_barrier_tolerance": 0.1, "sparse_jacobian": None, "factorization_method": None,
}  # fmt: skip

# The point nearest TARGET with its first two entries in the unit disc, the third fixed at 1, and the fourth up to 2.
TARGET, START, ANSWER = np.array([3.0, 4.0, 2.0, 5.0]), [0.1, 0.2, 0.0, 0.0], [0.6, 0.8, 1.0, 2.0]
BOUNDS = [(-5, 5), (-5, 5), (-5, 5), (-5, 2)]
PLANE = np.array([1.0, 1.0, 0.0, 0.0])


def cost(x, target):
    return np.sum((x - target) ** 2)


def gradient(x, target):
    return 2 * (x - target)


def hessian(x, target):
    return 2 * np.eye(4)


def product(x, p, target):
    return 2 * p


DISC = NonlinearConstraint(
    lambda x: PLANE @ x**2, -np.inf, 1, lambda x: 2 * PLANE * x, lambda x, v: np.diag(2 * v * PLANE)
)
CONSTRAINTS = [DISC, {"type": "eq", "fun": lambda x, level: x[2] - level, "args": (1,)}]


@pytest.fixture(params=list(COLUMNS))
def name(request):
    return request.param


def solve(name, **changes):
    keywords = {"fun": cost, "x0": START, "args": (TARGET,), "bounds": BOUNDS, "constraints": CONSTRAINTS} | changes
    return scipy.optimize.minimize(**keywords, method=getattr(sqpmethods, name))


def assert_answer(result):
    assert result.success, result.message
    assert_allclose(result.x, ANSWER, atol=1e-4)


def test_names():
    names = {*COLUMNS, "METHODS", "Status", "check_derivatives", "minimize", "multistart", "plot", "report"}
    assert names <= set(sqpmethods.__all__)
    assert all(METHODS[name] is getattr(sqpmethods, name) for name in COLUMNS)
    assert {name: Status[name] for name in STATUSES} == STATUSES


def test_fields(name):
    result = solve(name, jac=gradient, hess=hessian, options={"history": True})
    assert isinstance(result, OptimizeResult)
    assert set(result) >= FIELDS
    assert_answer(result)
    assert (result.status, result.conflict, result.niter) == (0, [], result.nit)
    assert isinstance(result.message, str)
    assert_allclose(result.fun, 26, atol=1e-5)
    assert_allclose([result.jac, result.grad], [[-4.8, -6.4, -2, -6]] * 2, atol=1e-3)
    assert_allclose(np.concatenate(result.constr), [1, 0, *ANSWER], atol=1e-4)
    assert_allclose(np.concatenate(result.v), [4, 2, 0, 0, 0, 6], atol=1e-3)
    assert_allclose(result.multipliers, [-2, 4], atol=1e-3)
    assert_allclose([*result.lagrangian_grad, result.optimality, result.constr_violation], 0, atol=1e-4)
    assert min(result.nit, result.nfev, result.njev, result.nhev, result.nqp, result.execution_time) > 0
    assert len(result.history) == result.nit + 1
    released = ["nit", "nfev", "fun", "violation", "optimality", "step", *COLUMNS[name]]
    assert list(result.history[-1])[: len(released)] == released


def test_arguments_by_position_and_by_keyword(name):
    seen = []
    given = (gradient, None, product, Bounds(-5, [5, 5, 5, 2]), CONSTRAINTS)
    keywords = dict(zip(("jac", "hess", "hessp", "bounds", "constraints"), given, strict=True))
    keywords |= {"fun": cost, "x0": START, "args": (TARGET,), "callback": seen.append}
    results = [
        METHODS[name](cost, START, (TARGET,), *given, seen.append),
        METHODS[name](**keywords, maxiter=100),
        sqpmethods.minimize(cost, START, (TARGET,), name.upper(), *given, 1e-8, seen.append, {"maxiter": 100}),
        sqpmethods.minimize(**keywords, method=METHODS[name], tol=1e-8, options={"maxiter": 100}),
    ]
    for result in results:
        assert_answer(result)
    assert len(seen) == sum(result.nit for result in results)


def test_each_option(name):
    for option, value in OPTIONS.items():
        assert_answer(solve(name, options={option: value}))


def test_the_papers_constants(name):
    assert_answer(solve(name, options=CONSTANTS[name]))


def test_printing(name, capsys):
    lengths = []
    for options in ({}, {"disp": True}, {"verbose": 1}, {"verbose": 2}, {"disp": True, "iprint": 2}):
        solve(name, options=options)
        lengths.append(capsys.readouterr().out.count("\n"))
    assert 0 == lengths[0] < lengths[1] == lengths[2] < lengths[3] == lengths[4]


def test_each_early_end_has_every_field_and_resumes(name):
    def stop(intermediate_result):
        assert set(intermediate_result) >= FIELDS
        assert intermediate_result.status is None
        raise StopIteration

    ends = [
        (Status.ITERATION_LIMIT, {"options": {"maxiter": 1}}),
        (Status.EVALUATION_LIMIT, {"options": {"maxfev": 7}}),
        (Status.TIME_LIMIT, {"options": {"maxtime": 0}}),
        (Status.CALLBACK_STOP, {"callback": stop}),
        (Status.CALLBACK_STOP, {"callback": lambda xk, state: True}),
        (Status.EVALUATION_ERROR, {"fun": lambda x, target: np.nan}),
    ]
    for status, changes in ends:
        result = solve(name, **changes)
        assert (result.status, result.success) == (status, False)
        assert set(result) >= FIELDS
        assert report(result=result).startswith(status.name)
        assert_answer(solve(name, options={"warm_start": pickle.loads(pickle.dumps(result))}))


def test_verdicts_on_problems_without_an_answer(name):
    result = solve(name, constraints=LinearConstraint([0, 0, 0, 1], 3, np.inf))
    assert result.status == Status.INFEASIBLE
    found = [(each["constraint"], each["row"], each["side"], round(each["violation"], 6)) for each in result.conflict]
    assert found == [(0, 0, "lower", 1), ("bounds", 3, "upper", 0)]
    assert sqpmethods.minimize(lambda x: x[0], [0.0], method=name).status == Status.UNBOUNDED
    assert solve(name, jac=lambda x, target: -gradient(x, target), constraints=()).status == Status.STALLED


def test_check_derivatives():
    at = [0.3, 0.4, 0.5, 0.6]
    assert check_derivatives(cost, at, (TARGET,), gradient, hessian, None, BOUNDS, DISC) == []
    (entry,) = check_derivatives(
        fun=cost, x0=at, args=(TARGET,), jac=lambda x, target: gradient(x, target) + np.eye(4)[1], hess=None,
        hessp=product, bounds=BOUNDS, constraints=DISC,
    )  # fmt: skip
    assert [entry[key] for key in ("constraint", "order", "row", "column")] == ["objective", 1, 0, 1]
    assert_allclose([entry["given"], entry["estimated"]], [-6.2, -7.2], atol=1e-5)


def test_multistart():
    with ThreadPoolExecutor(2) as pool:
        result = multistart(
            fun=cost, bounds=BOUNDS, starts=3, rng=0, workers=pool, method="steering", args=(TARGET,), jac=gradient,
            hess=hessian, hessp=None, constraints=CONSTRAINTS, tol=1e-8, options={"maxiter": 100}, separation=1e-2,
            disp=False,
        )  # fmt: skip
    assert set(result) >= FIELDS
    assert (len(result.minima), result.failures) == (1, [])
    assert_answer(result.minima[0])
    (failure,) = multistart(cost, BOUNDS, starts=[START], args=(TARGET,), options={"maxiter": 0}).failures
    assert (failure["start"], list(failure["x0"]), failure["status"]) == (0, START, Status.ITERATION_LIMIT)
    assert isinstance(failure["message"], str)


def test_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    figure = plot(*(solve(name, options={"history": True}) for name in ("squid", "rfsqp")))
    assert [axes.get_ylabel() for axes in figure.axes] == ["objective", "violation", "optimality"]
    pyplot.close(figure)
