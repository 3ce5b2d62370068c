"""The claims of Lawrence and Tits: every iterate is feasible and better than the last, at little extra cost."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from sqpmethods import Status, rfsqp
from tests.checks import assert_kkt, assert_solved, assert_status, slacks, violation
from tests.problems import DISC, HS71, UNIQUE, VALLEY, Problem
from tests.published import TABLE_1, TABLE_2
from tests.spies import watch

ON_A_PLANE = Problem(
    lambda x: x @ [1, 2, 3],
    [0.4, 0.3, 0.3],
    eq=lambda x: [x.sum() - 1],
    ineq=lambda x: [0.5 - x @ x],
    bounds=[(0, 1)] * 3,
)
GUARDED = {
    "feasible start": DISC,
    "infeasible start": DISC.but(x0=[5, -7]),
    "start on the boundary": DISC.but(x0=[0, -1]),
    "nonlinear equality": HS71,
    "linear equality": ON_A_PLANE,
    "two curved constraints active": TABLE_1[43][0],
    "vertex": TABLE_1[34][0],
}


@pytest.mark.parametrize("name", GUARDED)
def test_the_objective_is_never_called_where_an_inequality_or_a_bound_is_violated(name, order):
    problem = GUARDED[name]
    result, spies = watch(problem, rfsqp, order)
    assert_status(result, Status.SUCCESS)
    assert_kkt(problem, result.x)
    for part in ("fun", "jac", "hess")[: order + 1]:
        assert min(slacks(problem.but(eq=None), x).min() for x in spies[part].points) >= 0, part


def test_central_differences_stay_inside_too():
    result, spies = watch(DISC, rfsqp, 0, diff_scheme="3-point")
    assert_solved(result, DISC.solution)
    assert max(x @ x for x in spies["fun"].points) <= 1


def test_the_objective_is_never_called_if_nothing_is_feasible(order):
    result, spies = watch(UNIQUE, rfsqp, order)
    assert_status(result, Status.INFEASIBLE)
    assert spies["fun"].points == []


@pytest.mark.parametrize(
    "problem",
    [VALLEY, DISC.but(x0=[5, -7]), ON_A_PLANE, TABLE_1[43][0], TABLE_1[93][0]],
    ids=["valley", "infeasible start", "linear equality", "hs43", "hs93"],
)
def test_once_feasible_the_iterates_stay_so_and_the_objective_falls(problem, order):
    _, iterates = problem.trace(rfsqp, order)
    feasible = [violation(problem.but(eq=None), x) == 0 for x in iterates]
    first = feasible.index(True)
    assert all(feasible[first:])
    values = [problem.f(x) for x in iterates[first:]]
    assert all(new <= old for old, new in pairwise(values)), values
    assert values[-1] < values[0]


@pytest.mark.parametrize("epsilon_l", [0.01, 0.3])
def test_the_step_from_the_boundary_is_tilted_inside(epsilon_l):
    """At (0, -1) the plain step runs along the tangent. The tilted one has ∇g·d = η ∇f·d, with η = ε_ℓ² at first."""
    problem = DISC.but(f=lambda x: x[1] - x[0], x0=[0, -1])
    _, spies = watch(problem, rfsqp, maxiter=1, epsilon_l=epsilon_l)
    d = next(x for x in spies["fun0"].points if x[0].real > 0.1).real - problem.x0
    assert_allclose(-2 * d[1], epsilon_l**2 * (d[1] - d[0]), rtol=1e-6)


def test_a_run_stopped_early_is_usable():
    problem, _ = TABLE_1[113]
    results = [problem.solve(rfsqp, maxiter=count) for count in range(5)]
    assert [result.status for result in results] == [Status.ITERATION_LIMIT] * 5
    assert all(violation(problem, result.x) == 0 for result in results)
    assert all(new.fun < old.fun for old, new in pairwise(results))


@pytest.fixture(scope="module")
def table_1():
    return {number: watch(problem, rfsqp) for number, (problem, _) in TABLE_1.items()}


@pytest.mark.parametrize("number", TABLE_1)
def test_table_1_reaches_the_published_value_or_a_lower_one(table_1, number):
    (problem, value), (result, _) = TABLE_1[number], table_1[number]
    assert_status(result, Status.SUCCESS)
    assert violation(problem, result.x) == 0
    assert problem.f(result.x) <= value + 1e-6 * abs(value)


def test_table_1_takes_at_most_half_as_many_objective_calls_again(table_1):
    calls = {number: len(spies["fun"].points) for number, (_, spies) in table_1.items()}
    assert sum(calls.values()) <= 1.5 * 123, calls


@pytest.mark.parametrize("name", TABLE_2)
def test_table_2_at_its_smallest_sizes(name):
    problem, value, rtol = TABLE_2[name]
    result = problem.solve(rfsqp, maxiter=560)  # twice the most that the paper needs for any of them
    assert_status(result, Status.SUCCESS)
    assert violation(problem, result.x) == 0
    assert_allclose(problem.f(result.x), value, rtol=rtol)


NO_INTERIOR = {
    "a line": DISC.but(ineq=lambda x: [x[0] + x[1] - 1, 1 - x[0] - x[1]], x0=[0.5, 0.5], solution=[0, 1]),
    "a line, from outside": DISC.but(ineq=lambda x: [x[0] + x[1] - 1, 1 - x[0] - x[1]], solution=[0, 1]),
    "a line, missed by rounding": DISC.but(
        ineq=lambda x: [x[0] + x[1] - 1, 1 - x[0] - x[1]], x0=[0.5 - 3e-16, 0.5 - 3e-16], solution=[0, 1]
    ),
    "a circle": DISC.but(ineq=lambda x: [1 - x @ x, x @ x - 1], x0=[1, 0]),
    "a point": DISC.but(ineq=lambda x: [1 - x @ x, x[0] - 1], x0=[1, 0], solution=[1, 0]),
}


@pytest.mark.parametrize("name", NO_INTERIOR)
def test_a_feasible_set_with_no_interior_is_solved_or_explained(name, order):
    problem = NO_INTERIOR[name]
    result, spies = watch(problem, rfsqp, order)
    assert all(np.min(problem.ineq(x)) >= 0 for x in spies["fun"].points)
    if result.success:
        assert_solved(result, problem.solution, 1e-4)
    else:
        assert "no interior" in result.message, result.message


def test_at_a_cusp_it_returns_its_lowest_iterate(order):
    """Hock and Schittkowski's problem 13 has no multipliers at its solution, so the last iterates are hard to judge."""
    cusp = Problem(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0, 0], ineq=lambda x: [(1 - x[0]) ** 3 - x[1]], bounds=[(0, np.inf)] * 2
    )
    result, iterates = cusp.trace(rfsqp, order)
    assert_solved(result, [1, 0], 1e-4)
    assert result.fun <= min(map(cusp.f, iterates)) + 1e-7


def test_equalities_that_repeat_others_and_no_inequality():
    """The driver removes the copies, which must not make them pass for inequalities."""
    plane = np.array([[1, 2, 3, 0, 0], [0, 1, 2, 3, 0], [0, 0, 1, 2, 3]])
    copies = NonlinearConstraint(lambda x: np.arcsinh(plane @ x - 6), 0, 0)
    result = minimize(
        lambda x: np.sum(np.diff(x) ** [2, 2, 4, 2]), [35, -31, 11, 5, -5], method=rfsqp,
        constraints=[LinearConstraint(plane, 6, 6), copies],
    )  # fmt: skip
    assert_solved(result, np.ones(5), 1e-2)
