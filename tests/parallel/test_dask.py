"""Differences and starts on a real cluster of two worker processes, one of which may die."""

import os
import threading

import numpy as np
import pytest

from sqpmethods import multistart, squid
from tests.checks import assert_same_run, assert_solved
from tests.problems import DISC

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def remote(function, folder, dies):
    """`function`, which signs in `folder` when a worker calls it. If `dies`, one worker exits in its third call."""
    home = os.getpid()

    def call(x):
        if os.getpid() != home:
            signature = folder / f"{os.getpid()}.calls"
            with signature.open("a") as file:
                file.write(".")
            if dies and signature.stat().st_size == 3:
                try:
                    (folder / "died").touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
        return function(x)

    return call


@pytest.mark.parametrize("dies", [False, True], ids=["healthy", "a worker dies"])
def test_differences(client, tmp_path, dies):
    result = DISC.but(f=remote(DISC.f, tmp_path, dies)).solve(squid, 0, workers=client.get_executor())
    assert_solved(result, DISC.solution)
    assert_same_run(result, DISC.solve(squid, 0))
    assert list(tmp_path.glob("*.calls"))
    assert (tmp_path / "died").exists() == dies


@pytest.mark.parametrize("dies", [False, True], ids=["healthy", "a worker dies"])
def test_multistart(client, tmp_path, dies):
    def cost(x):
        return np.cos(3 * x[0]) + 0.1 * x[0]

    result = multistart(remote(cost, tmp_path, dies), [(0, 6)], starts=8, rng=0, workers=client.get_executor())
    serial = multistart(cost, [(0, 6)], starts=8, rng=0)
    assert_solved(result, [(np.pi - np.arcsin(0.1 / 3)) / 3])
    assert [each.x.tolist() for each in result.minima] == [each.x.tolist() for each in serial.minima]
    assert result.failures == []
    assert list(tmp_path.glob("*.calls"))
    assert (tmp_path / "died").exists() == dies


def test_the_client_itself_is_refused_with_advice(client):
    with pytest.raises(TypeError, match="get_executor"):
        DISC.solve(squid, 0, workers=client)


def test_a_closure_that_holds_a_lock_is_evaluated_here(client):
    lock = threading.Lock()

    def cost(x):
        with lock:
            return DISC.f(x)

    with pytest.warns(RuntimeWarning, match="could not be sent"):
        assert_solved(DISC.but(f=cost).solve(squid, 0, workers=client.get_executor()), DISC.solution)
    with pytest.warns(RuntimeWarning, match="could not be sent"):
        assert_solved(multistart(cost, [(0, 6)] * 2, starts=2, workers=client.get_executor()), [3, 4])


def test_an_exception_of_a_local_class_arrives_as_itself(client):
    class Diverged(Exception):
        def __init__(self, step, residual):
            super().__init__(f"step {step} left {residual}")

    def cost(x, home=os.getpid()):  # noqa: B008
        if os.getpid() != home:
            raise Diverged(3, 0.5)
        return DISC.f(x)

    with pytest.raises(Diverged, match="step 3 left"):
        DISC.but(f=cost).solve(squid, 0, workers=client.get_executor())
