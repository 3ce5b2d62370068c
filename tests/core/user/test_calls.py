"""Real functions cost far more than the solver, so what counts is how often they are called."""

import numpy as np
from scipy.optimize import minimize

from sqpmethods import squid
from tests.checks import assert_solved


def test_a_badly_conditioned_quadratic_takes_few_more_iterations_than_it_has_variables():
    """With exact line searches BFGS would take 20."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    matrix = rotation * np.geomspace(1, 1e4, 20) @ rotation.T
    result = minimize(
        lambda x: (x - 1) @ matrix @ (x - 1) / 2, np.zeros(20), jac=lambda x: matrix @ (x - 1), method=squid
    )
    assert_solved(result, np.ones(20), 1e-4)
    assert result.nit <= 40


def test_a_start_at_the_solution_costs_little():
    counts = []
    for seed in range(9):
        y = np.random.default_rng(seed).standard_normal(1000)
        best = [y.mean(), y.var()]
        result = minimize(lambda p, y=y: np.sum(np.log(p[1]) + (y - p[0]) ** 2 / p[1]), best, method=squid)
        assert_solved(result, best, 1e-5)
        counts.append(result.nfev)
    assert np.median(counts) <= 25


def test_complementarity_costs_about_the_same_in_thousands():
    """A store buys at 1 and sells at 3 in turn, but never both at once. Each sale of 1 costs 1 / 0.9 of purchases."""
    price = np.array([1.0, 3.0] * 3)
    level = np.hstack([0.9 * np.tri(6), -np.tri(6)])

    def solve(size):
        rows = [{"type": "ineq", "fun": lambda x: level @ x}, {"type": "eq", "fun": lambda x: x[:6] * x[6:]}]
        trade = np.append(price, -price)
        result = minimize(lambda x: trade @ x, np.zeros(12), method=squid, bounds=[(0, size)] * 12, constraints=rows)
        assert_solved(result, size * np.append([1, 0] * 3, [0, 0.9] * 3), 1e-5 * size)
        return result.nfev

    assert solve(1000) <= 2 * solve(1) + 20
