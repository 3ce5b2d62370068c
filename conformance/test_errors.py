"""Bad input raises the type that scipy raises, before the first iteration. A hopeless problem raises nothing."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

from .side_by_side import BOTH, SLSQP, TRUST_CONSTR, ball, ball_dict, each, gradient, objective, plane, solve

# The exception, the peers that raise it, a word of our message, and the bad input.
BAD_INPUT = {
    "x0 of two dimensions": (ValueError, BOTH, "x0", {"x0": np.ones((2, 2))}),
    "crossed bounds": (ValueError, BOTH, "bounds", {"bounds": [(1, 0)] * 4}),
    "crossed Bounds": (ValueError, BOTH, "bounds", {"bounds": Bounds([0, 2, 0, 0], 1)}),
    "too few bounds": (ValueError, BOTH, "bounds", {"bounds": [(0, 1)] * 3}),
    "too long Bounds": (ValueError, BOTH, "bounds", {"bounds": Bounds(np.zeros(5), np.ones(5))}),
    "empty bounds": (ValueError, BOTH, "bounds", {"bounds": []}),
    "flat bounds": (TypeError, BOTH, "bounds", {"bounds": (0, 1)}),
    "None inside Bounds": (TypeError, BOTH, "bounds", {"bounds": Bounds([0, 0, 0, None], 5)}),
    "unknown type": (ValueError, BOTH, "type", {"constraints": ball_dict(type="less")}),
    "type not a string": (TypeError, BOTH, "type", {"constraints": ball_dict(type=1)}),
    "no type": (KeyError, BOTH, "type", {"constraints": {"fun": np.sum}}),
    "empty dict": (KeyError, BOTH, "type", {"constraints": [{}]}),
    "no fun": (ValueError, BOTH, "fun", {"constraints": {"type": "eq"}}),
    "constraint of another class": (TypeError, BOTH, r"constraints\[0\]", {"constraints": [1.0], "bounds": None}),
    "objective not a scalar": (ValueError, BOTH, "fun", {"fun": lambda x: x}),
    "limits of the wrong shape": (ValueError, BOTH, "ub", {"constraints": ball(fun=np.square, jac="cs", ub=[1, 2])}),
    "A of the wrong shape": (ValueError, BOTH, r"\.A", {"constraints": LinearConstraint(np.ones((1, 3)), 0, 1)}),
    "unknown scheme for jac": (ValueError, [TRUST_CONSTR], "jac", {"constraints": ball(jac="5-point")}),
    "unknown scheme for hess": (ValueError, [TRUST_CONSTR], "hess", {"hess": "5-point"}),
    "objective differenced twice": (ValueError, [TRUST_CONSTR], "hess", {"jac": "2-point", "hess": "2-point"}),
    "constraint differenced twice": (ValueError, [TRUST_CONSTR], "hess", {"constraints": ball(jac="cs", hess="cs")}),
    "x0 outside keep_feasible": (ValueError, BOTH, "x0", {"constraints": ball(ub=0.5, keep_feasible=True)}),
    "option named like an argument": (TypeError, [TRUST_CONSTR], "bounds", {"options": {"bounds": None}}),
}
HOPELESS = {
    "infeasible": {"constraints": [plane(), ball(ub=1)]},
    "constraint with lb > ub": {"constraints": ball(lb=2, ub=1)},
    "NaN in x0": {"x0": [np.nan, 0.5, 0.5, 0.5]},
    "NaN objective": {"fun": lambda x: np.nan, "jac": None},
}


@each("case", BAD_INPUT)
def test_bad_input(method, case):
    error, peers, word, changes = case
    for peer in peers:
        with pytest.raises(error):
            solve(peer, **changes)
    iterates = []
    with pytest.raises(error, match=word):
        solve(method, **changes, callback=iterates.append)
    assert not iterates


@each("changes", HOPELESS)
def test_a_hopeless_problem_fails_without_an_exception(method, changes):
    for solver in (SLSQP, method):
        assert not solve(solver, **changes).success


def raising(error, function):
    """Works at x0 only."""

    def call(x, *_):
        if np.abs(x - 0.5).max() > 0.01:
            raise error
        return function(x)

    return call


RAISERS = {
    "fun": lambda error: {"fun": raising(error, objective)},
    "jac": lambda error: {"jac": raising(error, gradient)},
    "constraint": lambda error: {"constraints": ball(fun=raising(error, np.linalg.norm))},
    "callback": lambda error: {"callback": raising(error, lambda x: None)},
}


@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, np.linalg.LinAlgError, KeyboardInterrupt])
@each("raiser", RAISERS)
def test_the_users_exception_passes_through(method, raiser, kind):
    for solver in (SLSQP, method):
        error = kind("from the model")
        with pytest.raises(kind) as caught:
            solve(solver, **raiser(error))
        assert caught.value is error
