"""Every style of callback, beside the peers that call it so."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeResult

from .side_by_side import BOTH, SLSQP, TRUST_CONSTR, each, needs_scipy, objective, solve


class Watcher:
    def __init__(self, seen):
        self.seen = seen

    def __call__(self, xk):
        self.seen.append(xk)

    def with_state(self, xk, state):
        self.seen.append(xk)


# Each style makes a callback that appends the iterate to a list.
STYLES = {
    "xk": (SLSQP, lambda seen: lambda xk: seen.append(xk)),
    "built-in method": (SLSQP, lambda seen: seen.append),
    "callable object": (SLSQP, Watcher),
    "partial": (SLSQP, lambda seen: functools.partial(lambda into, xk: into.append(xk), seen)),
    "xk, state": (TRUST_CONSTR, lambda seen: lambda xk, state: seen.append(xk)),
    "bound method with state": (TRUST_CONSTR, lambda seen: Watcher(seen).with_state),
    "star args": (TRUST_CONSTR, lambda seen: lambda *args: seen.append(args[0])),
    "intermediate_result": (TRUST_CONSTR, lambda seen: lambda intermediate_result: seen.append(intermediate_result.x)),
    "keyword only": (TRUST_CONSTR, lambda seen: lambda *, intermediate_result: seen.append(intermediate_result.x)),
}


@each("style", STYLES)
def test_one_call_an_iteration_ending_at_the_solution(method, style):
    peer, make = style
    ours, theirs = [], []
    result = solve(method, callback=make(ours))
    solve(peer, callback=make(theirs))
    assert len(ours) == result.nit
    assert {(type(x), x.shape) for x in ours} == {(type(x), x.shape) for x in theirs}
    assert_array_equal(ours[-1], result.x)
    assert np.allclose(ours[-1], theirs[-1], atol=1e-3)


@pytest.mark.parametrize("peer", [pytest.param(SLSQP, marks=needs_scipy("1.17")), TRUST_CONSTR])
def test_intermediate_result_holds_x_and_fun(method, peer):
    def callback(intermediate_result):
        assert isinstance(intermediate_result, OptimizeResult)
        gaps.append(intermediate_result.fun - objective(intermediate_result.x))

    for solver in (peer, method):
        gaps = []
        solve(solver, callback=callback)
        assert np.abs(gaps).max() <= 1e-12


def test_state_counts_iterations_and_describes_the_iterate(method):
    def callback(xk, state):
        assert_array_equal(state.x, xk)
        assert state.nit == state.niter
        assert state.fun == pytest.approx(objective(xk))
        assert state.constr[1] == pytest.approx([xk @ xk])
        assert {"grad", "v", "optimality", "constr_violation", "nfev", "execution_time"} <= state.keys()
        counts.append(state.nit)

    for solver in (TRUST_CONSTR, method):
        counts = []
        result = solve(solver, callback=callback)
        assert counts == list(range(1, result.nit + 1))


def test_xk_is_a_copy(method):
    for solver in (SLSQP, method):
        assert_array_equal(solve(solver, callback=lambda xk: xk.fill(np.nan)).x, solve(solver).x)


def test_a_truthy_return_is_ignored_with_one_argument(method):
    for solver in (SLSQP, method):
        assert solve(solver, callback=lambda xk: True).success


def test_a_truthy_return_stops_with_two_arguments(method):
    for solver in (TRUST_CONSTR, method):
        result = solve(solver, callback=lambda xk, state: state.nit == 2)
        assert (result.success, result.nit) == (False, 2)


def stop(*_):
    raise StopIteration


STOPPERS = {
    "xk": ([SLSQP], lambda xk: stop()),
    "xk, state": ([TRUST_CONSTR], lambda xk, state: stop()),
    "intermediate_result": (BOTH, lambda intermediate_result: stop()),
}


@needs_scipy("1.17")
@each("stopper", STOPPERS)
def test_stop_iteration_ends_the_run(method, stopper):
    peers, callback = stopper
    ours = solve(method, callback=callback)
    for peer in peers:
        theirs = solve(peer, callback=callback)
        assert (ours.success, ours.nit, ours.message) == (False, 1, theirs.message)
        if peer == SLSQP:
            assert ours.status == theirs.status == 99
