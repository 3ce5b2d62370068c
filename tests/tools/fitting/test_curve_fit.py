"""`curve_fit` against scipy's, and its covariance against that of a model with the constraint eliminated by hand."""

import sys

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from sqpmethods import curve_fit, report
from tests.tools.fitting.models import DATA, NOISE, TIMES, decay, decay_jacobian

TIGHT = {"ftol": 1e-14, "xtol": 1e-14}
DEVIATIONS = 0.05 + 0.02 * TIMES
CORRELATED = np.outer(DEVIATIONS, DEVIATIONS) * np.exp(-np.abs(TIMES - TIMES[:, None]))
SIGMAS = {"none": None, "scalar": 0.1, "vector": DEVIATIONS, "matrix": CORRELATED}


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_a_model_may_be_annotated_with_names_that_only_a_type_checker_knows():
    def line(t: Unknown, slope: Unknown):  # noqa: F821
        return slope * t

    assert_allclose(curve_fit(line, [1, 2, 3], [2.1, 3.8, 6.1])[0], [2])


def test_with_nothing_to_omit_an_xdata_that_is_no_array_reaches_the_model_as_it_is():
    def line(t, slope):
        return slope * np.arange(t.start, t.stop)

    assert_allclose(curve_fit(line, range(1, 4), [2.1, 3.8, 6.1], nan_policy="omit")[0], [2])


def assert_same_fit(ours, theirs):
    deviations = np.sqrt(theirs[1].diagonal())
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert np.all(np.abs(ours[1] - theirs[1]) <= 1e-4 * np.outer(deviations, deviations) + 1e-20)


@pytest.mark.parametrize("jac", [None, decay_jacobian], ids=["differenced", "given"])
@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", SIGMAS)
def test_gives_scipys_answers_without_constraints(sigma, absolute_sigma, jac):
    arguments = (decay, TIMES, DATA, None, SIGMAS[sigma], absolute_sigma)
    assert_same_fit(curve_fit(*arguments, jac=jac), scipy.optimize.curve_fit(*arguments, **TIGHT))


@pytest.mark.parametrize("lower", [2.5, -np.inf], ids=["equality", "inequality"])
def test_an_active_constraint_gives_the_covariance_of_the_model_without_that_parameter(method, lower):
    (a, c), reduced = scipy.optimize.curve_fit(lambda t, a, c: decay(t, a, 2.5 / a, c), TIMES, DATA, **TIGHT)
    chain = np.array([[1, 0], [-2.5 / a**2, 0], [0, 1]])
    product = NonlinearConstraint(lambda p: p[0] * p[1], lower, 2.5)
    ours = curve_fit(decay, TIMES, DATA, method=method, constraints=product)
    assert_same_fit(ours, ([a, 2.5 / a, c], chain @ reduced @ chain.T))


@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": (0, [9, 1, 9])},
        {"bounds": ([0, 1, 0], [9, 1, 9])},
        {"constraints": [LinearConstraint([0, 1, 0], 1, 1), LinearConstraint([0, 2, 0], 2, 2)]},
    ],
    ids=["bound", "fixed", "repeated equality"],
)
def test_a_parameter_that_is_held_has_no_variance_and_frees_one_degree_of_freedom(limit):
    (a, c), reduced = scipy.optimize.curve_fit(lambda t, a, c: decay(t, a, 1, c), TIMES, DATA, **TIGHT)
    chain = np.eye(3)[:, ::2]
    assert_same_fit(curve_fit(decay, TIMES, DATA, **limit), ([a, 1, c], chain @ reduced @ chain.T))


def test_inactive_constraints_change_nothing():
    ours = curve_fit(decay, TIMES, DATA, bounds=(0, 5), constraints=LinearConstraint([1, 1, 1], 0, 5))
    assert_same_fit(ours, scipy.optimize.curve_fit(decay, TIMES, DATA, **TIGHT))


def test_the_covariance_follows_the_parameters_units():
    units = np.array([1e-8, 1e9, 1])
    popt, pcov = curve_fit(lambda t, *p: decay(t, *(p * units)), TIMES, DATA, 1 / units)
    assert_same_fit(
        (popt * units, pcov * np.outer(units, units)), scipy.optimize.curve_fit(decay, TIMES, DATA, **TIGHT)
    )


def test_an_ill_conditioned_covariance_is_accurate():
    """A polynomial of degree seven on [1, 2], against the pseudo-inverse of its design matrix."""
    t = np.linspace(1, 2, TIMES.size)
    A = np.vander(t, 8)
    _, pcov = curve_fit(lambda t, *p: A @ p, t, t + 1e-9 * NOISE, np.ones(8), absolute_sigma=True, jac=lambda t, *p: A)
    assert np.linalg.cond(A) > 1e8
    assert_allclose(pcov, np.linalg.pinv(A) @ np.linalg.pinv(A).T, rtol=1e-5)


@pytest.mark.parametrize("jac", [None, lambda t, *p: np.c_[t, t, np.ones(t.size)]], ids=["differenced", "given"])
def test_parameters_that_the_data_do_not_separate_are_named_and_the_others_keep_their_errors(jac):
    with pytest.warns(OptimizeWarning, match=r"could not be estimated.*x\[0\], x\[1\], so"):
        popt, pcov = curve_fit(lambda t, a, b, c: (a + b) * t + c, TIMES, DATA, jac=jac)
    line, line_covariance = np.polyfit(TIMES, DATA, 1, cov=True)
    assert_allclose([popt[0] + popt[1], popt[2]], line, rtol=1e-6)
    assert_allclose(pcov, np.pad(line_covariance[1:, 1:], (2, 0), constant_values=np.inf), rtol=1e-5)


def test_a_parameter_that_the_model_ignores_is_named():
    with pytest.warns(OptimizeWarning, match=r"could not be estimated.*determine x\[1\], so"):
        pcov = curve_fit(lambda t, a, b: a * t, TIMES, DATA, absolute_sigma=True)[1]
    assert_allclose(pcov, [[1 / (TIMES @ TIMES), np.inf], [np.inf, np.inf]], rtol=1e-6)


@pytest.mark.parametrize("score", [0.5, 2.9, 3.1, 30])
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_a_bound_removes_variance_only_where_the_data_press_against_it(score, absolute_sigma):
    """The bound on a line's intercept lies `score` standard errors above the free estimate."""
    arguments = {"xdata": TIMES[:8], "ydata": DATA[:8], "absolute_sigma": absolute_sigma}
    (intercept, _), free = scipy.optimize.curve_fit(lambda t, a, b: a + b * t, **arguments)
    bounds = ([intercept + score * free[0, 0] ** 0.5, -np.inf], np.inf)
    _, pcov, info, *_ = curve_fit(lambda t, a, b: a + b * t, **arguments, bounds=bounds, full_output=True)
    if score > 3:
        expected = np.pad(scipy.optimize.curve_fit(lambda t, b: bounds[0][0] + b * t, **arguments)[1], (1, 0))
    else:
        expected = scipy.optimize.curve_fit(lambda t, a, b: a + b * t, **arguments, bounds=bounds)[1]
    assert_allclose(pcov, expected, rtol=1e-5)
    assert ("bounds of x[0], so pcov has no variance" in report(info["result"])) == (score > 3)


def test_a_constraint_makes_up_for_a_missing_data_point():
    line = (lambda t, a, b: a + b * t, [1, 2], [3.1, 4.9])
    with pytest.warns(OptimizeWarning, match="too few data points"):
        assert np.isinf(curve_fit(*line)[1]).all()
    assert np.isfinite(curve_fit(*line, constraints=LinearConstraint([1, 0], 1, 1))[1]).all()


def test_a_weakly_active_bound_is_named():
    with pytest.warns(OptimizeWarning, match=r"one-sided.*x\[0\] \(lower\)"):
        curve_fit(lambda t, a, b: a * t + b, [-1, 0, 1], [1, 4, 1], [0, 0], bounds=([0, -9], 9))


@pytest.mark.parametrize("sigma", SIGMAS)
def test_nan_policy_omit_leaves_points_out(sigma):
    times, data, kept = TIMES.copy(), DATA.copy(), np.isin(np.arange(TIMES.size), [3, 8], invert=True)
    times[3] = data[8] = np.nan
    given = SIGMAS[sigma]
    left = given[np.ix_(*[kept] * given.ndim)] if np.ndim(given) else given
    expected = scipy.optimize.curve_fit(decay, TIMES[kept], DATA[kept], sigma=left, **TIGHT)
    assert_same_fit(curve_fit(decay, times, data, sigma=given, nan_policy="omit"), expected)


IS_BAD = np.isin(np.arange(TIMES.size), [3, 8])


def masked(values, hidden=50.0):
    return np.ma.array(np.where(IS_BAD, hidden, values), mask=IS_BAD)


@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.parametrize("jac", [None, decay_jacobian])
@pytest.mark.parametrize(
    "data", [(TIMES, masked(DATA)), (masked(TIMES), DATA), (masked(TIMES, np.inf), masked(DATA, np.nan))]
)
def test_masked_points_are_left_out(data, jac, sigma):
    given = SIGMAS[sigma]
    left = given[np.ix_(*[~IS_BAD] * given.ndim)] if np.ndim(given) else given
    expected = scipy.optimize.curve_fit(decay, TIMES[~IS_BAD], DATA[~IS_BAD], sigma=left, **TIGHT)
    assert_same_fit(curve_fit(decay, *data, sigma=given, jac=jac), expected)


@pytest.mark.parametrize(
    "keywords",
    [
        {"f": lambda x, a, b, c: decay(x["t"], a, b, c), "xdata": {"t": TIMES}, "ydata": masked(DATA)},
        {"f": lambda x, a, b, c: decay(x[:, 0], a, b, c), "xdata": TIMES[:, None], "ydata": masked(DATA)},
        {"f": lambda x, a, b, c: decay(x[0] + x[1], a, b, c), "xdata": (TIMES / 2, masked(TIMES / 2))},
        {"xdata": TIMES.reshape(5, 6), "ydata": masked(DATA).reshape(5, 6)},
        {"xdata": masked(TIMES).reshape(5, 6), "ydata": DATA.reshape(5, 6)},
        {"sigma": masked(1.0, 0.0)},
        {"ydata": masked(DATA, np.nan), "nan_policy": "raise"},
        {"ydata": np.ma.array([*DATA[:3], np.nan, *DATA[4:]], mask=np.arange(30) == 8), "nan_policy": "omit"},
    ],
)
def test_masks_in_other_forms_of_data(keywords):
    ours = curve_fit(**{"f": decay, "xdata": TIMES, "ydata": DATA, **keywords})
    assert_same_fit(ours, scipy.optimize.curve_fit(decay, TIMES[~IS_BAD], DATA[~IS_BAD], **TIGHT))


@pytest.mark.parametrize(
    "keywords",
    [
        {"maxfev": 5000},
        {"maxfev": 0, "epsfcn": 1e-12, "factor": 0.1, "diag": [1, 1, 1]},
        {"method": "trf", "max_nfev": 100, "x_scale": "jac", "ftol": 1e-10},
        {"jac": lambda t, *p: decay_jacobian(t, *p).T, "col_deriv": True},
        {"jac": "cs", "p0": [[1], [1], [1]]},
        {"bounds": scipy.optimize.Bounds(0, 5)},
        {"xdata": list(TIMES), "ydata": tuple(DATA)},
        {"f": lambda x, a, b, c: decay(x["t"], a, b, c), "xdata": {"t": TIMES}},
        {"f": lambda x, a, b, c: decay(x[0] + x[1], a, b, c), "xdata": (TIMES / 2, TIMES / 2)},
        {"xdata": TIMES.reshape(5, 6), "ydata": DATA.reshape(5, 6)},
    ],
    ids=lambda keywords: " ".join(keywords),
)
def test_scipys_other_arguments(keywords):
    ours = curve_fit(**{"f": decay, "xdata": TIMES, "ydata": DATA, **keywords})
    assert_same_fit(ours, scipy.optimize.curve_fit(decay, TIMES, DATA, **TIGHT))


def test_full_output():
    popt, _, info, message, code = curve_fit(decay, TIMES, DATA, full_output=True)
    assert_allclose(info["fvec"], decay(TIMES, *popt) - DATA)
    assert (info["nfev"], message, code) == (info["result"].nfev, info["result"].message, 1)


def test_a_failed_run_raises_with_its_message():
    with pytest.raises(RuntimeError, match="Optimal parameters not found: Evaluation limit"):
        curve_fit(decay, TIMES, DATA, maxfev=2)
    with pytest.raises(RuntimeError, match=r"constraints\[0\]"):
        curve_fit(decay, TIMES, DATA, bounds=(0, 1), constraints=LinearConstraint([1, 1, 1], 4, 5))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"ydata": DATA[1:]}, ValueError, r"\(30,\), but ydata has shape \(29,\)"),
        ({"ydata": DATA[1:] * np.nan, "nan_policy": "omit"}, ValueError, r"xdata has shape \(30,\) and ydata"),
        ({"ydata": DATA * np.nan}, ValueError, "ydata must not contain infs or NaNs"),
        ({"xdata": TIMES + np.inf}, ValueError, "xdata must not contain infs or NaNs"),
        ({"xdata": TIMES * np.nan, "nan_policy": "raise"}, ValueError, "nan values, in xdata"),
        ({"ydata": DATA + 1j}, ValueError, "ydata must be an array of real numbers"),
        ({"xdata": [], "ydata": []}, ValueError, "`ydata` must not be empty"),
        ({"ydata": np.ma.masked_all(30)}, ValueError, "`ydata` must not be empty"),
        ({"sigma": np.ones(3)}, ValueError, "`sigma` has incorrect shape"),
        ({"sigma": TIMES}, ValueError, "sigma must not contain zeros"),
        ({"sigma": -CORRELATED}, ValueError, "`sigma` must be positive definite"),
        ({"p0": [1, np.nan, 1]}, ValueError, "p0 must"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, ValueError, r"p0\[0\]"),
        ({"f": lambda t, *p: t}, ValueError, "Pass p0"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy"),
        ({"maxfevs": 3}, TypeError, "maxfevs"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        curve_fit(**{"f": decay, "xdata": TIMES, "ydata": DATA, **changes})
