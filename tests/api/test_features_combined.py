"""Draws features at random, and checks every promise of a run at once.

The problem is convex, so every success must reach the one least value. With z = x / unit, it asks for the point nearest
a target, within a box and a chain of discs z_i² + z_(i+1)² <= 1. The target is built from the optimality conditions of
a chosen solution. For `minimax` the same distance is the largest of three objectives.
"""

import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, NonlinearConstraint

import sqpmethods
from sqpmethods import Status

OFFSETS = np.array([-1.0, 0.0, -0.5])  # of the three objectives of minimax, from the distance
CHOICES = {
    "entry": ["scipy", "sqpmethods", "method", "block", "multistart", "minimax"],
    "method": list(sqpmethods.METHODS),
    "n": [2, 3, 5, 5, 64],
    "unit": [1.0, 1.0, 1e-3, 3e3],
    "height": [1.0, 1.0, 1e-3, 1e4],
    "derivatives": ["2-point", "3-point", "cs", "jac", "pair", "hess", "hessp"],
    "constraint": ["dict", "differenced", "dense", "sparse", "hess", "pattern"],
    "keep_feasible": [False, True],
    "limit": [None, None, ("maxiter", 0), ("maxiter", 2), ("maxfev", 4), ("maxfev", 30), ("maxtime", 0), ("stop", 1)],
    "workers": [None, None, "map", "thread"],
    "resume_with": list(sqpmethods.METHODS),
    "resume_from": ["x0", "x"],
}
STATUS_OF_LIMIT = {
    "maxiter": Status.ITERATION_LIMIT,
    "maxfev": Status.EVALUATION_LIMIT,
    "maxtime": Status.TIME_LIMIT,
    "stop": Status.CALLBACK_STOP,
}


@dataclass
class Model:
    """The problem's functions, which log each call as (name, x)."""

    n: int
    unit: float
    height: float

    def __post_init__(self):
        self.log = []
        self.pairs = sp.diags([1.0, 1.0], [0, 1], shape=(self.n - 1, self.n), format="csr")
        best = np.resize([0.6, 0.8], self.n)
        self.target = best * (1 + self.pairs.T @ np.linspace(0.5, 1, self.n - 1))
        self.target[0] += 0.3  # so the upper bound of 0.6 binds too
        self.least = self.height * np.sum((best - self.target) ** 2)
        self.lower, self.upper = np.full(self.n, -self.unit), np.append(0.6, np.ones(self.n - 1)) * self.unit
        self.x0 = np.linspace(0.1, 0.4, self.n) * self.unit

    def at(self, name, x):
        self.log.append((name, np.array(x)))
        return x / self.unit

    def calls(self, name):
        return [x for called, x in self.log if called == name]

    def distance(self, x):
        return self.height * np.sum((x / self.unit - self.target) ** 2)

    def excess(self, x):
        return (self.pairs @ (x.real / self.unit) ** 2).max() - 1

    def fun(self, x):
        self.at("fun", x)
        return self.distance(x)

    def jac(self, x):
        return 2 * self.height * (self.at("jac", x) - self.target) / self.unit

    def hessp(self, x, p):
        self.at("hess", x)
        return 2 * self.height * p / self.unit**2

    def hess(self, x):
        return sp.diags(self.hessp(x, np.ones(self.n)), format="csr")

    def discs(self, x):
        return self.pairs @ self.at("discs", x) ** 2

    def discs_jac(self, x):
        return self.pairs @ sp.diags(2 * self.at("discs jac", x) / self.unit)

    def constraint(self, form, keep_feasible):
        if form == "dict":
            return {"type": "ineq", "fun": lambda x: 1 - self.discs(x)}
        keywords = {
            "differenced": {},
            "dense": {"jac": lambda x: self.discs_jac(x).toarray()},
            "sparse": {"jac": self.discs_jac},
            "hess": {"jac": self.discs_jac, "hess": lambda x, v: sp.diags(2 * (self.pairs.T @ v) / self.unit**2)},
            "pattern": {"finite_diff_jac_sparsity": self.pairs},
        }[form]
        return NonlinearConstraint(self.discs, -np.inf, 1, keep_feasible=keep_feasible, **keywords)


def normalised(case):
    """Replaces each choice that the entry point does not offer."""
    case, entry = dict(case), case["entry"]
    if entry == "minimax" and case["derivatives"] in ("pair", "hess", "hessp"):
        case["derivatives"] = "jac"
    if entry == "block":  # scipy prepares the problem as for SLSQP
        case["constraint"] = "dict" if case["constraint"] in ("differenced", "pattern") else case["constraint"]
        case["derivatives"] = "jac" if case["derivatives"] in ("hess", "hessp") else case["derivatives"]
    if entry == "multistart" and case["limit"] == ("stop", 1):
        case["limit"] = None
    case["keep_feasible"] &= entry != "block" and case["constraint"] != "dict"
    return case


def solve(case, model, method, x0, callback, options):
    entry, derivatives = case["entry"], case["derivatives"]
    given = {
        "jac": {"jac": model.jac},
        "pair": {"fun": lambda x: (model.fun(x), model.jac(x)), "jac": True},
        "hess": {"jac": model.jac, "hess": model.hess},
        "hessp": {"jac": model.jac, "hessp": model.hessp},
    }
    options = options if derivatives in given else {**options, "diff_scheme": derivatives}
    constraints = model.constraint(case["constraint"], case["keep_feasible"])
    problem = {"fun": model.fun, "bounds": Bounds(model.lower, model.upper), "constraints": constraints}
    problem |= given.get(derivatives, {})
    if entry == "multistart":
        return sqpmethods.multistart(**problem, starts=[x0], method=method, options=options)
    problem |= {"x0": x0, "callback": callback}
    if entry == "minimax":
        problem["fun"] = lambda x: model.fun(x) + model.height * OFFSETS
        problem["jac"] = (lambda x: np.tile(model.jac(x), (3, 1))) if derivatives == "jac" else None
        return sqpmethods.minimax(**problem, method=method, options=options)
    if entry == "block":
        with sqpmethods.instead_of_slsqp(method, **options):
            return scipy.optimize.minimize(**problem, method="SLSQP")
    if entry == "method":
        return sqpmethods.METHODS[method](**problem, **options)
    module = scipy.optimize if entry == "scipy" else sqpmethods
    return module.minimize(**problem, method=sqpmethods.METHODS[method], options=options)


def run_and_check(case, method, limit, earlier=None):
    model, iterates = Model(case["n"], case["unit"], case["height"]), []
    name, amount = limit or (None, None)

    def callback(x):
        iterates.append(x)
        if name == "stop":
            raise StopIteration

    options = {"warm_start": earlier, "history": True} | ({} if name in (None, "stop") else {name: amount})
    x0 = earlier.x if earlier is not None and case["resume_from"] == "x" else model.x0
    with ThreadPoolExecutor(1) if case["workers"] == "thread" else nullcontext(map) as workers:
        result = solve(case, model, method, x0, callback, options | {"workers": case["workers"] and workers})

    assert result.status in (Status.SUCCESS, STATUS_OF_LIMIT.get(name)), result.message
    assert sum(result.phases.values()) == result.nit <= (amount if name == "maxiter" else np.inf)
    calls, worker_checks = len(model.calls("fun")), (0, 1) if case["workers"] == "thread" else (0,)
    assert calls - result.nfev in worker_checks
    assert calls <= (amount if name == "maxfev" else np.inf)
    assert case["entry"] == "multistart" or len(iterates) == result.nit
    assert sqpmethods.report(result).startswith(Status(result.status).name)
    check_calls(model, result, stays_feasible=case["keep_feasible"] or method == "rfsqp")
    if np.isfinite(result.fun):
        assert result.fun == model.distance(result.x)
    if result.success:
        assert model.excess(result.x) <= 1e-7
        assert_allclose(result.fun, model.least, rtol=1e-5)
    elif model.excess(x0) <= 0 and earlier is None and np.isfinite(result.fun):
        assert model.excess(result.x) <= 1e-6
        assert result.fun <= model.distance(x0)
    return pickle.loads(pickle.dumps(result))


def check_calls(model, result, stays_feasible):
    latest = None
    for name, x in model.log:
        assert np.all((model.lower <= x.real) & (x.real <= model.upper)), f"{name} was called outside the bounds"
        if name == "fun":
            latest = x
            assert not stays_feasible or model.excess(x) <= 0, "fun was called outside the constraints"
        elif name in ("jac", "hess"):
            assert_array_equal(x, latest, f"{name} was called away from the point last evaluated")
    if np.isfinite(result.fun):
        assert_array_equal([latest, model.calls("discs")[-1]], [result.x] * 2, "the last calls were elsewhere")


def check(case):
    case = normalised(case)
    first = run_and_check(case, case["method"], case["limit"])
    assert run_and_check(case, case["resume_with"], None, earlier=first).success


def draw(seed):
    """NumPy draws evenly, where hypothesis would favour the first choices."""
    rng = np.random.default_rng(seed)
    return {name: choices[rng.integers(len(choices))] for name, choices in CHOICES.items()}


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32).map(draw))
def test_every_promise_holds_with_any_combination_of_features(case):
    check(case)
