"""The steps of Gould, Loh and Robinson's Algorithm 1, as published."""

import re
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods import Status, fisqp
from sqpmethods._methods.fisqp.trust_region import trust_region_step
from tests.checks import assert_solved, assert_status, violation
from tests.problems import DISC, HS71, ISOLATED, MARATOS, Problem
from tests.spies import assert_within_bounds, watch

# Hock and Schittkowski's problem 6, from a start where the filter comes to block a step.
BLOCKED = Problem(lambda x: (1 - x[0]) ** 2, [-2, 2], eq=lambda x: [10 * (x[1] - x[0] ** 2)], solution=[1, 1])


@pytest.mark.parametrize("problem", [DISC, HS71, MARATOS], ids=["disc", "hs71", "maratos"])
def test_solves(problem, order):
    result = problem.solve(fisqp, order, as_published=True, tol=1e-5)
    assert_solved(result, problem.solution, 1e-4)
    assert result.termination["test"] == "absolute_kkt"


def test_line_7_ends_at_an_infeasible_stationary_point():
    result = ISOLATED.solve(fisqp, 2, as_published=True)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, ISOLATED.solution, atol=1e-3)


def test_line_7_ends_at_a_smooth_minimum_of_the_violation():
    """The LP's step is as long as its radius there, so its decrease is a hundred times the violation's slope."""
    bowl = Problem(lambda x: x[0], [2e-7], ineq=lambda x: [-1 - x @ x])
    result = bowl.solve(fisqp, 2, as_published=True)
    assert_status(result, Status.INFEASIBLE)
    assert result.nit == 0


def test_penalty_mode_is_entered_and_left():
    result, iterates = BLOCKED.trace(fisqp, as_published=True, history=True)
    assert_solved(result, BLOCKED.solution, 1e-4)
    kinds = "".join(row["kind"] for row in result.history[1:])
    assert re.search("bp+[ov]", kinds), kinds
    assert not re.search("b[^p]|[ov]p", kinds), kinds
    for (old, new), row in zip(pairwise(iterates), result.history[1:], strict=True):
        change = violation(BLOCKED, new) - violation(BLOCKED, old)
        if row["kind"] == "b":  # (2.33)
            assert change < 0
        if row["kind"] in "bp":  # (2.34)
            assert BLOCKED.f(new) - BLOCKED.f(old) + row["penalty"] * change <= 1e-12


def test_the_first_filter_is_empty():
    """So the full step along the tangent is an o-pair, however far from the parabola it ends."""
    problem = Problem(lambda x: -100 * x[0], [0, 0], eq=lambda x: [x[1] - x[0] ** 2])
    row = problem.solve(fisqp, as_published=True, history=True, maxiter=1).history[1]
    assert (row["kind"], row["violation"]) == ("o", pytest.approx(1e4))


def test_the_accelerator_follows_negative_curvature_to_its_radius():
    """B is diag(5, 1), so the predictor is (-0.4, 0). With λ = 2, (2.25) adds -1.2 / 4 in x[0] and the rest in x[1]."""
    saddle = Problem(lambda x: x[0] ** 2 - x[1] ** 2, [1, 0])
    _, iterates = saddle.trace(fisqp, 2, as_published=True, accelerator_radius=0.5, maxiter=1)
    assert_allclose(np.abs(iterates[1]), [0.3, 0.4])


def test_the_accelerator_keeps_the_active_constraints():
    saddle = Problem(lambda x: x[0] ** 2 - x[1] ** 2 - 3 * x[2] ** 2, [1, 0, 1], eq=lambda x: [x[2] - 1])
    _, iterates = saddle.trace(fisqp, 2, as_published=True, accelerator_radius=2, maxiter=1)
    assert iterates[1][2] == pytest.approx(1)
    assert abs(iterates[1][1]) > 1.5


def test_the_accelerator_stays_within_the_bounds():
    saddle = Problem(lambda x: x[0] ** 2 - x[1] ** 2, [1, 0.1], bounds=[(-2, 2)] * 2)
    result, spies = watch(saddle, fisqp, 2, as_published=True)
    assert_solved(result, [0, 2])
    assert_within_bounds(spies, saddle.bounds)


def test_a_rejected_step_is_halved_and_never_corrected():
    _, spies = watch(MARATOS, fisqp, as_published=True, maxiter=1)
    moves = np.array([x for x in spies["fun"].points if np.isrealobj(x)][1:4]) - MARATOS.x0
    assert_allclose(moves[1:], moves[:-1] / 2)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("radius", [1e-3, 1.0, 100.0])
@pytest.mark.parametrize("kind", ["convex", "indefinite", "hard case", "linear", "stationary"])
def test_the_trust_region_step_is_a_global_minimiser(kind, radius, seed):
    """By the conditions of Nocedal and Wright's Theorem 4.1."""
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    eigenvalues = {"convex": [0.5, 1, 2, 9], "linear": [0, 0, 0, 0]}.get(kind, [-2, -1, 0, 3])
    mask = {"hard case": [0, 1, 1, 1], "stationary": [0, 0, 0, 0]}.get(kind, 1)
    H, g = Q * eigenvalues @ Q.T, Q @ (rng.normal(size=4) * mask)
    s = trust_region_step(H, g, radius)
    multiplier = -s @ (H @ s + g) / (s @ s)
    assert np.linalg.norm(s) <= radius * (1 + 1e-9)
    assert_allclose(H @ s + multiplier * s, -g, atol=1e-9)
    assert multiplier >= max(0, -eigenvalues[0]) - 1e-9
    assert multiplier < 1e-9 or np.linalg.norm(s) == pytest.approx(radius)


@pytest.mark.parametrize("n", [0, 2])
def test_the_trust_region_step_of_a_constant_is_zero(n):
    assert trust_region_step(np.zeros((n, n)), np.zeros(n), 1.0).tolist() == [0] * n
