"""The interior-point phase from plain starts, on small models of control, blending and packing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from sqpmethods import Status, squid
from sqpmethods._large.interior_point.filter_line_search import Filter, FilterEntry
from tests.checks import assert_solved, assert_status


def solve_copies(count, cost, constraints, jacobian, lower, upper, bounds, x0, **options):
    """Solves `count` independent copies of a small problem with a linear cost, so that it takes the sparse path."""
    costs = np.tile(cost, count)
    all_constraints = NonlinearConstraint(
        lambda x: np.concatenate([constraints(*part) for part in x.reshape(count, -1)]),
        np.tile(lower, count),
        np.tile(upper, count),
        jac=lambda x: sparse.block_diag([np.array(jacobian(*part)) for part in x.reshape(count, -1)], format="csr"),
    )
    return minimize(
        lambda x: costs @ x,
        np.tile(x0, count),
        jac=lambda x: costs,
        bounds=Bounds(*np.tile(bounds, count)),
        constraints=all_constraints,
        method=squid,
        options=options,
    )


def waechter_biegler(x0, upper=np.inf):
    """Their example of 2000, on which every step that satisfies the linearised constraints ends at a bound."""
    return solve_copies(
        25,
        [1.0, 0, 0],
        lambda a, b, c: [a * a - b - 1, a - c - 0.5],
        lambda a, b, c: [[2 * a, -1, 0], [1, 0, -1]],
        [0, 0],
        [0, 0],
        [[-np.inf, 0, 0], [upper, np.inf, np.inf]],
        x0,
    )


@pytest.mark.parametrize("x0", [[-2.0, 3, 1], [-4.0, 1, 1], [-30.0, 1, 5]])
def test_steps_that_the_bounds_block_lead_to_restoration(x0):
    result = waechter_biegler(x0)
    assert_solved(result, np.tile([1, 0, 0.5], 25))
    assert result.nit <= 60


def test_restoration_ends_at_the_least_violation():
    result = waechter_biegler([0.5, 1, 1], upper=0.8)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x[::3], 0.8, atol=1e-4)


@pytest.mark.parametrize("load", [1e2, 1e4, 1e6])
def test_flows_that_must_grow_by_orders_of_magnitude(load):
    """The least water that carries a load away, at a concentration of at most 5, through two pipes."""
    result = solve_copies(
        20,
        [0, 1.0, 2.0, 0],
        lambda total, a, b, level: [total * level, total - a - b],
        lambda total, a, b, level: [[level, 0, 0, total], [1, -1, -1, 0]],
        [load, 0],
        [load, 0],
        [[0, 0, 0, 0], [np.inf, np.inf, np.inf, 5]],
        np.ones(4),
    )
    assert_status(result, Status.SUCCESS)
    assert_allclose(result.fun, 20 * load / 5, rtol=1e-5)
    assert result.nit <= 60


def test_dependent_bilinear_constraints_keep_small_multipliers():
    """A pool with shares p + q = 1 and flows u = p t and v = q t. The balance u + v = t repeats those."""
    result = solve_copies(
        15,
        [0, 0, -3.0, 1.0, 2.0],
        lambda p, q, t, u, v: [p + q - 1, p * t - u, q * t - v, u + v - t],
        lambda p, q, t, u, v: [[1, 1, 0, 0, 0], [t, 0, p, -1, 0], [0, t, q, 0, -1], [0, 0, -1, 1, 1]],
        np.zeros(4),
        np.zeros(4),
        [[0, 0, 0, 0, 0], [1, 1, 10, 4, 10]],
        [0.9, 0.9, 1, 1, 1],
    )
    assert_solved(result, np.tile([0.4, 0.6, 10, 4, 6], 15), 1e-4)
    assert np.abs(result.v[0]).max() < 1e3
    assert result.nit <= 30


@pytest.mark.parametrize("distance", [1.0, 400.0])
def test_a_minimum_time_problem(distance):
    """From rest to rest with an acceleration of at most one, which takes the time 2 sqrt(distance)."""
    k = 40
    difference = sparse.diags([-1.0, 1.0], [0, 1], shape=(k, k + 1))
    mean = abs(difference) / 2
    changes = sparse.hstack([sparse.block_diag([difference, difference]), sparse.csr_matrix((2 * k, k))])
    rates = sparse.hstack([sparse.csr_matrix((2 * k, k + 1)), sparse.block_diag([mean, sparse.eye(k)])]) / k
    dynamics = NonlinearConstraint(
        lambda z: changes @ z[:-1] - z[-1] * (rates @ z[:-1]),
        0,
        0,
        jac=lambda z: sparse.hstack([changes - z[-1] * rates, -(rates @ z[:-1])[:, None]], format="csr"),
    )
    upper = np.concatenate([np.full(2 * k + 2, np.inf), np.ones(k), [np.inf]])
    lower, ends = np.append(-upper[:-1], 0), [0, k, k + 1, 2 * k + 1]
    lower[ends] = upper[ends] = [0, distance, 0, 0]
    gradient = np.eye(lower.size)[-1]
    result = minimize(
        lambda z: z[-1],
        np.clip(np.full(lower.size, 0.5), lower, upper),
        jac=lambda z: gradient,
        bounds=Bounds(lower, upper),
        constraints=dynamics,
        method=squid,
    )
    assert_status(result, Status.SUCCESS)
    assert_allclose(result.fun, 2 * distance**0.5, rtol=1e-5)
    assert result.nit <= 80


def test_the_method_hands_back_when_its_subproblems_are_costly(monkeypatch):
    """The phase is skipped as if for a quadratic program, and the method is allowed one factorisation."""
    monkeypatch.setattr("sqpmethods._large.interior_point.phase._is_quadratic_program", lambda *_: True)
    monkeypatch.setattr("sqpmethods._large.interior_point.handover.FIRST_ALLOWANCE", 1)
    n = 400
    result = minimize(
        lambda x: (np.exp(x).sum(), np.exp(x)),
        np.linspace(0, 4, n),
        jac=True,
        constraints=LinearConstraint(np.ones((1, n)), n, np.inf),
        method=squid,
        options={"history": True},
    )
    assert_solved(result, np.ones(n), 1e-4)
    assert result.history[1]["barrier"] is None
    assert result.phases["interior_point"] > 0


def test_the_filter_rejects_a_point_that_an_earlier_one_dominates():
    def accepts(infeasibility, objective):
        return filter_.accepts(FilterEntry(infeasibility, objective, 0.0), 0.1, 1.0, 0.0, 0.0)

    filter_ = Filter(FilterEntry(2.0, 1.0, 0.0), 2.0)
    filter_.move_to(FilterEntry(1.0, 5.0, 0.0), 1.0, 0.0)
    assert accepts(0.5, 6.0)
    assert accepts(1.5, 4.0)
    assert accepts(3.0, 0.5)
    assert not accepts(1.5, 6.0)
    assert not accepts(3.0, 2.0)
    assert not filter_.allows(25.0)
