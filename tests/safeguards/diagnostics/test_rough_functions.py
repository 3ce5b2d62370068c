"""Single precision, noise and kinks: the answer is as close as the function allows, and the status is true."""

import zlib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from sqpmethods import Status, squid
from tests.checks import assert_solved, assert_status
from tests.problems import DISC, HS71, eq, ineq


def noise(x):
    """Between -1 and 1, with no order, but the same whenever x is."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1


def single(function):
    return lambda x: np.asarray(function(x.astype(np.float32)), dtype=np.float32)


def test_single_precision_throughout(method):
    result = DISC.but(f=single(DISC.f), ineq=single(DISC.ineq)).solve(method, 0)
    assert_solved(result, DISC.solution, 5e-3)


def test_single_precision_returned_as_a_python_float(method):
    """Nothing in its type shows that the usual difference step is lost in rounding."""
    result = DISC.but(f=lambda x: float(single(DISC.f)(x))).solve(method, 0)
    assert_solved(result, DISC.solution, 5e-3)


@pytest.mark.parametrize("problem", [DISC, DISC.but(ineq=None, solution=[3, 4]), HS71], ids=["disc", "free", "hs71"])
def test_noise_in_the_objective(method, problem):
    result = problem.but(f=lambda x: problem.f(x) + 1e-8 * noise(x)).solve(method, 0)
    assert_solved(result, problem.solution, 2e-3)


def test_noise_in_a_constraint(method):
    result = DISC.but(ineq=lambda x: [1 - x @ x + 1e-8 * noise(x)]).solve(method, 0)
    assert_solved(result, DISC.solution, 2e-3)


@pytest.mark.parametrize("amplitude", [1e-2, 1.0])
def test_heavy_noise_gives_no_false_success(method, amplitude):
    """Noise as large as the objective's changes near the minimum may stall the run. A hundredth of it must not."""
    result = DISC.but(f=lambda x: DISC.f(x) + amplitude * noise(x), ineq=None).solve(method, 0)
    assert result.success or amplitude == 1, result.message
    assert not result.success or DISC.f(result.x) <= 4 * amplitude  # twice the width of the noise


TARGET = np.array([2.0, -0.3, 0.6, -1.5])
KINKED = {
    # Each entry of the target is shrunk towards zero by 1.
    "abs in the objective": (lambda x: 0.5 * np.sum((x - TARGET) ** 2) + np.abs(x).sum(), (), [1, 0, 0, -0.5]),
    "abs in a constraint": (
        lambda x: np.sum((x - TARGET) ** 2),
        ineq(lambda x: 1.5 - np.abs(x).sum()),
        [1, 0, 0, -0.5],
    ),
    # The largest of the four products is least where all are equal.
    "max in the objective": (lambda x: np.max(x * [1, 2, 3, 6]), eq(lambda x: x.sum() - 12), [6, 3, 2, 1]),
    "max in a constraint": (lambda x: np.sum((x - TARGET) ** 2), ineq(lambda x: 0.5 - x.max()), [0.5, -0.3, 0.5, -1.5]),
}


@pytest.mark.parametrize("x0", [[0, 0, 0, 0], [0.9, 0.4, -0.7, 0.2]], ids=["on the kinks", "off them"])
@pytest.mark.parametrize("name", KINKED)
def test_a_solution_on_a_kink(method, name, x0):
    cost, constraints, solution = KINKED[name]
    assert_solved(minimize(cost, x0, method=method, constraints=constraints), solution, 2e-3)


def test_the_verdict_says_when_it_rests_on_nearby_gradients(method):
    """No single gradient is anywhere near zero. With a least value of zero, a Newton test could pass as well."""
    centre = np.array([np.pi, np.e])
    result = minimize(
        lambda x: np.abs(x - centre).sum() + 1, [0, 0], jac=lambda x: np.where(x > centre, 1, -1), method=method
    )
    assert_solved(result, centre, 1e-4)
    assert "kink" in result.message


def test_values_rounded_to_cents_have_differences_of_zero(method):
    """The cheapest quantities that fill the store are in proportion to the root of setup cost over space."""
    setup, space = np.array([900, 400, 250, 600]), np.array([1, 2, 1.5, 0.5])
    best = np.sqrt(setup / space) * 500 / np.sqrt(setup * space).sum()

    def cost(q):
        return np.sum(setup / q + 0.02 * space * q)

    store, bounds = ineq(lambda q: 500 - space @ q), [(1, 1000)] * 4
    result = minimize(lambda q: round(cost(q), 2), [50] * 4, method=method, bounds=bounds, constraints=store)
    assert result.success, result.message
    assert cost(result.x) <= cost(best) + 0.05


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda f, x: 10 * round(f / 10), "rounded values"),
        (lambda f, x: f + 30 * noise(x), "noise"),
        (lambda f, x: 1e10, "mark of failure. Return NaN"),
    ],
    ids=["rounded", "noisy", "failed"],
)
def test_a_stall_names_what_it_found(spoil, words):
    result = DISC.but(f=lambda x: spoil(DISC.f(x), x)).solve(squid, 0)
    assert_status(result, Status.STALLED)
    assert words in result.message


@pytest.mark.parametrize("big", [1e6, 1e10, 1e300])
def test_a_constant_that_marks_a_failed_model_is_no_minimum(method, big):
    """Spare capacity is shared in proportion to the root of the load."""
    load = np.array([3.0, 5.0, 2.0])

    def delay(rate):
        return big if np.any(rate <= load) else np.sum(load / (rate - load))

    budget = ineq(lambda rate: 11 - rate.sum())
    result = minimize(delay, [3.5, 7, 6.5], method=method, bounds=[(0, 50)] * 3, constraints=budget)
    if result.success or method is squid:
        assert_solved(result, load + np.sqrt(load) / np.sqrt(load).sum(), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_worst_error_of_a_fit_gets_no_false_success(degree):
    """Chebyshev: no polynomial of degree k - 1 comes closer to tᵏ on [0, 1] than 2 / 4ᵏ. The grid holds the extremes.

    The low degrees must be solved. The highest is so ill-conditioned that the run may fail.
    """
    t, k = (1 + np.cos(np.linspace(0, np.pi, 61))) / 2, degree + 1
    result = minimize(lambda c: np.abs(np.polyval(c, t) - t**k).max(), np.zeros(k), method=squid)
    assert result.success or degree == 5, result.message
    assert not result.success or result.fun <= 1.1 * 2 / 4**k


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 10])
def test_a_constraint_from_an_adaptive_integrator(n):
    """A damped mass is pushed to a stop at 2 with least effort. Its end state is affine in the pushes."""
    knots = np.linspace(0, 4, n)

    def end(u, rtol=1e-3):
        motion = solve_ivp(lambda t, y: [y[1], np.interp(t, knots, u) - y[0] - 0.3 * y[1]], (0, 4), [1, 0], rtol=rtol)
        return motion.y[:, -1] - [2, 0]

    drift = end(np.zeros(n), 1e-7)
    best = np.linalg.lstsq(np.column_stack([end(u, 1e-7) - drift for u in np.eye(n)]), -drift, rcond=None)[0]
    result = minimize(lambda u: u @ u, np.zeros(n), method=squid, constraints=eq(end))
    assert result.success or (n == 10 and "errors of about" in result.message), result.message
    assert result.fun == pytest.approx(best @ best, rel=0.05)
