"""A sample of Hock and Schittkowski's problems, judged from the returned point alone. The benchmark runs them all."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import minimize

from sqpmethods import Status

pytest.importorskip("casadi")
pytest.importorskip("optiprofiler")

from . import problems
from .problems import judge
from .problems.model import scipy_arguments

BEST = problems.best_values("hs")
SAMPLE = [name for name in list(BEST)[::5] if name != "HS92"]  # every fifth, but for one that is slow to trace
each_problem = pytest.mark.parametrize("name", SAMPLE)


def verdict(method, model, order, best):
    result = minimize(method=method, **scipy_arguments(model, order, sparse=False, calls=Counter()))
    claim = judge.claim(result.success, result.status == Status.INFEASIBLE)
    return judge.verdict(judge.inspector(model)(result.x), claim, best), result.message


@pytest.mark.parametrize("order", [0, 1, 2])
@each_problem
def test_solved(method, name, order):
    found, message = verdict(method, problems.load(name), order, BEST[name])
    # rfsqp cannot difference the objective across inequalities that have no interior, and must then say so.
    is_explained = method.__name__ == "rfsqp" and order == 0 and found == "failed" and "no interior" in message
    assert found == "solved" or is_explained, message


@each_problem
def test_infeasible_variant_is_detected(method, name):
    found, message = verdict(method, problems.load(name).made_infeasible(), 1, None)
    assert found == "infeasible", message


@pytest.mark.parametrize(
    ("x", "claim", "expected"),
    [
        ([1.0, 4.7429996, 3.8211500, 1.3794083], "success", "solved"),
        ([1.0, 4.7429996, 3.8211500, 1.3794083], "failure", "failed"),
        ([1.0, 4.7429996, 3.8211500, 1.3794083], "infeasible", "failed"),
        ([1.0, 4.744, 3.8211500, 1.3794083], "success", "inexact"),
        ([1.0, 1.0, 1.0, 1.0], "success", "wrong"),
        (np.sqrt([12.0, 12.0, 8.0, 8.0]), "success", "wrong"),
    ],
)
def test_the_judge_holds_a_claim_against_the_point(x, claim, expected):
    assert judge.verdict(judge.inspector(problems.load("HS71"))(np.array(x)), claim, BEST["HS71"]) == expected
