"""`instead_of_slsqp` reaches every way into SLSQP, and leaves scipy as it found it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, fmin_slsqp, minimize, rosen, shgo

from sqpmethods import Status, instead_of_slsqp, report, steering
from tests.spies import Spy

pytestmark = pytest.mark.filterwarnings("error:instead_of_slsqp")
IN_DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
NEAREST = [0.6, 0.8]  # in the disc, to (3, 4)
TAKES_RESULTS = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 17)


def distance(x, target=(3, 4)):
    return np.sum((x - target) ** 2)


def solve(**keywords):
    return minimize(distance, [0.1, 0.0], **{"method": "SLSQP", "constraints": IN_DISC, **keywords})


def solver_of(result):
    return result["state"]["method"] if "state" in result else "SLSQP"


def test_a_method_is_given_by_name_or_as_itself(method):
    for given in (method, method.__name__.upper()):
        with instead_of_slsqp(given):
            result = solve()
        assert solver_of(result) == method.__name__
        assert_allclose(result.x, NEAREST, atol=1e-5)
    assert solver_of(solve()) == "SLSQP"


def test_the_default_for_constraints_is_redirected_and_other_solvers_are_not():
    with instead_of_slsqp():
        assert solver_of(solve(method=None)) == "squid"
        assert "state" not in solve(method="COBYLA")


def test_constraint_objects_and_a_fixed_variable():
    constraints = [NonlinearConstraint(lambda x: x @ x, -np.inf, 5), LinearConstraint([[1, 0, 0]], -np.inf, 5)]
    bounds = [(None, None), (2, 2), (0, None)]
    with instead_of_slsqp():
        result = minimize(distance, [0, 2, 0], ((3, 0, 4),), "SLSQP", bounds=bounds, constraints=constraints)
    assert solver_of(result) == "squid"
    assert_allclose(result.x, [0.6, 2, 0.8], atol=1e-5)
    assert_allclose(result.multipliers, [4, 0], atol=1e-4)


def test_a_gradient_in_each_form():
    with instead_of_slsqp():
        paired = minimize(lambda x: (distance(x), 2 * (x - [3, 4])), [0, 0], jac=True, constraints=IN_DISC)
        cost = Spy(distance)
        stepped = minimize(cost, [0, 0], jac="cs", constraints=IN_DISC)
    assert_allclose([paired.x, stepped.x], [NEAREST] * 2, atol=1e-5)
    assert any(np.iscomplexobj(x) for x in cost.points)


@pytest.mark.parametrize("bounds", [(), [(-1, 1), (-1, 1)], np.array([[-1, np.inf], [-np.inf, 1]])])
def test_fmin_slsqp(bounds):
    seen = []
    with instead_of_slsqp():
        x, f, nit, status, message = fmin_slsqp(
            distance, [[0.1, 0.0]], ieqcons=[lambda x, _: 1 - x @ x], bounds=bounds, args=[(3, 4)], iprint=0,
            full_output=True, callback=seen.append,
        )  # fmt: skip
    assert_allclose([*x, f, status], [*NEAREST, 16, 0], atol=1e-5)
    assert "KKT" in message
    assert np.shape(seen) == (nit, 2)


def test_the_block_keeps_the_result_that_the_caller_hides_and_it_resumes():
    with instead_of_slsqp() as block:
        assert (block.result, block.count) == (None, 0)
        solve()
        solve(method="COBYLA")
        x = fmin_slsqp(rosen, [-1.2, 1], iter=15, iprint=0)
    assert (block.count, block.result.status, block.result.x.tolist()) == (2, Status.ITERATION_LIMIT, x.tolist())
    assert report(block.result).startswith("ITERATION_LIMIT")
    with instead_of_slsqp(warm_start=block.result, history=True) as second:
        assert_allclose(fmin_slsqp(rosen, [-1.2, 1], iprint=0), 1, atol=1e-2)
    assert second.result.history[0]["fun"] < rosen([-1.2, 1]) / 10


def test_the_blocks_result_reports_and_resumes_when_scipy_has_taken_out_a_fixed_variable():
    keywords = {"args": ((3, 0, 4),), "method": "SLSQP", "bounds": [(None, 1), (2, 2), (0, 3)]}
    with instead_of_slsqp() as block:
        minimize(distance, [0, 2, 0], **keywords)
    assert report(block.result).startswith("SUCCESS")
    with instead_of_slsqp(warm_start=block.result):
        assert_allclose(minimize(distance, [0, 2, 0], **keywords).x, [1, 2, 3], atol=1e-6)


def test_a_solve_counts_in_the_block_that_took_it_even_if_it_raises():
    with instead_of_slsqp() as outer:
        with instead_of_slsqp() as inner, pytest.raises(ZeroDivisionError):
            minimize(lambda x: 1 / 0, [0.0], method="SLSQP")
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(lambda _: solve(), range(4)))
    assert (inner.count, inner.result, outer.count) == (1, None, 4)
    assert any(result.state is outer.result.state for result in results)


def test_shgo():
    with instead_of_slsqp():
        result = shgo(distance, [(-2, 2)] * 2, constraints=IN_DISC)
    assert_allclose(result.x, NEAREST, atol=1e-5)


def test_a_callback_gets_x_and_can_stop_the_run():
    seen = []

    def watch(x):
        seen.append(x)
        if len(seen) == 2:
            raise StopIteration

    with instead_of_slsqp():
        result = minimize(rosen, [-1.2, 1], method="SLSQP", callback=watch)
    assert (result.status, result.nit, np.shape(seen)) == (Status.CALLBACK_STOP, 2, (2, 2))


@pytest.mark.skipif(not TAKES_RESULTS, reason="SLSQP's callback gets a result from scipy 1.17 on")
def test_a_callback_gets_the_result_that_it_asks_for():
    seen = []
    with instead_of_slsqp():
        result = solve(callback=lambda intermediate_result: seen.append(intermediate_result))
    assert len(seen) == result.nit
    assert all(each.fun == distance(each.x) for each in seen)


def test_the_callers_options_hold_unless_the_block_overrides_them():
    def valley(**options):
        with instead_of_slsqp(**options):
            return minimize(rosen, [-1.2, 1], method="SLSQP", options={"maxiter": 3})

    assert (valley(history=True).nit, len(valley(history=True).history)) == (3, 4)
    assert valley(maxiter=500).success


def test_the_blocks_tol_overrides_the_callers_ftol():
    with instead_of_slsqp(tol=1e-12):
        result = minimize(lambda x: np.sum((x - 1) ** 4), [3, -2], method="SLSQP", options={"ftol": 1e-2})
    assert result.fun < 1e-10


@pytest.mark.parametrize("options", [{"eps": 0}, {"eps": [0, 1e-8]}, {"finite_diff_rel_step": 0}, {"ftol": -1}])
def test_values_that_mean_something_to_slsqp_alone_are_accepted_in_silence(options):
    with warnings.catch_warnings(), instead_of_slsqp():
        warnings.simplefilter("error")
        assert_allclose(solve(options=options).x, NEAREST, atol=1e-5)


@pytest.mark.parametrize("options", [{"workers": 0}, {"verbose": "all"}, {"beta": 7}, {"hess": 1}, {"ftol": np.nan}])
def test_a_callers_option_that_would_be_refused_is_ignored_with_a_warning(options):
    with instead_of_slsqp(), pytest.warns(OptimizeWarning, match=f"ignored: {next(iter(options))}"):
        assert_allclose(solve(options=options).x, NEAREST, atol=1e-5)


def test_the_blocks_own_bad_option_is_an_error():
    with pytest.raises(ValueError, match="eps"), instead_of_slsqp(eps=0):
        solve()


def test_blocks_nest_and_an_exception_restores():
    with instead_of_slsqp(steering, history=True):
        with pytest.raises(KeyError), instead_of_slsqp("fisqp"):
            inner = solve()
            raise KeyError
        assert (solver_of(inner), inner.history) == ("fisqp", [])
        assert solver_of(solve()) == "steering"
    assert solver_of(solve()) == "SLSQP"


def test_it_reaches_a_thread_that_was_already_running():
    with ThreadPoolExecutor(1) as pool:
        assert solver_of(pool.submit(solve).result()) == "SLSQP"
        with instead_of_slsqp():
            assert solver_of(pool.submit(solve).result()) == "squid"


def test_blocks_of_two_threads_may_close_in_the_order_that_they_opened():
    opened, first_closed = threading.Event(), threading.Event()

    def second():
        with instead_of_slsqp("fisqp"):
            opened.set()
            assert first_closed.wait(60)
            return solve()

    with ThreadPoolExecutor(1) as pool:
        with instead_of_slsqp():
            solve()
            future = pool.submit(second)
            assert opened.wait(60)
        first_closed.set()
        assert solver_of(future.result()) == "fisqp"
    assert solver_of(solve()) == "SLSQP"


def test_a_block_that_redirected_nothing_warns_unless_it_raised():
    with pytest.warns(RuntimeWarning, match="redirected nothing") as caught, instead_of_slsqp():
        solve(method="COBYLA")
    assert caught[0].filename == __file__
    with pytest.raises(KeyError), instead_of_slsqp():
        raise KeyError


@pytest.mark.parametrize(
    ("keywords", "error", "name"),
    [
        ({"method": "SLSQP"}, ValueError, "method"),
        ({"method": rosen}, ValueError, "method"),
        ({"jac": 1}, TypeError, "jac"),
    ],
)
def test_a_bad_argument_is_named(keywords, error, name):
    with pytest.raises(error, match=name), instead_of_slsqp(**keywords):
        pass
    assert solver_of(solve()) == "SLSQP"


def test_a_scipy_without_the_entry_is_refused_and_left_alone(monkeypatch):
    monkeypatch.delattr("scipy.optimize._slsqp_py._minimize_slsqp")
    with pytest.raises(RuntimeError, match=f"scipy {scipy.__version__}"), instead_of_slsqp():
        pass
    assert solver_of(solve()) == "SLSQP"
