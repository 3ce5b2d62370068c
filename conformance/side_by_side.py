"""One small problem, and the means to solve it with SLSQP, trust-constr and our methods and compare the results.

The point nearest TARGET, roughly, on a plane, in a ball and with x >= 0. At the solution the plane, the ball and
the bound on x[2] are active, their multipliers are unique, and one degree of freedom is left.
"""

import warnings

import numpy as np
import pytest
import scipy
from numpy.lib import NumpyVersion
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

SLSQP, TRUST_CONSTR = "SLSQP", "trust-constr"
BOTH = (SLSQP, TRUST_CONSTR)
TARGET = np.array([3.0, 1.5, -1.0, 1.0])
# The peers are the reference, so they are asked for more than their default accuracy. Our methods are not.
# SLSQP's line search can fail when only rounding error is left to gain, and it is then asked for less.
ACCURACIES = {
    SLSQP: [{"ftol": ftol} for ftol in (1e-13, 1e-11, 1e-9, 1e-8)],
    TRUST_CONSTR: [
        {
            "gtol": 1e-12,
            "xtol": 1e-9,
            "barrier_tol": 1e-7,
            "initial_barrier_parameter": 1e-8,
            "initial_barrier_tolerance": 1e-7,
        }
    ],
}


def objective(x):
    return np.sum((x - TARGET) ** 2) + 0.1 * np.sum(x**4)


def gradient(x):
    return 2 * (x - TARGET) + 0.4 * x**3


def hessian(x):
    return np.diag(2 + 1.2 * x**2)


def squared_norm(x):
    return x @ x


def plane():
    return LinearConstraint(np.ones((1, 4)), 3, 3)


def ball(**changes):
    return NonlinearConstraint(**{"fun": squared_norm, "lb": -np.inf, "ub": 3.5, "jac": lambda x: 2 * x, **changes})


def ball_dict(**changes):
    return {"type": "ineq", "fun": lambda x: 3.5 - x @ x, "jac": lambda x: -2 * x, **changes}


def problem(**changes):
    """The arguments of `minimize`."""
    return {
        "fun": objective,
        "x0": np.full(4, 0.5),
        "jac": gradient,
        "bounds": Bounds(np.zeros(4), np.full(4, 5.0)),
        "constraints": [plane(), ball()],
        **changes,
    }


def solve(method, **changes):
    """Solves the problem. A peer's warnings are dropped, and ours are errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if method in BOTH else "error")
        return minimize(method=method, **problem(**changes))


def reference(peer, **changes):
    """A peer's accurate solution."""
    return _most_accurate(peer, lambda: changes)


def _most_accurate(peer, make_changes):
    for accuracy in ACCURACIES[peer]:
        changes = make_changes()
        result = solve(peer, **{**changes, "options": {**accuracy, **changes.get("options", {})}})
        if result.success:
            return result
    raise AssertionError(f"{peer} is no reference here: {result.message}")


def assert_agree(ours, theirs):
    """Compares the solution, and the multipliers in the form that the peer gives."""
    assert ours.success, ours.message
    assert ours.x.shape == theirs.x.shape
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert_allclose(ours.fun, theirs.fun, atol=1e-6)
    if "multipliers" in theirs:  # from scipy 1.16
        assert ours.multipliers.shape == theirs.multipliers.shape
        assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)
    if "v" in theirs:
        assert [v.shape for v in ours.v] == [v.shape for v in theirs.v]
        for our_v, their_v in zip(ours.v, theirs.v, strict=True):
            assert_allclose(our_v, their_v, atol=1e-4)


class Form:
    """A way to write the problem, with the peers that accept it. `changes` is called anew for every solve."""

    def __init__(self, changes, peers=BOTH):
        self.changes, self.peers = changes, peers
        self.references = None

    def check(self, method):
        if self.references is None:
            self.references = [_most_accurate(peer, self.changes) for peer in self.peers]
        ours = solve(method, **self.changes())
        for theirs in self.references:
            assert_agree(ours, theirs)


def each(name, cases):
    """Parametrises a test over the values of a dict, with the keys as ids."""
    return pytest.mark.parametrize(name, cases.values(), ids=cases)


def needs_scipy(version):
    return pytest.mark.skipif(NumpyVersion(scipy.__version__) < f"{version}.0", reason=f"new in scipy {version}")


class Recorder:
    """A function that keeps the points at which it is called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)
