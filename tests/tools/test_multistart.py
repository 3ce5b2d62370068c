"""`multistart` finds the distinct local solutions, and survives the starts that fail."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

from sqpmethods import Status, multistart
from tests.checks import assert_same_run, assert_solved, assert_status
from tests.problems import ineq
from tests.spies import Spy, assert_within_bounds

pytestmark = pytest.mark.filterwarnings("error:workers is ignored")
BOX = [(-2, 2)] * 2
QUADRANTS = np.array([[-1.1, -1.1], [1.1, -1.1], [-1.1, 1.1], [1.1, 1.1]])


def wells(x):
    """Four minima, one in each quadrant, from the lowest to the highest in the order of `QUADRANTS`."""
    return np.sum((x**2 - 1) ** 2) + x @ [0.1, 0.3]


def roots(tilt):
    return np.sort(np.roots([4, 0, -4, tilt]))[[0, 2]]


MINIMA = np.array([[across, up] for up in roots(0.3) for across in roots(0.1)])


def places(result):
    return np.array([minimum.x for minimum in result.minima])


def test_every_minimum_is_found_once_and_the_best_comes_first(method):
    cost = Spy(wells)
    result = multistart(cost, BOX, starts=16, rng=0, method=method)
    assert_solved(result, MINIMA[0], 1e-4)
    assert_allclose(places(result), MINIMA, atol=1e-4)
    assert result.failures == []
    assert_within_bounds({"fun": cost}, BOX)


def test_given_points_need_no_bounds():
    assert_allclose(places(multistart(wells, None, starts=QUADRANTS[[3, 1, 3]])), MINIMA[[1, 3]], atol=1e-4)


def test_the_sample_is_seeded_and_evenly_spread():
    def sample(rng):
        failures = multistart(wells, Bounds([0, 10], [8, 18]), starts=8, rng=rng, options={"maxiter": 0}).failures
        return np.array([failure["x0"] for failure in failures])

    assert sample(1).tolist() == sample(1).tolist() == sample(np.random.default_rng(1)).tolist() != sample(2).tolist()
    assert np.sort(np.floor(sample(1) - [0, 10]), axis=0).T.tolist() == [list(range(8))] * 2


def test_args_and_constraints_reach_every_start():
    constraints = (item for item in [ineq(lambda x: x[1] - 0.5)])
    result = multistart(lambda x, a: a * wells(x), BOX, starts=QUADRANTS, args=(2,), constraints=constraints)
    assert_solved(result, MINIMA[2], 1e-4)
    assert_allclose(result.fun, 2 * wells(MINIMA[2]))
    assert places(result)[:, 1].min() >= 0.5 - 1e-8


def test_minima_are_told_apart_in_any_units():
    units = np.array([1e-7, 1e7])
    result = multistart(lambda z: wells(z / units), BOX * units[:, None], starts=16, rng=0)
    assert_allclose(places(result) / units, MINIMA, atol=1e-4)


@pytest.mark.parametrize(("centre", "width"), [(0, 1e4), (0, 1e9), (1e4, np.inf), (1e6, np.inf)])
def test_minima_are_told_apart_within_wide_bounds_and_far_from_zero(centre, width):
    starts = centre + np.vstack([QUADRANTS, 1.1 * QUADRANTS, [3000, 3000]])
    result = multistart(lambda x: wells(x - centre), [(centre - width, centre + width)] * 2, starts=starts)
    assert_allclose(places(result) - centre, MINIMA, atol=1e-3)


def test_equally_low_minima_are_told_apart_and_a_flat_one_is_listed_once():
    result = multistart(lambda x: (x[0] ** 2 - 1) ** 2, [(-1e6, 1e6)], starts=[[-1.2], [1.2], [1.3], [5000]])
    assert_allclose(np.sort(places(result).ravel()), [-1, 1], atol=1e-4)
    # Within 3e-3 of its minimum, a fourth power changes by 1e-10.
    flat = multistart(lambda x: np.sum((x - 1) ** 4) + 1, [(-100, 100)] * 2, starts=8, rng=0, separation=3e-3)
    assert len(flat.minima) == 1


def test_an_unbounded_start_is_the_best():
    result = multistart(lambda x: x[0] ** 3 - 3 * x[0], None, starts=[[2.0], [-2.0]])
    assert_status(result, Status.UNBOUNDED)
    assert_allclose(places(result), [[1]], atol=1e-4)
    (failure,) = result.failures
    assert failure["fun"] == result.fun == failure["x"][0] ** 3 - 3 * failure["x"][0] < -1e20


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("solved", "unfinished"), [(3, 0), (0, 3)])
def test_a_failed_start_is_the_best_only_if_it_is_lower(solved, unfinished, factor):
    starts = [MINIMA[solved], 1.2 * MINIMA[unfinished]]
    result = multistart(lambda x: factor * wells(x), BOX, starts=starts, options={"maxiter": 2})
    assert_allclose(places(result), MINIMA[[solved]], atol=1e-4)
    assert result.success == (solved < unfinished)
    assert result.fun == min(result.minima[0].fun, result.failures[0]["fun"])


def test_a_lower_start_that_is_infeasible_is_not_the_best():
    result = multistart(wells, BOX, starts=QUADRANTS, constraints=ineq(lambda x: -wells(-x) - 0.3))
    assert_solved(result, [1, 1], 0.2)
    assert min(failure["fun"] for failure in result.failures) < result.fun


@pytest.mark.parametrize("form", ["int", "map", "executor"])
def test_workers_give_the_serial_result(form):
    with ThreadPoolExecutor(2) as pool:
        result = multistart(wells, BOX, starts=6, rng=0, workers={"int": 2, "map": pool.map, "executor": pool}[form])
    serial = multistart(wells, BOX, starts=6, rng=0)
    assert_same_run(result, serial)
    assert places(result).tolist() == places(serial).tolist()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_start_that_raises_or_fails_is_reported_and_loses_no_other(workers):
    def cost(x):
        if x.tolist() == QUADRANTS[0].tolist():
            raise OSError("no mesh")
        return np.nan if x.tolist() == QUADRANTS[2].tolist() else wells(x)

    with pytest.warns(RuntimeWarning, match="no mesh"):
        result = multistart(cost, BOX, starts=QUADRANTS, workers=workers)
    assert_allclose(places(result), MINIMA[[1, 3]], atol=1e-4)
    assert [(each["start"], each["status"]) for each in result.failures] == [(0, None), (2, Status.EVALUATION_ERROR)]
    assert "no mesh" in result.failures[0]["message"]


@pytest.mark.parametrize("form", ["map", "executor"])
def test_a_process_pool_takes_a_lambda(form):
    with ProcessPoolExecutor(1) as pool:
        result = multistart(lambda x: wells(x), BOX, starts=QUADRANTS, workers=pool.map if form == "map" else pool)
    assert_allclose(places(result), MINIMA, atol=1e-4)


def test_each_process_has_its_own_copy_of_a_model_that_keeps_state():
    model = {}

    def cost(x):
        model["x"] = x
        time.sleep(1e-4)
        return wells(model["x"])

    result = multistart(cost, BOX, starts=QUADRANTS, constraints=ineq(lambda _: model["x"][1] - 0.5), workers=2)
    assert_solved(result, MINIMA[2], 1e-4)


@pytest.mark.parametrize("culprit", ["fun", "constraints"])
def test_solutions_that_do_not_hold_in_this_process_are_found_out_and_solved_again(culprit):
    def shift(name):
        return 1.0 if name == culprit and threading.current_thread() is not threading.main_thread() else 0.0

    cost, above = Spy(lambda x: wells(x + shift("fun"))), ineq(lambda x: x[1] - 0.5 + 3 * shift("constraints"))
    with ThreadPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match=f"because {culprit}"):
        result = multistart(cost, BOX, starts=QUADRANTS, constraints=above, workers=pool)
    assert_solved(result, MINIMA[2], 1e-4)
    assert result.total_nfev == len(cost.points)


class Interrupting:
    """As `sys.stdout`, it stands for Ctrl-C just as the first start is reported."""

    def write(self, text):
        raise KeyboardInterrupt


def test_an_interrupt_ends_our_processes_in_the_middle_of_a_call(tmp_path, monkeypatch):
    def cost(x):
        if x[0] > 0:
            time.sleep(30)
            (tmp_path / "waited").touch()
        return wells(x)

    before = set(multiprocessing.active_children())
    monkeypatch.setattr("sys.stdout", Interrupting())
    with pytest.raises(KeyboardInterrupt):
        multistart(cost, [(-2, 2)] * 2, starts=[MINIMA[1], MINIMA[0]], workers=2, disp=True, options={"maxiter": 0})
    assert not (tmp_path / "waited").exists()
    assert set(multiprocessing.active_children()) <= before


def test_an_interrupt_ends_the_solves_in_the_users_threads_at_their_next_call(monkeypatch):
    interrupted, late_calls = threading.Event(), []

    def cost(x):
        if x[0] > 0:
            assert interrupted.wait(60)
            late_calls.append(x)
        return wells(x)

    monkeypatch.setattr("sys.stdout", Interrupting())
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            multistart(cost, BOX, starts=[MINIMA[1], MINIMA[0]], workers=pool, disp=True, options={"maxiter": 0})
        interrupted.set()
    assert len(late_calls) <= 1


class NoMesh(Exception):
    def __init__(self, cells, quality):
        super().__init__(f"{cells} cells of quality {quality}")


def meshless(x):
    raise NoMesh(7, 0.1)


def test_an_exception_that_pickle_cannot_rebuild_arrives_as_itself():
    with ProcessPoolExecutor(1) as pool, pytest.raises(NoMesh, match="7 cells"):
        multistart(meshless, BOX, starts=2, workers=pool)


def test_the_calls_of_all_starts_are_reported_beside_the_best_ones():
    def cost(x):
        if len(spy.points) == 3:
            raise OSError
        return wells(x)

    spy = Spy(cost)
    with pytest.warns(RuntimeWarning, match="1 of 4 starts raised"):
        result = multistart(spy, BOX, starts=QUADRANTS)
    assert result.total_nfev == len(spy.points)
    assert result.nfev == result.minima[0].nfev < result.total_nfev / 2

    jac, hess = Spy(lambda x: 4 * x * (x**2 - 1) + [0.1, 0.3]), Spy(lambda x: np.diag(12 * x**2 - 4))
    result = multistart(wells, BOX, starts=QUADRANTS, jac=jac, hess=hess)
    assert (result.total_njev, result.total_nhev) == (len(jac.points), len(hess.points))


def fatal_wells(x):
    if x.tolist() == QUADRANTS[0].tolist():
        os._exit(1)
    return wells(x)


def test_a_start_that_kills_its_process_costs_no_other():
    with pytest.warns(RuntimeWarning, match="1 of 4 starts raised"):
        result = multistart(fatal_wells, BOX, starts=QUADRANTS, workers=2)
    assert [failure["start"] for failure in result.failures] == [0]
    assert len(result.minima) == 3


def test_a_start_that_the_executor_loses_costs_no_other():
    class Lossy(ThreadPoolExecutor):
        def submit(self, task, x0):
            if not np.array_equal(x0, QUADRANTS[1]):
                return super().submit(task, x0)
            future = Future()
            future.set_exception(ConnectionError("worker lost"))
            return future

    with Lossy(1) as pool, pytest.warns(RuntimeWarning, match="worker lost"):
        result = multistart(wells, BOX, starts=QUADRANTS, workers=pool)
    assert_allclose(places(result), MINIMA[[0, 2, 3]], atol=1e-4)


def test_if_every_start_raises_so_does_the_call():
    with pytest.raises(ZeroDivisionError):
        multistart(lambda x: 1 / 0, BOX, starts=3)


def test_if_no_start_succeeds_the_least_violation_is_returned():
    result = multistart(wells, BOX, starts=QUADRANTS[::-1], constraints=ineq(lambda x: -1 - wells(x)))
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, MINIMA[0], atol=1e-3)
    assert (result.minima, len(result.failures)) == ([], 4)


def test_progress_is_shown_only_on_request(capsys):
    multistart(wells, BOX, starts=3, rng=0)
    assert capsys.readouterr().out == ""
    multistart(wells, BOX, starts=3, rng=0, disp=True)
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["[1/3]", "[2/3]", "[3/3]"]


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"bounds": [(0, None)] * 2}, "bounds"),
        ({"bounds": None}, "bounds"),
        ({"starts": 0}, "starts"),
        ({"separation": -1}, "separation"),
        ({"starts": [0.5, 0.5]}, "starts"),
        ({"method": "SLSQP"}, "method"),
    ],
)
def test_a_bad_argument_is_named(changes, name):
    with pytest.raises(ValueError, match=name):
        multistart(wells, **{"bounds": BOX, **changes})
