"""`least_squares` against scipy's, against constraints eliminated by hand, and against closed forms."""

import pickle
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import sqpmethods
from sqpmethods import Status, least_squares
from tests.spies import Spy
from tests.tools.fitting.models import DATA, TIMES, decay, jacobian, residuals

START = [1.0, 1.0, 1.0]
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
BEST = scipy.optimize.least_squares(residuals, START, jacobian, **TIGHT)
PRODUCT = NonlinearConstraint(lambda p: p[0] * p[1], -np.inf, 2.5)  # it cuts the best fit off
ON_PRODUCT = scipy.optimize.least_squares(lambda q: residuals([q[0], 2.5 / q[0], q[1]]), [2, 0], "cs", **TIGHT)
BEST_ON_PRODUCT = [ON_PRODUCT.x[0], 2.5 / ON_PRODUCT.x[0], ON_PRODUCT.x[1]]


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", jacobian], ids=["2-point", "3-point", "cs", "given"])
def test_has_scipys_fields_and_answer(method, jac):
    result = least_squares(residuals, START, jac, method=method)
    assert result.success
    assert result.status == Status.SUCCESS
    assert_allclose(result.x, BEST.x, rtol=1e-6)
    assert_allclose(result.cost, BEST.cost, rtol=1e-10)
    assert_array_equal(result.fun, residuals(result.x))
    assert_allclose(result.jac, jacobian(result.x), atol=1e-6)
    assert_allclose(result.grad, result.jac.T @ result.fun, atol=1e-12)
    assert_array_equal(result.active_mask, 0)
    assert result.undetermined.size == 0
    assert set(BEST) <= set(result)


@pytest.mark.parametrize("jac", ["2-point", jacobian], ids=["differenced", "given"])
def test_a_nonlinear_constraint_gives_the_fit_with_it_eliminated(method, jac):
    result = least_squares(residuals, START, jac, method=method, constraints=PRODUCT)
    assert result.success
    assert_allclose(result.x, BEST_ON_PRODUCT, rtol=1e-5)
    assert_allclose(result.v[0] * [result.x[1], result.x[0], 0], -result.grad, atol=1e-5)


def test_a_linear_fit_under_equalities_solves_its_kkt_system(method):
    rng = np.random.default_rng(1)
    A, b, C, d = rng.normal(size=(20, 6)), rng.normal(size=20), rng.normal(size=(2, 6)), rng.normal(size=2)
    exact = np.linalg.solve(np.block([[A.T @ A, C.T], [C, np.zeros((2, 2))]]), np.append(A.T @ b, d))
    equalities = LinearConstraint(C, d, d)
    result = least_squares(lambda x: A @ x - b, np.zeros(6), lambda x: A, method=method, constraints=equalities)
    assert_allclose(np.append(result.x, result.v[0]), exact, atol=1e-9)
    assert result.nit <= 3


def test_the_constraints_curvature_keeps_convergence_fast(method):
    """The Gauss-Newton matrix is the identity, and the circle's curvature is 49 times as large."""
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = least_squares(lambda x: x - [30, 40], [1, 0], method=method, constraints=circle)
    assert_allclose(result.x, [0.6, 0.8], atol=1e-6)
    assert result.nit <= 15


def test_large_residuals_do_not_make_it_crawl(method):
    """Brown and Dennis's function, on which the Gauss-Newton method takes hundreds of iterations."""
    t = np.arange(1, 21) / 5

    def fun(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = least_squares(fun, [25, 5, -5, -1], method=method)
    assert result.success
    assert_allclose(2 * result.cost, 85822.2016, rtol=1e-8)  # Moré, Garbow and Hillstrom (1981), problem 16
    assert result.nit <= 30


@pytest.mark.parametrize("is_bounded", [False, True])
def test_an_ill_conditioned_jacobian_is_not_squared(method, is_bounded):
    """Its condition number is 1e10, so the normal equations would leave no digit."""
    rng = np.random.default_rng(2)
    U, V = np.linalg.qr(rng.normal(size=(30, 6)))[0], np.linalg.qr(rng.normal(size=(6, 6)))[0]
    A, solution = (U * np.logspace(0, -10, 6)) @ V, np.arange(1.0, 7)
    bounds = (0, [10, 10, 10, 10, 10, 6]) if is_bounded else None
    result = least_squares(lambda x: A @ x - A @ solution, np.ones(6), lambda x: A, bounds, method)
    assert result.success
    assert_allclose(result.x, solution, atol=1e-4)


@pytest.mark.parametrize("residual_unit", [1e-9, 1.0, 1e7])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6, 1e5, 1e2]], ids=str)
def test_the_answer_does_not_depend_on_units(residual_unit, units):
    result = least_squares(lambda u: residual_unit * residuals(u * units), np.divide(START, units))
    assert result.success
    assert_allclose(result.x * units, BEST.x, rtol=1e-5)


def test_a_symmetric_start_does_not_end_at_a_saddle():
    """One peak, started midway between the two of the data. The Gauss-Newton matrix is definite there."""
    t = np.linspace(-4, 4, 41)
    data = np.exp(-((t - 1.5) ** 2)) + np.exp(-((t + 1.5) ** 2))
    result = least_squares(lambda p: p[0] * np.exp(-((t - p[1]) ** 2)) - data, [1, 0], "cs")
    assert result.success
    assert abs(result.x[1]) > 1.3


@pytest.mark.parametrize("noise", [1e-4, 1e-7])
def test_noisy_residuals_are_differenced_with_longer_steps_and_give_no_false_success(noise):
    """Forward differences of such noise give a huge Jacobian, and so a Gauss-Newton step that looks negligible."""

    def noisy(p):
        return residuals(p) + noise * np.random.default_rng(zlib.crc32(p.tobytes())).normal(size=TIMES.size)

    results = [least_squares(noisy, x0) for x0 in np.random.default_rng(0).uniform(0.5, 2, (8, 3))]
    answers = [result.x for result in results if result.success and not result.undetermined.size]
    assert len(answers) >= 7
    assert_allclose(answers, [BEST.x] * len(answers), rtol=0.02)


def test_residuals_in_single_precision():
    result = least_squares(lambda p: residuals(p).astype(np.float32), START)
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=1e-3)


def cubic_root_loss(z):
    return np.array([(1 + z) ** (1 / 3), (1 + z) ** (-2 / 3) / 3, -2 / 9 * (1 + z) ** (-5 / 3)])


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", cubic_root_loss])
def test_a_robust_loss_is_scipys(loss):
    outliers = np.where(np.arange(TIMES.size) % 7 == 3, 1.0, 0.0)
    arguments = {"fun": lambda p: residuals(p) - outliers, "x0": BEST.x, "jac": jacobian, "loss": loss, "f_scale": 0.1}
    ours, theirs = least_squares(**arguments), scipy.optimize.least_squares(**arguments, **TIGHT)
    assert ours.success
    assert_allclose(ours.x, theirs.x, rtol=1e-5)
    assert_allclose(ours.cost, theirs.cost, rtol=1e-9)
    assert_allclose(ours.jac, theirs.jac, atol=1e-3)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "cauchy"])
@pytest.mark.parametrize("curves", [10, 300])
def test_a_global_fit_takes_few_iterations_whatever_its_loss_and_its_number_of_curves(loss, curves):
    """All curves share two lifetimes, and each has its own two amplitudes."""
    rng, t = np.random.default_rng(1), np.linspace(0, 10, 30)

    def model(z):
        return (z[2:].reshape(curves, 2) @ np.exp(-t / z[:2, None])).ravel()

    data = model(np.r_[0.7, 3, rng.uniform(1, 5, 2 * curves)]) + rng.normal(0, 0.05, t.size * curves)
    pattern = sp.hstack([np.ones((data.size, 2)), sp.kron(sp.eye_array(curves), np.ones((t.size, 2)))])
    start = np.r_[0.5, 5, np.ones(2 * curves)]
    result = least_squares(lambda z: model(z) - data, start, jac_sparsity=pattern, loss=loss, f_scale=0.1)
    assert result.success
    assert_allclose(np.sort(result.x[:2]), [0.7, 3], rtol=0.03)
    assert result.nit <= 20


@pytest.mark.parametrize(
    "bounds",
    [
        (0, [2, 9, 9]),
        [[0, 0, 0], [2, np.inf, np.inf]],
        np.array([[0, 0, 0], [2, 9, 9]]),
        (-np.inf, (2, 9, 9)),
        (None, [2, None, None]),
        Bounds(0, [2, 9, 9]),
    ],
    ids=str,
)
def test_bounds_in_every_form(bounds):
    expected = scipy.optimize.least_squares(residuals, START, jacobian, (0, [2, 9, 9]), **TIGHT)
    result = least_squares(residuals, START, bounds=bounds)
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert_array_equal(result.active_mask, [1, 0, 0])


def test_equal_bounds_fix_a_variable():
    expected = scipy.optimize.least_squares(lambda q: residuals([q[0], 1, q[1]]), [1, 1], **TIGHT)
    assert_allclose(least_squares(residuals, START, bounds=([0, 1, -9], [9, 1, 9])).x[::2], expected.x, rtol=1e-6)


@pytest.mark.parametrize("wrap", [list, np.matrix, sp.csr_matrix, sp.coo_array, aslinearoperator])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_jacobian_in_every_form(wrap):
    assert_allclose(least_squares(residuals, START, lambda p: wrap(jacobian(p))).x, BEST.x, rtol=1e-6)


def test_scipys_arguments_by_position_with_args_and_kwargs():
    def fun(p, t, *, data):
        return list(decay(t, *p) - data)

    result = least_squares(
        fun, (1, 1, 1), "3-point", (-9, 9), "dogbox", 1e-3, None, 1e-3, "jac", "linear", 1, 1e-5, "lsmr", {}, None,
        100, 0, [TIMES], {"data": DATA},
    )  # fmt: skip
    assert result.cost == pytest.approx(BEST.cost, rel=1e-3)


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_loose_tolerance_ends_the_run_as_in_scipy(name, tolerance):
    ours, theirs = (fit(residuals, START, **{name: tolerance}) for fit in (least_squares, scipy.optimize.least_squares))
    assert ours.success
    assert ours.njev <= theirs.njev
    assert ours.cost <= (1 + max(tolerance, 0.1 / TIMES.size)) * BEST.cost


def test_a_loose_xtol_ends_a_fit_to_exact_data():
    rough, fine = (least_squares(lambda x: x**3 - [8, 27], [5, 5], xtol=xtol) for xtol in (1e-2, 1e-8))
    assert rough.nit < fine.nit
    assert_allclose(rough.x, [2, 3], rtol=1e-2)


@pytest.mark.parametrize("given", [{"gtol": 1e-4}, {"xtol": 1e-4}])
def test_a_tolerance_that_only_the_units_meet_ends_nothing(given):
    """The gradient is tiny from the start, and every step is short beside the last variable."""
    result = least_squares(lambda p: 1e-6 * np.append(residuals(p[:3]), p[3] - 1e6), [*START, 1e6], **given)
    assert result.cost <= 1.01e-12 * BEST.cost


def test_a_tight_ftol_refines_the_answer():
    assert_allclose(least_squares(residuals, START, jacobian, **TIGHT).x, BEST.x, rtol=1e-8)


def test_x_scale_sets_the_scales():
    result = least_squares(residuals, START, x_scale=[4, 0.5, 2])
    assert_array_equal(result.state["scales"][0], [4, 0.5, 2])
    assert_allclose(result.x, BEST.x, rtol=1e-5)


def test_a_scalar_problem():
    assert_allclose(least_squares(lambda x: x[0] ** 2 - 2, 3).x, [2**0.5])


@pytest.mark.parametrize("n", [12, 600])
@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("anchor", [None, "constraint", "bound"])
def test_heights_known_only_by_their_differences_are_undetermined_without_an_anchor(n, has_jac, anchor):
    """Only the last third of the heights is also measured directly, and no difference joins it to the rest."""
    loose = 2 * n // 3
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(loose - 1, n))
    A = sp.vstack([differences, 2 * differences, sp.eye_array(n - loose, n, k=loose)], format="csr")
    data, first = np.random.default_rng(0).normal(size=A.shape[0]), np.arange(n) == 0
    result = least_squares(
        lambda x: A @ x - data,
        np.ones(n),
        (lambda x: A) if has_jac else "2-point",
        Bounds(np.where(first, 1, -np.inf), np.where(first, 1, np.inf)) if anchor == "bound" else None,
        constraints=LinearConstraint(sp.eye_array(1, n), 1, 1) if anchor == "constraint" else (),
    )
    assert result.success
    assert_array_equal(result.undetermined, np.arange(0 if anchor else loose))
    assert ("x[0], x[1]" in result.message) == (anchor is None)


def test_fewer_residuals_than_variables(method):
    result = least_squares(lambda x: [x @ x - 1], [2, 1, 3], method=method)
    assert result.success
    assert result.cost < 1e-20


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_fun_is_called_once_for_each_point_within_the_bounds_and_keep_feasible(method, jac):
    fun, product = Spy(residuals), NonlinearConstraint(PRODUCT.fun, -np.inf, 2.5, keep_feasible=True)
    result = least_squares(fun, START, jac, ([0, 0, 0.45], 5), method, constraints=product)
    assert result.success
    assert result.x[0] * result.x[1] == pytest.approx(2.5)
    assert result.nfev == len(fun.points)
    assert fun.repeats == 0
    assert all(p[0] * p[1] <= 2.5 and p[2] >= 0.45 for p in fun.points)
    assert_array_equal(fun.points[-1], result.x)


def test_rfsqp_calls_fun_only_within_the_inequalities_from_a_start_outside():
    fun = Spy(residuals)
    result = least_squares(fun, [3, 3, 1], method="rfsqp", constraints=PRODUCT)
    assert_allclose(result.x, BEST_ON_PRODUCT, rtol=1e-5)
    assert max(p[0] * p[1] for p in fun.points) <= 2.5


def test_a_constraint_may_read_what_fun_leaves_behind():
    model = {}

    def fun(p):
        model["product"] = p[0] * p[1]
        return residuals(p)

    result = least_squares(fun, START, constraints={"type": "ineq", "fun": lambda p: 2.5 - model["product"]})
    assert_allclose(result.x, BEST_ON_PRODUCT, rtol=1e-5)


@pytest.mark.parametrize("loss", ["linear", "arctan"])
@pytest.mark.parametrize("undefined", [np.nan, np.inf])
def test_an_undefined_trial_point_shortens_the_step(method, loss, undefined):
    fun = Spy(lambda x: np.log(x / 1e-3) if x[0] > 0 else np.full(1, undefined))
    result = least_squares(fun, [3.0], method=method, loss=loss, f_scale=10)
    assert min(x[0] for x in fun.points) <= 0
    assert_allclose(result.x, [1e-3], rtol=1e-6)


@pytest.mark.parametrize("limit", [1, 3, 6, 11, 15])
def test_maxfev_is_never_exceeded_and_the_best_point_is_kept(limit):
    fun = Spy(residuals)
    result = least_squares(fun, START, options={"maxfev": limit})
    assert result.status == Status.EVALUATION_LIMIT
    assert len(fun.points) == result.nfev <= limit
    assert_array_equal(result.fun, residuals(result.x))
    assert result.cost <= 0.5 * np.sum(residuals(START) ** 2)
    assert result.jac.shape == (TIMES.size, 3)


def test_max_nfev_leaves_out_the_calls_for_differences_as_in_scipy():
    given, differenced = (least_squares(residuals, START, jac, max_nfev=4) for jac in (jacobian, "2-point"))
    assert given.status == differenced.status == Status.EVALUATION_LIMIT
    assert given.nfev <= 4 < differenced.nfev
    assert_allclose(differenced.x, given.x, rtol=1e-5)


def test_max_nfev_of_two_allows_the_step_that_solves_a_linear_fit():
    result = least_squares(lambda x: x - [1.1, 0.9], [1, 1], lambda x: np.eye(2), max_nfev=2)
    assert_allclose(result.x, [1.1, 0.9])
    assert result.nfev == 2


@pytest.mark.parametrize("limit", range(1, 8))
def test_max_nfev_is_exceeded_only_to_return_the_model_to_the_best_point(limit):
    fun = Spy(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    result = least_squares(fun, [-1.2, 1], lambda x: [[-20 * x[0], 10], [-1, 0]], max_nfev=limit)
    assert len(fun.points) <= limit + 1
    assert_array_equal(fun.points[-1], result.x)


@pytest.mark.parametrize("small", [1e-2, -1e-6])
def test_diff_step_is_relative_to_x(small):
    fun = Spy(lambda x: x - [3, 2 * small])
    least_squares(fun, [2, small], diff_step=1e-3)
    assert_allclose(np.abs(np.array(fun.points[1:3]) - [2, small]), np.diag([2e-3, 1e-3 * abs(small)]))


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_a_zero_in_diff_step_means_the_default(scheme):
    given, default = Spy(residuals), Spy(residuals)
    assert_allclose(least_squares(given, START, scheme, diff_step=[0, 0, 1e-6]).x, BEST.x, rtol=1e-4)
    least_squares(default, START, scheme)
    assert_array_equal(given.points[:3], default.points[:3])


def test_diff_step_still_gives_a_jacobian_where_a_variable_ends_at_zero():
    result = least_squares(lambda x: [np.exp(x[0]) - 1, x[1] - 2], [1, 1], diff_step=1e-6)
    assert_allclose(result.jac, np.eye(2), atol=1e-4)


def test_the_jacobian_is_an_array_although_its_pattern_was_detected():
    result = least_squares(lambda x: x**2 - 4, np.ones(60))
    assert type(result.jac) is np.ndarray
    assert_allclose(result.jac, 4 * np.eye(60), atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_large_jacobian_of_mostly_zeros_comes_back_in_the_form_given(form):
    A = form(np.tile(np.eye(32), (1024, 1)))
    assert type(least_squares(lambda x: A @ x - 1, np.zeros(32), lambda x: A).jac) is type(A)


@pytest.mark.parametrize("workers", ["threads", pytest.param(2, marks=pytest.mark.slow)], ids=str)
def test_workers_change_nothing(workers):
    serial = least_squares(residuals, START, constraints=PRODUCT)
    with ThreadPoolExecutor(2) as pool:
        parallel = least_squares(residuals, START, workers=2 if workers == 2 else pool.map, constraints=PRODUCT)
    assert_array_equal(parallel.x, serial.x)
    assert parallel.nit == serial.nit


def test_the_callback_sees_residuals_and_cost_and_may_stop_the_run():
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 2:
            raise StopIteration

    assert least_squares(residuals, START, callback=callback).status == Status.CALLBACK_STOP
    for state in seen:
        assert_array_equal(state.fun, residuals(state.x))
        assert state.cost == pytest.approx(0.5 * state.fun @ state.fun)
    assert least_squares(residuals, START, options={"warm_start": seen[-1]}).success


def test_a_stored_result_reports_plots_and_resumes(method, capsys):
    arguments = {"fun": residuals, "x0": START, "method": method, "constraints": PRODUCT}
    stopped = least_squares(**arguments, verbose=2, options={"maxiter": 3, "history": True})
    stopped = pickle.loads(pickle.dumps(stopped))
    assert "Iteration limit" in capsys.readouterr().out
    assert stopped.history[0]["fun"] == pytest.approx(0.5 * np.sum(residuals(START) ** 2))
    resumed = least_squares(**arguments, options={"warm_start": stopped})
    assert_allclose(resumed.x, BEST_ON_PRODUCT, rtol=1e-5)
    assert resumed.nit < least_squares(**arguments).nit
    assert f"{resumed.cost:.10g}" in sqpmethods.report(resumed)
    assert "cost" in repr(resumed)


def test_a_warm_start_from_a_finished_fit_follows_new_data():
    first = least_squares(residuals, START, constraints=PRODUCT)
    arguments = {"fun": lambda p: residuals(p) - 0.1 * TIMES, "x0": first.x, "constraints": PRODUCT}
    warm, cold = least_squares(**arguments, options={"warm_start": first}), least_squares(**arguments)
    assert warm.success
    assert_allclose(warm.x, cold.x, rtol=1e-4)
    assert warm.nit <= cold.nit + 2


@pytest.mark.slow
def test_plot_draws_the_cost():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    result = least_squares(residuals, START, options={"history": True})
    figure = sqpmethods.plot(result)
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(result.cost)
    pyplot.close(figure)


def test_conflicting_constraints_are_named(method):
    conflict = [LinearConstraint([1, 1, 0], 5, np.inf), LinearConstraint([1, 1, 0], -np.inf, 4)]
    result = least_squares(residuals, START, method=method, constraints=conflict)
    assert result.status == Status.INFEASIBLE
    assert {item["constraint"] for item in result.conflict} == {0, 1}
    assert "INFEASIBLE" in sqpmethods.report(result)


@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize("count", [40, pytest.param(1500, marks=pytest.mark.slow)])
def test_sparse_residuals_are_differenced_by_colours(is_given, count):
    targets = np.random.default_rng(3).normal(size=(2, count)) + np.array([[3], [0]])

    def normals(x):
        return sp.hstack([sp.diags_array(2 * x[:count]), sp.diags_array(2 * x[count:])])

    result = least_squares(
        lambda x: x - targets.ravel(),
        np.ones(2 * count),
        jac_sparsity=sp.eye_array(2 * count) if is_given else None,
        constraints=NonlinearConstraint(lambda x: x[:count] ** 2 + x[count:] ** 2, 1, 1, normals),
    )
    assert result.success
    assert_allclose(result.x, (targets / np.hypot(*targets)).ravel(), atol=1e-5)
    assert sp.issparse(result.jac) == is_given
    assert result.nfev <= 250
    assert "Sparsity of fun" in sqpmethods.report(result)


@pytest.mark.parametrize("n", [30, pytest.param(300, marks=pytest.mark.slow)])
def test_colours_are_used_on_constraints_that_must_stay_feasible(n):
    """An increasing fit to decreasing data is their mean, where every constraint is active."""
    data, fun = np.linspace(3, 1, n), Spy(lambda x: np.exp(x) - data)
    increasing = LinearConstraint(sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), 0, keep_feasible=True)
    result = least_squares(fun, np.linspace(0, 1, n), jac_sparsity=sp.eye_array(n), constraints=increasing)
    assert result.success
    assert_allclose(result.x, np.log(2), rtol=1e-5)
    assert min(np.diff(x).min() for x in fun.points) >= 0
    assert result.nfev <= 25 * result.njev


@pytest.mark.slow
def test_many_residuals_need_the_memory_of_a_few_jacobians(monkeypatch):
    monkeypatch.setattr("sqpmethods._core.user.functions.CACHE_BYTES", 2**23)
    t = np.linspace(0, 1, 500_000)
    basis = np.polynomial.chebyshev.chebvander(2 * t - 1, 9)
    data = basis @ np.arange(10.0) + np.sin(1e4 * t)
    tracemalloc.start()
    result = least_squares(lambda p: basis @ p - data, np.ones(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result.x, np.arange(10.0), atol=0.01)
    assert peak < 5 * basis.nbytes


@pytest.mark.slow
def test_one_dense_residual_does_not_fill_the_hessian():
    """x = targets - λ for the λ at which the last residual balances the others."""
    n = 5000
    targets, J = np.linspace(0, 1, n), sp.vstack([sp.eye_array(n), np.ones((1, n))], format="csr")
    tracemalloc.start()
    result = least_squares(lambda x: np.append(x - targets, x.sum()), np.zeros(n), lambda x: J)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result.x, targets - targets.sum() / (n + 1), atol=1e-7)
    assert peak < 8 * n * n / 4


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fun": None}, TypeError, "fun must be callable"),
        ({"fun": lambda p: np.zeros((2, 2))}, ValueError, r"fun must return a vector.*\(2, 2\)"),
        ({"fun": lambda p: []}, ValueError, "at least one residual"),
        ({"fun": lambda p: residuals(p) + 1j}, ValueError, "real residuals"),
        ({"fun": lambda p: [1, np.nan]}, ValueError, "entry 1 of fun"),
        ({"fun": lambda p: residuals(p)[: 30 if p[0] == 1 else 29]}, ValueError, "fun returned 29 values, but 30"),
        ({"x0": [1j, 1, 1]}, ValueError, "x0 must be real"),
        ({"x0": [np.nan, 1, 1]}, ValueError, "x0 must be finite"),
        ({"x0": np.ones((3, 1))}, ValueError, "x0 must have one dimension"),
        ({"jac": "4-point"}, ValueError, "jac must be"),
        ({"jac": lambda p: np.ones((3, 30))}, ValueError, r"jac returned shape \(3, 30\), expected \(30, 3\)"),
        ({"bounds": [(0, 9)] * 3}, ValueError, r"the pair \(lower, upper\)"),
        ({"bounds": ([0, 0], 9)}, ValueError, "bounds has a side of shape"),
        ({"bounds": (2, 9)}, ValueError, r"x0\[0\] is 1.0"),
        ({"method": "BFGS"}, ValueError, "method must be"),
        ({"loss": "l1"}, ValueError, "loss must be"),
        ({"loss": lambda z: z}, ValueError, "loss returned shape"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "f_scale"),
        ({"diff_step": [1e-6, 1e-6]}, ValueError, "diff_step"),
        ({"jac_sparsity": np.ones((3, 3))}, ValueError, "jac_sparsity has shape"),
        ({"x_scale": "auto"}, ValueError, "x_scale must"),
        ({"x_scale": [1, 0, 1]}, ValueError, "x_scale must"),
        ({"x_scale": [1, 1]}, ValueError, "x_scale has shape"),
        ({"ftol": "tight"}, TypeError, "ftol must be"),
        ({"max_nfev": 0}, ValueError, "max_nfev"),
        ({"args": 3}, TypeError, "args must be"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        least_squares(**{"fun": residuals, "x0": START, **changes})


@pytest.mark.parametrize("size", [1e-20, 1e-44])
def test_tiny_data_are_not_taken_for_a_solution_at_zero(size):
    t = np.linspace(0, 2, 30)
    fit = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - size * np.exp(-3 * t), [1.0, 1.0])
    assert fit.success
    assert_allclose(fit.x, [size, 3], rtol=1e-4)
