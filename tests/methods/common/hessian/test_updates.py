"""The quasi-Newton updates, against the formulas and theorems of Nocedal and Wright, chapters 6 and 7."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sqpmethods._large.hessian.lbfgs import LBFGS, LBFGS_MEMORY
from sqpmethods._methods.common.hessian.updates import SR1, HybridSR1BFGS

N = 5


def bfgs(B, s, w):
    return B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(w, w) / (s @ w)


def as_array(update):
    return np.array([update.matrix.dot(unit) for unit in np.eye(N)])


def with_eigenvalues(rng, eigenvalues):
    Q = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return Q @ np.diag(eigenvalues) @ Q.T


def test_the_first_update_is_bfgs():
    s, w, update = np.arange(1.0, 6), np.array([3.0, 1, 8, 9, 20]), HybridSR1BFGS(N, 1.0)
    update.update(s, w)
    assert_allclose(update.matrix, bfgs(np.eye(N), s, w))


@pytest.mark.parametrize(
    ("start", "eigenvalues"), [(lambda: SR1(N), [-2, 1, 3, -4, 5]), (lambda: HybridSR1BFGS(N, np.ones(N)), range(2, 7))]
)
def test_n_independent_steps_recover_a_quadratic(start, eigenvalues):
    rng, update = np.random.default_rng(0), start()
    H = with_eigenvalues(rng, eigenvalues)
    for s in np.eye(N) + 0.2 * rng.standard_normal((N, N)):
        update.update(s, H @ s)
    assert_allclose(update.matrix, H, atol=1e-9)


def test_l_bfgs_is_bfgs_on_the_last_pairs():
    rng, update = np.random.default_rng(1), LBFGS(N, 1.0)
    pairs = [(s, with_eigenvalues(rng, range(1, 6)) @ s) for s in rng.standard_normal((LBFGS_MEMORY + 3, N))]
    for s, w in pairs:
        update.update(s, w)
    expected = (s @ w) / (s @ s) * np.eye(N)
    for s, w in pairs[-LBFGS_MEMORY:]:
        expected = bfgs(expected, s, w)
    assert_allclose(as_array(update), expected, atol=1e-10)


@pytest.mark.parametrize("kind", [HybridSR1BFGS, LBFGS])
def test_negative_curvature_is_damped_to_a_fifth(kind):
    s, update = np.ones(N), kind(N, 2.0)
    update.update(s, -2 * s)
    assert_allclose(s @ update.matrix.dot(s), 0.2 * 2.0 * N)


@pytest.mark.parametrize(("curvature", "expected"), [(0.5, 0.5), (-0.5, 0.5), (0.0, 0.02), (-9.0, 2.0)])
def test_the_first_curvature_of_either_sign_lowers_the_guess_in_all_other_directions(curvature, expected):
    s, update = np.eye(N)[0], HybridSR1BFGS(N, 2.0)
    update.update(s, curvature * s)
    assert_allclose(update.matrix.diagonal()[1:], expected)


@pytest.mark.parametrize("kind", [HybridSR1BFGS, LBFGS])
@settings(max_examples=30, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_arbitrary_pairs_keep_the_matrix_positive_definite(kind, seed):
    update = kind(N, 1.0)
    for s, w in np.random.default_rng(seed).standard_normal((8, 2, N)):
        update.update(s, w)
        assert np.linalg.eigvalsh(as_array(update))[0] > 0


@pytest.mark.parametrize("kind", [HybridSR1BFGS, LBFGS])
@pytest.mark.parametrize(("s", "w"), [(0.0, 1.0), (1.0, np.nan), (1.0, np.inf)])
def test_a_pair_without_information_is_skipped(kind, s, w):
    update = kind(N, 2.0)
    update.update(np.full(N, s), np.full(N, w))
    assert_allclose(as_array(update), 2 * np.eye(N))
