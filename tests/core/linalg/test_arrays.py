"""The operations on dense and sparse matrices, against NumPy's dense ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sqpmethods._core.linalg import arrays
from sqpmethods._large.linalg.pattern import Pattern
from sqpmethods._large.linalg.stacking import stacked


def random_matrix(seed, shape=(7, 5)):
    rng = np.random.default_rng(seed)
    matrix = np.where(rng.random(shape) < 0.4, rng.standard_normal(shape), 0.0)
    matrix[2] = 0.0
    return matrix


@pytest.mark.parametrize("n", [100, 256, 5000])
def test_the_1_norm_does_not_depend_on_where_the_vector_lies_in_memory(n):
    for seed in range(20):
        vector, norms = np.random.default_rng(seed).standard_normal(n), set()
        for offset in range(8):
            copy = np.empty(n + 8)[offset : offset + n]
            copy[:] = vector
            norms.add(arrays.norm_1(copy))
        assert len(norms) == 1
        assert_allclose(norms.pop(), np.linalg.norm(vector, 1))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_dense_and_sparse_matrices_give_the_same_results(form):
    matrix, rows, columns = random_matrix(0), np.arange(1.0, 8), np.arange(2.0, 7)
    assert_allclose(arrays.dense(arrays.scaled(form(matrix), rows, columns)), np.diag(rows) @ matrix @ np.diag(columns))
    assert_allclose(arrays.transposed_product(form(matrix), rows), matrix.T @ rows)
    assert_array_equal(arrays.row_maxima(form(matrix)), np.abs(matrix).max(axis=1))


def test_dense_and_sparse_parts_are_stacked():
    parts = [random_matrix(seed) for seed in range(3)]
    mixed = [parts[0], sparse.csr_array(parts[1]), np.asfortranarray(parts[2])]
    assert_array_equal(stacked(mixed, 5).toarray(), np.vstack(parts))


def test_new_entries_leave_the_original_matrix_unchanged():
    matrix = sparse.csr_array(random_matrix(0))
    assert_array_equal(arrays.with_data(matrix, 2 * matrix.data).toarray(), 2 * random_matrix(0))
    assert_array_equal(matrix.toarray(), random_matrix(0))


def test_a_pattern_grows_only_for_new_entries():
    one, other = (sparse.csr_array(random_matrix(seed, (6, 6))) for seed in range(2))
    pattern = Pattern(6)
    for terms, version in [([one], 1), ([one, other], 2), ([other], 2)]:
        assert_allclose(pattern.sum(terms).toarray(), sum(term.toarray() for term in terms))
        assert pattern.version == version


@pytest.mark.parametrize("n", [1, 3, 40])
def test_the_maximum_norm_shows_a_nan_wherever_it_is(n):
    for index in range(n):
        vector = -np.arange(1.0, n + 1)
        assert arrays.norm_inf(vector) == n
        vector[index] = np.nan
        assert np.isnan(arrays.norm_inf(vector))
