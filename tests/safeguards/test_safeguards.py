"""Cases that each need one of the safeguards in docs/architecture.md, where no other file has such a case."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, OptimizeWarning, linprog, minimize, rosen, rosen_der

from sqpmethods import Status, squid
from tests.checks import assert_solved, assert_status
from tests.problems import DISC, Problem, eq, ineq
from tests.safeguards.diagnostics.test_rough_functions import noise
from tests.safeguards.scaling.test_invariance import solve_moved


@pytest.mark.parametrize("jac", [None, rosen_der], ids=["values", "gradients"])
@pytest.mark.parametrize("start", [(-8000, 6300), (9000, 2500), (700, 900)])
def test_the_floor_of_a_valley_does_not_pass_by_the_steepness_of_the_start(start, jac):
    assert_solved(minimize(rosen, start, jac=jac, method=squid), [1, 1], 1e-2)


@pytest.mark.slow
def test_the_scale_factors_of_a_far_start_do_not_excuse_a_point_near_the_origin():
    def valley(x):
        return 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2 + x[2] ** 2

    starts = 1e5 * np.random.default_rng(0).uniform(1, 9, (6, 3))
    results = [minimize(valley, start, method=squid, options={"maxiter": 3000}) for start in starts]
    values = [result.fun for result in results if result.success]
    assert max(values) < 1e-6


@pytest.mark.slow
def test_far_origins_that_the_start_does_not_betray():
    """Hock and Schittkowski's problem 49, whose least value is zero."""
    problem = Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6,
        [10, 7, 2, -3, 0.8],
        eq=lambda x: [x[0] + x[1] + x[2] + 4 * x[3] - 7, x[2] + 5 * x[4] - 6],
    )
    values = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        result = solve_moved(problem, squid, 0, rng.choice([-1e6, 0, 1e6], 5) * rng.uniform(1, 10, 5))
        if result.success:
            values.append(result.fun)
    assert len(values) >= 9
    assert max(values) < 1e-3


def test_an_equality_that_repeats_another_only_near_the_start():
    """Left of x = 0 the second equality is the first. Right of it, it also says that x = 0.9."""

    def constraints(x):
        return (x @ x - 9) * np.array([1, 5 + x[1]]) + [0, max(x[0], 0) ** 2 * (x[0] - 0.9)]

    # An occasional start leads to x = 0, a local solution without multipliers, where the run gives up.
    starts = [-2, -1, -3] + 0.1 * np.random.default_rng(0).standard_normal((10, 3))
    settings = {"method": squid, "constraints": eq(constraints), "options": {"maxiter": 100}}
    results = [minimize(lambda x: -x @ [1, 2, 3], start, **settings) for start in starts]
    assert sum(result.success for result in results) >= 8
    for result in (result for result in results if result.success):
        assert_solved(result, [0.9, *np.sqrt((9 - 0.81) / 13) * np.array([2, 3])], 1e-4)


@pytest.mark.parametrize("order", [0, 1])
def test_a_cubic_objective_does_not_lure_the_run_away_from_its_constraints(order):
    """The largest box whose sides are tied to angles. The penalty function is unbounded."""

    def ties(x):
        return [*(x[:3] - 2 * np.sin(x[3:6]) ** 2), x[:3].sum() - 9 * np.sin(x[6]) ** 2]

    for start in np.random.default_rng(0).uniform(0.2, 3, (20, 7)):
        problem = Problem(lambda x: -x[0] * x[1] * x[2], start, eq=ties)
        result = problem.solve(squid, order, history=True)
        assert result.success, result.message
        assert max(row["violation"] for row in result.history) < 1e3


def test_a_missing_entry_that_the_running_check_takes_for_noise():
    n = 60

    def constraints(x):
        return 1 - x - 1e-2 * np.roll(x, 1) + 1e-8 * np.array([noise(x[i : i + 1]) for i in range(n)])

    constraint = NonlinearConstraint(constraints, 0, np.inf, finite_diff_jac_sparsity=np.eye(n))
    with pytest.warns(OptimizeWarning, match="sparsity"):
        result = minimize(
            lambda x: -x.sum(), np.zeros(n), jac=lambda x: -np.ones(n), method=squid, constraints=constraint
        )
    assert_solved(result, np.full(n, 1 / 1.01), 1e-5)
    assert result.sparsity[0]["nonzeros"] >= 2 * n


@pytest.mark.parametrize("hours", [12, 18, 24])
def test_complementarity_does_not_bar_the_way(hours):
    """A store with losses never gains by buying and selling at once, so the linear program has the same answer."""
    price = 40 + 20 * np.sin(np.arange(hours) / 3) + 7 * np.cos(1.3 * np.arange(hours))
    trade, level = np.append(price, -price), np.hstack([0.9 * np.tri(hours), -np.tri(hours) / 0.9])
    constraints = [ineq(lambda x: np.append(2 - level @ x, 2 + level @ x)), eq(lambda x: -x[:hours] * x[hours:])]
    result = minimize(trade.dot, np.zeros(2 * hours), method=squid, bounds=[(0, 1)], constraints=constraints)
    best = linprog(trade, np.vstack([level, -level]), np.full(2 * hours, 2), bounds=(0, 1))
    assert result.success, result.message
    assert result.fun == pytest.approx(best.fun, rel=1e-3)
    assert result.nit <= 20


def test_a_stall_on_a_kink_points_to_minimax():
    """There are too many variables for the bundle method."""
    targets = np.linspace(1, 2, 210)
    result = minimize(
        lambda x: np.abs(x - targets)[:3].max() + np.sum((x - targets / 2) ** 2), 0 * targets, method=squid
    )
    assert_status(result, Status.STALLED)
    assert "sqpmethods.minimax" in result.message


@pytest.mark.parametrize("penalty", [100, 1e4, 1e6, 1e10])
@pytest.mark.parametrize("start", [(0.3, 0.5), (-2, 1), (0.9, -3)])
def test_a_fine_for_crossing_a_line_is_named_and_gives_no_false_success(method, start, penalty):
    """The objective falls right up to the line, so no point on it has a slope of zero."""

    def cost(x):
        return (x[0] - 2) ** 2 + x[1] ** 2 + penalty * (x[0] > 1)

    result = minimize(cost, start, method=method)
    assert_status(result, Status.STALLED)
    assert "jump" in result.message
    assert result.fun < cost(start)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_warm_start_with_constraints_in_other_units(unit):
    earlier, changed = DISC.solve(squid, 1, maxiter=4), DISC.but(ineq=lambda x: unit * np.array(DISC.ineq(x)))
    assert_solved(changed.solve(squid, 1, warm_start=earlier), DISC.solution, 1e-4)


def test_a_short_first_step_buys_the_diagonal_of_a_differenced_objective():
    """The diagonal is the whole Hessian here. Updates alone need an iteration for each variable."""
    weights = np.geomspace(1e2, 1e4, 20)
    result = minimize(lambda x: 1 + weights @ (x - 0.01) ** 2, np.zeros(20), method=squid)
    assert result.success
    assert result.nit <= 5
