"""`minimax` finds the least largest entry, and speaks only of the user's variables and constraints."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq

from sqpmethods import Status, minimax, report, squid
from tests.checks import assert_same_run, assert_solved, assert_status
from tests.derivatives import hessian, jacobian
from tests.spies import Spy

CORNERS = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0], [2.0, 1.0]])  # an acute triangle, and a point inside it
CENTRE, WEIGHTS = (
    [2, 1],
    [1 / 4, 5 / 12, 1 / 3, 0],
)  # the circumcentre, and its barycentric coordinates
START = [0.2, -0.3]


def distances(x, corners=CORNERS):
    return np.sum((x - corners) ** 2, axis=1)


def gradients(x, corners=CORNERS):
    return 2 * (x - corners)


def rosen_suzuki(x):
    """Its least largest entry is -44, at (0, 1, 2, -1). At the origin that entry is zero."""
    rows = [
        x @ x + x @ [1, -1, 1, -1] - 8,
        x**2 @ [1, 2, 1, 2] - x[0] - x[3] - 10,
        x**2 @ [2, 1, 1, 0] + x @ [2, -1, 0, -1] - 5,
    ]
    return x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7] + 10 * np.array([0, *rows])


JACOBIANS = {
    "differences": None,
    "dense": gradients,
    "sparse": lambda x: sparse.csr_array(gradients(x)),
    "central": "3-point",
    "complex": "cs",
}


@pytest.mark.parametrize("jac", JACOBIANS)
def test_the_smallest_circle_around_some_points(method, jac):
    fun = Spy(distances)
    result = minimax(fun, START, method=method, jac=JACOBIANS[jac])
    assert_solved(result, CENTRE)
    assert_array_equal(result.objectives, distances(result.x))
    assert result.fun == result.objectives.max()
    assert_allclose(result.weights, WEIGHTS, atol=1e-4)
    assert (result.constr, result.v, result.multipliers.size, result.constr_violation) == ([], [], 0, 0)
    assert result.nfev == len(fun.points)
    assert_array_equal(fun.points[-1], result.x)
    assert len({x.tobytes() for x in fun.points[:-1]}) == len(fun.points) - 1
    assert {x.shape for x in fun.points} == {(2,)}


def test_a_jacobian_costs_one_call_for_each_variable():
    fun = Spy(distances)
    minimax(fun, START, options={"maxiter": 0})
    assert sum(0 < np.abs(x - START).max() < 1e-6 for x in fun.points) == 2


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e4)])
def test_the_objectives_units_do_not_matter(method, factor, offset):
    result = minimax(lambda x: offset + factor * rosen_suzuki(x), np.zeros(4), method=method)
    assert_solved(result, [0, 1, 2, -1], 1e-2 if offset else 1e-3)
    assert_allclose((result.fun - offset) / factor, -44, atol=1e-4)


def test_chebyshevs_polynomial_among_20000_objectives(method):
    """Of the polynomials of degree 20 with a given leading term, T₂₀ is the least, and all the rest of it is zero."""
    basis = np.polynomial.chebyshev.chebvander(np.cos(np.linspace(0, np.pi, 20001)), 20)
    result = minimax(
        lambda x: basis @ np.append(x, 1), np.ones(20), method=method, jac=lambda x: basis[:, :20], absolute=True
    )
    assert_solved(result, np.zeros(20), 1e-6)
    assert_allclose(result.weights[::1000], [1 / 40, *[1 / 20] * 19, 1 / 40], atol=1e-4)
    assert result.nit <= 10


def test_a_large_sparse_problem(method):
    """Neighbours should differ by one, and the ends are fixed too close for that, so all share the shortfall."""
    n = 501
    steps = sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n), format="csr")
    bounds = [(0, 0), *[(None, None)] * (n - 2), (250, 250)]
    result = minimax(lambda x: steps @ x - 1, np.zeros(n), (), method, lambda x: steps, bounds, absolute=True)
    assert_solved(result, np.arange(n) / 2, 1e-3)


def below(x):
    return [x[0] ** 2 - 1]


CONSTRAINTS = {  # each holds x[0] to 1 or less, and comes with its derivative there
    "dict": ({"type": "ineq", "fun": lambda x, most: most - x[0], "args": (1,)}, -1),
    "linear": (LinearConstraint(sparse.csr_array([[1.0, 0.0]]), -np.inf, 1), 1),
    "hessian": (NonlinearConstraint(below, -np.inf, 0, partial(jacobian, below), partial(hessian, below)), 2),
    "pattern": (NonlinearConstraint(below, -np.inf, 0, finite_diff_jac_sparsity=[[1, 0]]), 2),
    "equality": ({"type": "eq", "fun": lambda x: x[0] - 1, "jac": lambda x: [1, 0]}, 1),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_and_bounds_keep_their_places(method, name):
    """At (1, 0.2) only (4, 0) is farthest. Its distance has the gradient (-6, 0.4)."""
    constraint, derivative = CONSTRAINTS[name]
    result = minimax(distances, START, (CORNERS,), method, bounds=[(-5, 5), (0.2, 5)], constraints=constraint)
    assert_solved(result, [1, 0.2])
    assert_allclose([result.jac, result.grad], [[-6, 0.4]] * 2, atol=1e-4)
    assert_allclose(np.concatenate(result.v), [6 / derivative, 0, -0.4], atol=1e-4)
    assert_allclose(np.abs(result.multipliers), [6 / abs(derivative)], atol=1e-4)
    assert_array_equal(result.constr[1], result.x)
    assert_allclose([*result.lagrangian_grad, result.optimality], [0, 0, 0], atol=1e-4)
    text = report(result)
    assert all(part in text for part in ("constraints[0] row 0", "bounds on x[1] (lower)", "fun[1]"))
    assert "fun[0]" not in text


@pytest.mark.parametrize("jac", [None, gradients])
@pytest.mark.parametrize(("name", "start"), [("rfsqp", START), ("rfsqp", [3, 3]), ("squid", START)])
def test_the_objectives_are_not_called_outside_keep_feasible_constraints(name, start, jac):
    fun = Spy(distances)
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.64, keep_feasible=name == "squid")
    assert_solved(minimax(fun, start, method=name, jac=jac, constraints=disc), [0.8, 0], 1e-4)
    assert max(x @ x for x in fun.points) <= 0.64


def test_conflicting_constraints_are_named(method):
    result = minimax(distances, START, method=method, bounds=[(-1, 1)] * 2, constraints=LinearConstraint([1, 0], 3))
    assert_status(result, Status.INFEASIBLE)
    assert [(each["constraint"], each["row"]) for each in result.conflict] == [(0, 0), ("bounds", 0)]
    assert result.constr_violation == pytest.approx(2)


def test_a_constraint_may_read_what_the_objectives_left():
    model = {}

    def fun(x):
        model["x"] = x
        return distances(x)

    constraint = {"type": "ineq", "fun": lambda _: 1 - model["x"][0], "jac": lambda _: [-1, 0]}
    result = minimax(
        fun, START, jac=lambda _: gradients(model["x"]), bounds=[(-5, 5), (0.2, 5)], constraints=constraint
    )
    assert_solved(result, [1, 0.2])
    assert_array_equal(model["x"], result.x)


def test_callbacks_and_the_history_see_the_users_problem():
    states, points = [], []
    result = minimax(distances, START, callback=lambda x, state: states.append(state), options={"history": True})
    minimax(distances, START, callback=points.append)
    assert_array_equal(points, [state.x for state in states])
    assert [row["fun"] for row in result.history] == [distances(np.array(x)).max() for x in (START, *points)]


def test_a_run_cut_short_returns_its_best_iterate_and_resumes(method):
    seen = []
    for most in (20, 45):
        fun = Spy(rosen_suzuki)
        half = minimax(fun, np.zeros(4), method=method, callback=seen.append, options={"maxfev": most})
        assert_status(half, Status.EVALUATION_LIMIT)
        assert half.nfev == len(fun.points) <= most
        assert half.fun == rosen_suzuki(half.x).max() <= min(rosen_suzuki(x).max() for x in seen)
    rest = minimax(rosen_suzuki, np.zeros(4), method=method, options={"warm_start": pickle.loads(pickle.dumps(half))})
    assert_solved(rest, [0, 1, 2, -1], 1e-3)


TIMES = np.linspace(0, 1, 101)


def line_errors(x, unit):
    return x[0] + x[1] * TIMES - unit * np.exp(TIMES)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 100.0, 1e7])
@pytest.mark.parametrize("x0", ["the earlier x0", "the solution"])
def test_a_solved_problem_resumes_at_its_solution_in_any_units(method, unit, x0):
    solve = partial(minimax, line_errors, args=(unit,), absolute=True, method=method)
    result = solve([0, 0])
    for _ in range(2):
        result = solve(result.x if x0 == "the solution" else [0, 0], options={"warm_start": result})
        assert result.success
        assert result.x[1] == pytest.approx(unit * (np.e - 1), rel=1e-4)
        assert result.nit <= 1


@pytest.mark.parametrize("unit", [1e-3, 3.0, 1e5])
def test_a_warm_start_serves_a_problem_in_other_units(method, unit):
    first = minimax(line_errors, [0, 0], (1.0,), method, absolute=True)
    result = minimax(line_errors, first.x, (unit,), method, absolute=True, options={"warm_start": first})
    assert result.success
    assert result.x[1] == pytest.approx(unit * (np.e - 1), rel=1e-4)


def test_a_run_that_ends_before_it_finds_a_feasible_point_resumes():
    solve = partial(minimax, distances, [3, 3], method="rfsqp", constraints=NonlinearConstraint(below, -np.inf, -0.99))
    stopped = solve(options={"maxiter": 1})
    assert (stopped.status, stopped.objectives.size) == (Status.ITERATION_LIMIT, 0)
    assert report(stopped).startswith("ITERATION_LIMIT")
    assert_solved(solve(options={"warm_start": stopped}), [0.1, 0], 1e-3)


def test_a_run_cut_short_leaves_the_model_at_the_point_that_it_returns(method):
    for maxiter in range(1, 7):
        fun = Spy(lambda x: x[0] * np.exp(x[1] * TIMES) + x[2] - np.sqrt(1 + 3 * TIMES))
        result = minimax(fun, [1, 1, 0], absolute=True, method=method, options={"maxiter": maxiter})
        assert_array_equal(fun.points[-1], result.x)


def test_the_search_for_a_sparse_hessian_stays_within_keep_feasible_constraints(method):
    """The last two variables are the farthest from their wishes, and share what their disc leaves short."""
    n = 70
    pairs, wish = sparse.diags([1.0, 1.0], [0, 1], shape=(n - 1, n), format="csr"), np.linspace(1, 2, n)
    fun = Spy(lambda x: (x - wish) ** 2)
    discs = NonlinearConstraint(
        lambda x: pairs @ x**2, -np.inf, 1, jac=lambda x: pairs @ sparse.diags(2 * x), keep_feasible=True
    )
    result = minimax(fun, np.full(n, 0.705), (), method, lambda x: sparse.diags(2 * (x - wish)), constraints=discs)
    assert max((pairs @ x**2).max() for x in fun.points) <= 1
    assert result.success
    assert result.fun == pytest.approx(brentq(lambda r: np.sum((wish[-2:] - r) ** 2) - 1, 1, 1.9) ** 2, rel=1e-4)


def test_workers_and_steps_of_ones_own():
    serial = minimax(distances, START, options={"eps": [1e-7, 1e-6]})
    with ProcessPoolExecutor(1) as pool:
        calls = []

        def spread(task, points):
            calls.extend(points)
            return pool.map(task, points)

        assert_same_run(minimax(distances, START, options={"eps": [1e-7, 1e-6], "workers": spread}), serial)
    # The trial of the workers and the known point that checks them come first.
    assert_allclose(np.subtract(calls[2:4], START), np.diag([1e-7, 1e-6]), atol=1e-12)


def test_failures_name_the_users_functions():
    assert "fun is NaN" in minimax(lambda x: [x[0], np.nan], START).message
    assert "of jac" in minimax(distances, START, jac=lambda x: -gradients(x)).message
    assert_status(minimax(lambda x: [x[0] + x[1], x[0] - x[1]], START), Status.UNBOUNDED)


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"fun": None}, TypeError, "fun"),
        ({"fun": lambda x: []}, ValueError, "fun"),
        ({"jac": lambda x: np.eye(2)}, ValueError, r"jac returned shape \(2, 2\), expected \(4, 2\)"),
        ({"jac": True}, ValueError, "jac"),
        ({"method": "SLSQP"}, ValueError, "method"),
        ({"absolute": "yes"}, ValueError, "absolute"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "bounds has 3 pairs, expected 2"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, ValueError, "expected 2 columns"),
        ({"constraints": LinearConstraint([1, 1], 5, keep_feasible=True)}, ValueError, "x0 violates constraints"),
        ({"callback": 3}, TypeError, "callback"),
        ({"options": {"warm_start": squid(lambda x: x @ x, START)}}, ValueError, "warm_start"),
    ],
)
def test_a_bad_argument_is_named(changes, error, text):
    with pytest.raises(error, match=text):
        minimax(**{"fun": distances, "x0": START, **changes})
