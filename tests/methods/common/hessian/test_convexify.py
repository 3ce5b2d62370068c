"""Convexification and the search for negative curvature, against eigenvalues on the null space."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from sqpmethods._core.curvature import is_nearly_convex, least_curvature
from sqpmethods._core.linalg.kkt_dense import DenseKKT
from sqpmethods._methods.common.hessian.convexify import convexify_dense

WORKING_SET = np.array([1, 0, 0, 0, 0, 0, 1, 0, 1], dtype=bool)
seeds = pytest.mark.parametrize("seed", range(5))


def with_reduced_eigenvalues(seed, eigenvalues):
    """An indefinite H, a Jacobian, and a basis Z of the working set's null space with Z.T H Z = diag(eigenvalues)."""
    rng = np.random.default_rng(seed)
    J, H = rng.standard_normal((3, 6)), rng.standard_normal((6, 6))
    Z, H = null_space(np.vstack([np.eye(6), J])[WORKING_SET]), H + H.T - 5 * np.eye(6)
    return H + Z @ (np.diag(eigenvalues) - Z.T @ H @ Z) @ Z.T, J, Z


@seeds
def test_only_the_eigenvalues_that_are_not_positive_change_on_the_null_space(seed):
    H, J, Z = with_reduced_eigenvalues(seed, [2.0, -3.0, 0.0])
    convex = convexify_dense(H, J, WORKING_SET, 1e-8, 0.25)
    assert np.linalg.eigvalsh(convex)[0] > 0
    assert_allclose(Z.T @ convex @ Z, np.diag([2.0, 3.0, 0.25]), atol=1e-9)


@seeds
def test_the_newton_step_on_the_working_set_survives(seed):
    H, J, Z = with_reduced_eigenvalues(seed, [2.0, 3.0, 1.0])
    convex = convexify_dense(H, J, WORKING_SET, 1e-8, 0.25)
    assert np.linalg.eigvalsh(convex)[0] > 0
    assert_allclose(Z.T @ convex, Z.T @ H, atol=1e-9)


def test_a_positive_definite_matrix_is_not_changed():
    H = np.diag(np.arange(1.0, 7))
    assert convexify_dense(H, np.ones((3, 6)), WORKING_SET, 1e-8, 0.25) is H


@seeds
def test_finds_the_negative_eigenvalue_and_its_vector(seed):
    H, J, Z = with_reduced_eigenvalues(seed, [2.0, -0.3, 4.0])
    curvature, direction = least_curvature(H, J, WORKING_SET, 0.0, DenseKKT())
    assert not is_nearly_convex(H, J, WORKING_SET, DenseKKT())
    assert_allclose(curvature, 0.3, rtol=1e-2)
    assert_allclose(abs(direction @ Z[:, 1]), 1, rtol=1e-2)


@seeds
def test_zero_curvature_is_not_negative(seed):
    H, J, _ = with_reduced_eigenvalues(seed, [2.0, 0.0, 4.0])
    assert least_curvature(H, J, WORKING_SET, 0.0, DenseKKT()) == (0.0, None)
