"""Each KKT factorisation alone, against NumPy's solution and eigenvalues of the assembled matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space

from sqpmethods._core.linalg.kkt_dense import DenseKKT
from sqpmethods._large.linalg.kkt_condensed import CondensedKKT
from sqpmethods._large.linalg.kkt_sparse import SparseKKT
from sqpmethods._large.linalg.sparse_plus_low_rank import SparsePlusLowRank

N, M = 9, 5


def dense_form(H, J):
    return H, J


def sparse_form(H, J):
    return SparsePlusLowRank(sparse.csr_array(H), definite=False), sparse.csr_array(J)


def low_rank_form(H, J):
    vectors, weights = np.random.default_rng(9).standard_normal((2, len(H))), np.array([1.5, -0.7])
    rest = sparse.csr_array(H - vectors.T @ np.diag(weights) @ vectors)
    return SparsePlusLowRank(rest, vectors, weights, definite=False), sparse.csr_array(J)


every_factorisation = pytest.mark.parametrize(
    ("kind", "form"),
    [(DenseKKT, dense_form), (CondensedKKT, dense_form), (SparseKKT, sparse_form), (SparseKKT, low_rank_form)],
)


def random_system(seed, least_reduced_eigenvalue):
    """An indefinite H whose least eigenvalue on the working set's null space is as given."""
    rng = np.random.default_rng(seed)
    H, J = rng.standard_normal((N, N)), rng.standard_normal((M, N))
    H = H + H.T
    working_set = np.concatenate([rng.permutation(N) < 2, rng.permutation(M) < 3])
    Z = null_space(np.vstack([np.eye(N), J])[working_set])
    H += (least_reduced_eigenvalue - np.linalg.eigvalsh(Z.T @ H @ Z)[0]) * np.eye(N)
    return H, J, working_set, rng.standard_normal(N + M)


def expected_solution(H, J, working_set, delta, rhs):
    unknowns = np.concatenate([~working_set[:N], working_set[N:]])
    matrix, solution = np.block([[H, J.T], [J, -delta * np.eye(M)]]), np.zeros(N + M)
    solution[unknowns] = np.linalg.solve(matrix[np.ix_(unknowns, unknowns)], rhs[unknowns])
    return solution


@every_factorisation
@pytest.mark.parametrize("delta", [0.0, 1e-3])
def test_one_object_solves_a_sequence_of_systems(kind, form, delta):
    kkt = kind()
    for seed in range(10):
        H, J, working_set, rhs = random_system(seed, 30.0 if seed % 2 else 0.5)
        assert kkt.factor(*form(H, J), working_set, delta)
        assert_allclose(kkt.solve(rhs), expected_solution(H, J, working_set, delta, rhs), atol=1e-7)


@every_factorisation
@pytest.mark.parametrize("eigenvalue", [-1.0, -1e-2, 1e-2, 1.0])
def test_the_inertia_is_correct_exactly_when_the_reduced_hessian_is_positive_definite(kind, form, eigenvalue):
    for seed in range(10):
        H, J, working_set, _ = random_system(seed, eigenvalue)
        assert kind().factor(*form(H, J), working_set, 0.0) == (eigenvalue > 0)


@every_factorisation
def test_a_new_working_set_with_the_same_matrices_is_factored_anew(kind, form):
    H, J, working_set, rhs = random_system(0, 30.0)
    kkt, matrices = kind(), form(H, J)
    for changed in (0, N, N + 1, 3):
        working_set = working_set.copy()
        working_set[changed] = not working_set[changed]
        assert kkt.factor(*matrices, working_set, 0.0)
        assert_allclose(kkt.solve(rhs), expected_solution(H, J, working_set, 0.0, rhs), atol=1e-7)


@every_factorisation
def test_a_repeated_constraint_does_not_change_the_step(kind, form):
    H, J, _, rhs = random_system(1, 30.0)
    J[1], rhs[N + 1] = J[0], rhs[N]
    kkt = kind()
    assert kkt.factor(*form(H, J), np.arange(N + M) >= N, 0.0)
    expected = expected_solution(H, J, (np.arange(N + M) >= N) & (np.arange(N + M) != N), 0.0, rhs)
    assert_allclose(kkt.solve(rhs)[:N], expected[:N], atol=1e-7)


@pytest.mark.parametrize(("kind", "form"), [(CondensedKKT, dense_form), (SparseKKT, low_rank_form)])
def test_refinement_removes_a_large_regularisation(kind, form):
    H, J, _, rhs = random_system(2, 30.0)
    diagonal, system = np.concatenate([np.arange(N), -np.arange(1.0, M + 1)]), kind()
    system.load(*form(H, J), 0.5)
    assert system.factor_with_diagonal(diagonal, np.repeat([1e-2, -1e-3], [N, M]), np.ones(N + M, dtype=bool))
    solution, residual = system.solve_refined(rhs, 1e-12)
    matrix = np.block([[0.5 * H, J.T], [J, np.zeros((M, M))]]) + np.diag(diagonal)
    assert residual <= 1e-12
    assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-10)
