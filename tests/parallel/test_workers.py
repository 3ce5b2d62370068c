"""`workers` spreads the finite differences, and changes nothing else."""

import ctypes
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from scipy.optimize import minimize

from sqpmethods import multistart, squid
from sqpmethods._parallel.pools import Pool
from tests.checks import assert_same_run, assert_solved
from tests.problems import HS71, VALLEY, ineq, rosenbrock
from tests.processes import run_python
from tests.spies import Spy, assert_within_bounds, watch

pytestmark = pytest.mark.filterwarnings("error:workers is ignored")


def signed_cost(x, folder):
    (folder / str(os.getpid())).touch()
    return np.sum((x - 2) ** 2)


@pytest.mark.parametrize("form", ["serial map", "threads' map", "executor"])
@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_the_run_is_the_serial_one(method, form, scheme):
    """Workers that run concurrently repeat one known point, by which they are checked."""
    with ThreadPoolExecutor(2) as pool:
        workers = {"serial map": map, "threads' map": pool.map, "executor": pool}[form]
        result, spies = watch(HS71, method, 0, workers=workers, diff_scheme=scheme)
        assert pool.submit(int).result() == 0  # the caller's pool is left open
    serial, checks = HS71.solve(method, 0, diff_scheme=scheme), 0 if workers is map else 1
    assert_same_run(result, serial)
    assert result.nfev == serial.nfev == len(spies["fun"].points) - checks
    assert_within_bounds(spies, HS71.bounds)
    assert spies["fun"].repeats == checks


def test_a_whole_gradient_is_in_flight_at_once():
    """Each of the first four calls in a worker waits for the other three."""
    barrier, tickets, arrivals = threading.Barrier(4, timeout=60), count(), []

    def cost(x):
        if threading.current_thread() is not threading.main_thread() and next(tickets) < 4:
            arrivals.append(barrier.wait())
        return rosenbrock(x)

    with ThreadPoolExecutor(4) as pool:
        minimize(cost, VALLEY.x0, method=squid, options={"workers": pool, "maxiter": 0})
    assert sorted(arrivals) == [0, 1, 2, 3]


class Plant:
    """Loads x, waits for a simulator, and reads the answer. The least cost with `load` <= 1 is at (0.6, 0.8)."""

    def cost(self, x):
        self.x = x.copy()
        time.sleep(1e-3)
        self.load = self.x @ self.x
        return np.sum((self.x - [3, 4]) ** 2)

    def solve(self, workers):
        room = ineq(lambda x: 1 - self.load)
        return minimize(self.cost, [0.1, 0.0], method=squid, constraints=room, options={"workers": workers})


class CrowdedPlant(Plant):
    """In two threads, the first two calls have both loaded their x before either reads its answer."""

    def __init__(self):
        self.barrier, self.tickets = threading.Barrier(2, timeout=60), count()

    def cost(self, x):
        self.x = x.copy()
        if threading.current_thread() is not threading.main_thread() and (ticket := next(self.tickets)) < 2:
            self.barrier.wait()
            if ticket == 1:
                self.x = x.copy()
            self.barrier.wait()
        self.load = self.x @ self.x
        return np.sum((self.x - [3, 4]) ** 2)


@pytest.mark.parametrize("form", ["int", "executor", "pool's map"])
def test_each_process_has_one_copy_of_a_model_that_keeps_state_for_all_its_functions(form):
    with multiprocessing.Pool(2) if form == "pool's map" else ProcessPoolExecutor(2) as pool:
        result = Plant().solve({"int": 2, "executor": pool, "pool's map": pool.map}[form])
    assert_solved(result, [0.6, 0.8])
    assert_same_run(result, Plant().solve(None))


def test_threads_that_share_a_models_state_are_found_out():
    with ThreadPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="fun returned another value in a worker"):
        result = CrowdedPlant().solve(pool)
    assert_same_run(result, Plant().solve(None))


def test_a_worker_that_sees_other_data_is_found_out():
    home = os.getpid()

    def cost(x):
        return np.sum((x - (2 if os.getpid() == home else 5)) ** 2)

    with pytest.warns(RuntimeWarning, match="another value in a worker"):
        assert_solved(minimize(cost, np.zeros(3), method=squid, options={"workers": 2}), [2, 2, 2])


def test_a_random_function_keeps_its_workers():
    rng, threads = np.random.default_rng(0), []

    def cost(x):
        threads.append(threading.current_thread())
        return np.sum((x - 2) ** 2) + 1e-9 * rng.standard_normal()

    with ThreadPoolExecutor(1) as pool:
        minimize(cost, np.zeros(6), method=squid, options={"workers": pool, "maxiter": 2})
    assert sum(thread is not threading.main_thread() for thread in threads) > 2 * 6


def solve_with_two_workers():
    with pytest.warns(RuntimeWarning, match="itself a pool's worker"):
        return minimize(rosenbrock, [0.9, 0.9], method=squid, options={"workers": 2})


def test_a_worker_that_may_have_no_children_solves_alone():
    with multiprocessing.Pool(1) as pool:
        assert_solved(pool.apply(solve_with_two_workers), [1, 1], 1e-3)


NOTEBOOK = """
import multiprocessing, os, warnings, sqpmethods
warnings.simplefilter("error", RuntimeWarning)
multiprocessing.set_start_method({start!r})
class Diverged(Exception): pass
home = os.getpid()
def cost(x):
    if os.getpid() != home and x[0] > 0.5:
        raise Diverged
    return ((x - 1) ** 2).sum()
try:
    sqpmethods.minimize(cost, [0, 0], options=dict(workers=2))
except Diverged:
    print("raised in a worker, and caught here")
"""


@pytest.mark.slow
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
def test_new_processes_get_the_functions_and_classes_of_an_interactive_session(start):
    assert b"caught here" in run_python(NOTEBOOK.format(start=start))


def test_the_objective_and_the_constraints_go_out_together():
    cost, room, batches = Spy(VALLEY.f), Spy(VALLEY.ineq), []

    def counting_map(task, items):
        before = np.array([len(cost.points), len(room.points)])
        values = [task(item) for item in items]
        batches.append((np.array([len(cost.points), len(room.points)]) - before).tolist())
        return values

    VALLEY.but(f=cost, ineq=room).solve(squid, 0, workers=counting_map, maxiter=3)
    assert [batch for batch in batches if any(batch)] == [[4, 4]] * 4


def test_an_int_starts_processes_and_ends_them(tmp_path):
    before = set(multiprocessing.active_children())
    result = minimize(signed_cost, np.zeros(3), args=(tmp_path,), method=squid, options={"workers": 2})
    assert_solved(result, [2, 2, 2])
    assert {path.name for path in tmp_path.iterdir()} - {str(os.getpid())}
    assert set(multiprocessing.active_children()) <= before


def test_a_process_pool_takes_a_lambda(tmp_path):
    arguments = {"args": (tmp_path,), "method": squid, "constraints": ineq(lambda x: 3 - x @ x)}
    with ProcessPoolExecutor(2) as pool:
        result = minimize(signed_cost, np.zeros(3), **arguments, options={"workers": pool})
    assert_same_run(result, minimize(signed_cost, np.zeros(3), **arguments))
    assert_solved(result, [1, 1, 1])


def test_an_exception_in_a_worker_passes_through(method):
    error = KeyError("from the model")

    def cost(x):
        if threading.current_thread() is not threading.main_thread():
            raise error
        return rosenbrock(x)

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyError) as caught:
        minimize(cost, VALLEY.x0, method=method, options={"workers": pool})
    assert caught.value is error


class Diverged(ArithmeticError):
    def __init__(self, step, residual):
        super().__init__(f"step {step} left {residual}")
        self.step, self.lock = step, threading.Lock()


class NoMesh(OSError):
    def __init__(self, name, tries=0):
        super().__init__(2, f"no mesh after {tries} tries", name)


def failing_away_from(x, home, kind, *parts):
    if os.getpid() != home:
        raise kind(*parts)
    return rosenbrock(x)


@pytest.mark.parametrize("made", [(Diverged, 3, 0.5), (NoMesh, "wing", 4), (KeyError, "k"), (StopIteration, 1)])
def test_an_exception_comes_back_from_a_process_as_itself(made):
    expected = made[0](*made[1:])
    with ProcessPoolExecutor(1) as pool:
        with pytest.raises(made[0]) as caught:
            minimize(failing_away_from, VALLEY.x0, (os.getpid(), *made), method=squid, options={"workers": pool})
        assert pool.submit(int).result() == 0
    assert (type(caught.value), str(caught.value), caught.value.args) == (made[0], str(expected), expected.args)
    assert getattr(caught.value, "step", None) == getattr(expected, "step", None)
    assert "failing_away_from" in str(caught.value.__cause__)


def cost_with_a_handle(x, handle):
    return np.sum((x - 2) ** 2)


@pytest.mark.parametrize("form", ["int", "executor", "pool's map"])
@pytest.mark.parametrize(
    "make", [lambda: ctypes.pointer(ctypes.c_double()), multiprocessing.Lock], ids=["pointer", "lock"]
)
def test_args_that_cannot_be_pickled_stay_here_with_a_warning(form, make):
    with multiprocessing.Pool(1) if form == "pool's map" else ProcessPoolExecutor(1) as pool:
        workers = {"int": 2, "executor": pool, "pool's map": pool.map}[form]
        with pytest.warns(RuntimeWarning, match="could not be sent"):
            result = minimize(cost_with_a_handle, np.zeros(3), (make(),), method=squid, options={"workers": workers})
    assert_solved(result, [2, 2, 2])


STALE_GLOBALS = """
import multiprocessing, os, sqpmethods
multiprocessing.set_start_method({start!r})
GOAL, home = 1.0, os.getpid()
def define():
    class Diverged(Exception):
        def goal(self):
            return GOAL
    class Model:
        def cost(self, x):
            if os.getpid() != home:
                raise Diverged(self)
            return (x[0] - GOAL) ** 2
    return Model, Diverged
Model, Diverged = define()
try:
    sqpmethods.minimize(Model().cost, [0], options=dict(workers=2))
except Diverged as error:
    GOAL = 5.0
    print(type(error.args[0]) is Model, error.goal(), sqpmethods.minimize(Model().cost, [0]).x.round(3))
"""


@pytest.mark.slow
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
def test_classes_that_come_back_in_an_exception_still_read_the_live_globals(start):
    assert run_python(STALE_GLOBALS.format(start=start)).split() == [b"True", b"5.0", b"[5.]"]


def test_a_task_that_is_unpickled_in_this_process_leaves_the_models_class_alone():
    """Dask's threads do that."""

    class Model:
        def cost(self, x):
            return (x[0] - goal) ** 2

    def through_pickle(task, items):
        return map(pickle.loads(pickle.dumps(task)), items)

    for goal in (1.0, 5.0):
        assert_solved(minimize(Model().cost, [0], method=squid, options={"workers": through_pickle}), [goal])


def test_a_lasting_worker_sees_new_data_and_may_return_a_class_of_the_users():
    class Cost(float):
        @classmethod
        def at(cls, x):
            return cls((x[0] - goal) ** 2)

    with ProcessPoolExecutor(1) as pool:
        for goal in (1.0, 5.0):
            assert_solved(minimize(Cost.at, [0], method=squid, options={"workers": pool}), [goal])
            assert pool.submit(int).result() == 0


@pytest.mark.parametrize("form", ["int", "threads", "map"])
def test_the_callers_errstate_holds_in_the_workers(form):
    def cost(x):
        return np.log(1e-9 - x[0])

    with ThreadPoolExecutor(2) as threads, np.errstate(invalid="raise"):
        workers = {"int": 2, "threads": threads, "map": map}[form]
        with pytest.raises(FloatingPointError):
            minimize(cost, [0], method=squid, options={"workers": workers, "maxiter": 0})
        with pytest.warns(RuntimeWarning, match="1 of 2 starts raised.*FloatingPointError"):
            multistart(lambda x: np.sqrt(x[0]), [(-2, 2)], starts=[[-1], [1]], workers=workers, options={"maxfev": 1})


@pytest.mark.parametrize(("platform", "cores", "expected"), [("linux", 1, 1), ("linux", 64, 64), ("win32", 64, 61)])
def test_there_is_a_worker_for_each_core_that_may_be_used(monkeypatch, platform, cores, expected):
    with monkeypatch.context() as patch:
        patch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
        patch.setattr(sys, "platform", platform)
        count = Pool(-1).process_count
    assert count == expected


@pytest.mark.slow
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
def test_a_piped_script_is_solved_with_any_start_method(start):
    script = f"""if __name__ == "__main__":
        import multiprocessing, sqpmethods
        multiprocessing.set_start_method({start!r})
        assert sqpmethods.minimize(lambda x: (x[0] - 1) ** 2, [0], options=dict(workers=2)).success"""
    done = subprocess.run([sys.executable, "-"], input=script, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_workers_inside_a_joblib_job_print_nothing():
    pytest.importorskip("joblib")
    script = """if True:
        import joblib, sqpmethods
        job = joblib.delayed(sqpmethods.minimize)(lambda x: (x[0] - 1) ** 2, [0], options=dict(workers=2))
        assert joblib.Parallel(2)([job])[0].success"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
