"""With 2 GB of address space and 30,000 variables, of which one dense square matrix would take 7 GB."""

import json
import sys

import pytest

from tests.processes import run_python

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")]

CODE = """
import json, resource
import numpy as np
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from scipy.optimize import BFGS, minimize
from sqpmethods import squid
from tests.banded import Banded

def outcome(arguments, **options):
    try:
        result = minimize(**arguments, method=squid, options=options)
    except (ValueError, MemoryError) as error:
        return f"{type(error).__name__}: {error}"
    return [result.status, result.nit, abs(result.x - problem.solution).max()]

problem = Banded(30_000)
rows = problem.pattern.shape[0]
print(json.dumps({
    "no detection": outcome(problem.arguments(hessians=False, jac="2-point"), detect_sparsity=False),
    "dense": outcome(problem.arguments(hessians=False, jac="2-point", fun=lambda x: x.cumsum()[:rows])),
    "detected": outcome(problem.arguments(hessians=False, jac="2-point"), maxiter=1),
    "too full": outcome(problem.arguments(hessians=False, jac=lambda x: np.broadcast_to(1, (rows, x.size)))),
    "own fault": outcome({**problem.arguments(), "hess": lambda x: np.outer(x, x)}),
    "sparse": outcome(problem.arguments()),
    "strategy": outcome({**problem.arguments(hessians=False), "hess": BFGS()}, maxiter=1),
    "scheme": outcome({**problem.arguments(hessians=False), "hess": "2-point"}, maxiter=1),
}))
"""


@pytest.fixture(scope="module")
def outcomes():
    return json.loads(run_python(CODE))


@pytest.mark.parametrize("case", ["no detection", "dense"])
def test_a_dense_jacobian_past_the_limit_is_refused_with_advice(outcomes, case):
    message = outcomes[case]
    assert message.startswith("ValueError: constraints[0]")
    assert "limit" in message
    assert "scipy.sparse" in message
    assert "finite_diff_jac_sparsity" in message


def test_the_same_problem_is_solved_from_sparse_derivatives(outcomes):
    status, _, error = outcomes["sparse"]
    assert status == 0
    assert error <= 1e-3


def test_only_the_solvers_own_lack_of_memory_gets_advice(outcomes):
    assert outcomes["too full"].startswith("MemoryError")
    assert "scipy.sparse" in outcomes["too full"]
    assert "Unable to allocate" in outcomes["own fault"]


def test_a_sparse_jacobian_past_the_limit_is_detected(outcomes):
    assert outcomes["detected"][:2] == [9, 1], outcomes["detected"]


@pytest.mark.parametrize("form", ["strategy", "scheme"])
def test_a_form_of_hessian_that_is_dense_in_scipy_is_not_allocated(outcomes, form):
    assert outcomes[form][:2] == [9, 1], outcomes[form]
