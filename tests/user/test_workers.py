"""`workers` spreads the finite differences, and changes nothing else."""

import ctypes
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize

from sqpmethods import squid
from tests.checks import assert_same_run, assert_solved
from tests.problems import HS71, VALLEY, ineq, rosenbrock
from tests.spies import Spy, assert_within_bounds, watch


def signed_cost(x, folder):
    (folder / str(os.getpid())).touch()
    return np.sum((x - 2) ** 2)


@pytest.mark.parametrize("form", ["int", "map", "executor"])
@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_the_run_is_the_serial_one(method, form, scheme):
    with ThreadPoolExecutor(2) as pool:
        workers = {"int": 2, "map": pool.map, "executor": pool}[form]
        result, spies = watch(HS71, method, 0, workers=workers, diff_scheme=scheme)
        assert pool.submit(int).result() == 0  # the caller's pool is left open
    serial = HS71.solve(method, 0, diff_scheme=scheme)
    assert_same_run(result, serial)
    assert result.nfev == len(spies["fun"].points) == serial.nfev
    assert_within_bounds(spies, HS71.bounds)
    assert spies["fun"].repeats == 0


def test_a_whole_gradient_is_in_flight_at_once():
    """Each point of the first difference waits for the other three."""
    barrier, arrivals = threading.Barrier(4, timeout=60), []

    def cost(x):
        if threading.current_thread() is not threading.main_thread() and len(arrivals) < 4:
            arrivals.append(barrier.wait())
        return rosenbrock(x)

    minimize(cost, VALLEY.x0, method=squid, options={"workers": 4, "maxiter": 0})
    assert sorted(arrivals) == [0, 1, 2, 3]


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


def test_a_process_pool_with_a_constraint_that_cannot_be_pickled(tmp_path):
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

    with pytest.raises(KeyError) as caught:
        minimize(cost, VALLEY.x0, method=method, options={"workers": 2})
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
def test_args_that_cannot_be_pickled(form, make):
    with multiprocessing.Pool(1) if form == "pool's map" else ProcessPoolExecutor(1) as pool:
        workers = {"int": 2, "executor": pool, "pool's map": pool.map}[form]
        result = minimize(cost_with_a_handle, np.zeros(3), (make(),), method=squid, options={"workers": workers})
    assert_solved(result, [2, 2, 2])
