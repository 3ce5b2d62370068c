"""As published and with derivatives given, the user's functions are called only where the papers call them."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import minimize

from sqpmethods import fisqp, rfsqp
from tests.problems import DISC, MARATOS, UNIQUE, VALLEY
from tests.spies import Spy

PROBLEMS = {"disc": DISC, "maratos": MARATOS, "valley": VALLEY.but(bounds=None), "infeasible": UNIQUE}
STEP_LENGTHS = 0.5 ** np.arange(60)[:, None]


@pytest.fixture(params=[1, 2], ids=["gradients", "hessians"])
def given(request):
    return request.param


@pytest.fixture(params=PROBLEMS)
def run(request, method, given):
    """The result, the iterates, and for each function the points of its calls before each callback and after all."""
    if method is rfsqp and request.param == "infeasible":
        pytest.skip("its paper needs a feasible start")
    arguments, log = PROBLEMS[request.param].arguments(given), []
    (constraint,) = arguments["constraints"]
    for name in ("fun", "jac", "hess")[: given + 1]:
        arguments[name] = Spy(arguments[name], log, name)
        setattr(constraint, name, Spy(getattr(constraint, name), log, f"constraint {name}"))
    iterates, ends = [arguments["x0"]], [0]

    def callback(x):
        iterates.append(x)
        ends.append(len(log))

    result = minimize(**arguments, method=method, callback=callback, options={"as_published": True, "maxiter": 60})
    while log[-1][1] == result.x.tobytes() and "fun" in log[-1][0] and log[-1] in log[:-1]:
        log.pop()  # the calls that leave the user's model at the answer

    def calls(name):
        stretches = (log[start:end] for start, end in pairwise([*ends, len(log)]))
        return [[np.frombuffer(x) for called, x in stretch if called == name] for stretch in stretches]

    return result, iterates, calls


def keys(stretches):
    return [x.tobytes() for stretch in stretches for x in stretch]


def test_derivatives_are_taken_only_at_iterates_and_gradients_only_once(run):
    result, iterates, calls = run
    for name in ("jac", "constraint jac", "hess", "constraint hess"):
        assert set(keys(calls(name))) <= set(keys([iterates, [result.x]])), name
    for name in ("fun", "constraint fun", "jac", "constraint jac"):
        assert len(keys(calls(name))) == len(set(keys(calls(name)))), name


def test_the_objective_is_called_only_where_the_constraints_are(run):
    _, _, calls = run
    assert set(keys(calls("fun"))) <= set(keys(calls("constraint fun")))


def test_values_are_taken_only_at_the_halvings_of_a_step_up_to_the_next_iterate(run, method, given):
    """fisqp also halves its accelerator. rfsqp evaluates x + d for its correction, and then searches along an arc."""
    result, iterates, calls = run
    for x, following, trials in zip(iterates, [*iterates[1:], result.x], calls("constraint fun"), strict=True):
        moves = [trial - x for trial in trials if not np.array_equal(trial, x)]
        if not moves:
            continue
        assert np.array_equal(trials[-1], following)
        first, second = (*moves, moves[0])[:2]
        allowed = [STEP_LENGTHS * first]
        if method is fisqp and given == 2:
            allowed.append(STEP_LENGTHS * second)
        if method is rfsqp:
            allowed.append(STEP_LENGTHS * first + STEP_LENGTHS**2 * (second - first))
        for move in moves:
            assert np.abs(np.vstack(allowed) - move).max(axis=1).min() <= 1e-12 * (1 + np.abs(first).max())
