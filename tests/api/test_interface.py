"""The package's names, `sqpmethods.minimize`, and the options that are its own."""

import doctest
import inspect
import pickle

import numpy as np
import pytest
import scipy.optimize

import sqpmethods
from tests.api.make_stub import STUB, stub_text
from tests.checks import assert_same_run, assert_solved
from tests.problems import DISC, HS71, rosenbrock
from tests.spies import Spy


def test_methods_maps_each_name_to_a_picklable_function(method):
    assert sqpmethods.METHODS[method.__name__] is method
    assert method.__name__ in sqpmethods.__all__
    assert pickle.loads(pickle.dumps(method)) is method


def test_the_methods_share_one_signature_and_document_it(method):
    parameters = inspect.signature(method).parameters
    assert parameters == inspect.signature(sqpmethods.squid).parameters
    assert [name for name, p in parameters.items() if p.kind == p.KEYWORD_ONLY and name not in method.__doc__] == []


def test_the_stub_that_editors_read_has_the_methods_signatures_and_docstrings():
    assert STUB.read_text(encoding="utf-8") == stub_text(), "run `python -m tests.api.make_stub`"


def test_each_parameter_of_a_method_has_a_type(method):
    annotations = {parameter.annotation for parameter in inspect.signature(method).parameters.values()}
    assert not annotations & {inspect.Parameter.empty, "Any"}


@pytest.mark.parametrize("name", [*sqpmethods.METHODS, "minimax", "instead_of_slsqp"])
def test_the_example_in_a_docstring_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(getattr(sqpmethods, name).__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted


def test_the_version_is_a_release_number():
    assert np.lib.NumpyVersion(sqpmethods.__version__) >= "0.4.0"


def test_minimize_has_the_parameters_of_scipys():
    ours, theirs = (inspect.signature(module.minimize).parameters for module in (sqpmethods, scipy.optimize))
    assert list(ours) == list(theirs)


def test_minimize_takes_a_name_in_any_case_or_the_function(method):
    for given in (method.__name__, method.__name__.upper(), method):
        assert_same_run(sqpmethods.minimize(**HS71.arguments(), method=given), HS71.solve(method))


def test_minimize_defaults_to_squid():
    assert_same_run(sqpmethods.minimize(**HS71.arguments()), HS71.solve(sqpmethods.squid))


def test_minimize_hands_other_methods_to_scipy():
    ours, theirs = (module.minimize(rosenbrock, [0, 0], method="Powell") for module in (sqpmethods, scipy.optimize))
    assert_same_run(ours, theirs)


def test_minimize_lists_its_methods_for_an_unknown_one():
    with pytest.raises(ValueError, match="squid"):
        sqpmethods.minimize(rosenbrock, [0, 0], method="sqiud")


def test_minimize_keeps_complex_steps():
    cost = Spy(DISC.f)
    assert_solved(sqpmethods.minimize(cost, DISC.x0, jac="cs"), [3, 4], 1e-7)
    assert any(np.iscomplexobj(x) for x in cost.points)


def test_minimize_keeps_central_differences():
    cost = Spy(DISC.f)
    sqpmethods.minimize(cost, DISC.x0, jac="3-point", options={"maxiter": 0})
    steps = np.array(cost.points) - DISC.x0
    assert np.all(steps.min(axis=0) < 0)
    assert np.all(steps.max(axis=0) > 0)


def test_an_unknown_option_warns_with_the_nearest_name(method):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="max_iter.*'maxiter'"):
        result = DISC.solve(method, max_iter=1)
    assert_solved(result, DISC.solution)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("maxfev", -1, ValueError),
        ("maxtime", "long", TypeError),
        ("feastol", np.nan, ValueError),
        ("diff_scheme", "4-point", ValueError),
        ("qp_solver", "none such", ValueError),
        ("scaling", "auto", ValueError),
        ("history", "all", ValueError),
        ("workers", 0, ValueError),
        ("workers", "four", TypeError),
        ("warm_start", [0.6, 0.8], TypeError),
        ("initial_rho", -1, ValueError),
    ],
)
def test_a_bad_option_is_named(name, value, error):
    with pytest.raises(error, match=name):
        DISC.solve(sqpmethods.squid, **{name: value})


def test_feastol_sets_what_counts_as_feasible(method):
    """The two equalities miss each other by 1e-4."""
    problem = DISC.but(ineq=None, eq=lambda x: [x[0] - 1, x[0] - 1.0001])
    assert problem.solve(method).status == sqpmethods.Status.INFEASIBLE
    assert_solved(problem.solve(method, feastol=1e-3), [1, 4], 1e-3)


def test_scaling_can_be_turned_off(method):
    assert_solved(HS71.solve(method, scaling=False), HS71.solution, 1e-4)
