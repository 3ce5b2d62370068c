"""Both colourings against their definitions, and against colour counts known from graph theory."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sqpmethods._large.differences.colouring import colour_columns, colour_symmetric
from tests.core.differences.setups import random_pattern

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def band(n, half_width):
    return np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= half_width


@seeded
@given(st.integers(0, 2**32))
def test_each_column_takes_the_lowest_colour_that_no_earlier_neighbour_has(seed):
    pattern = random_pattern(np.random.default_rng(seed), 15, 20, 6)
    colours = colour_columns(sp.csr_array(pattern, dtype=float))
    for j, column in enumerate(pattern.T):
        taken = {colours[k] for k in range(j) if np.any(column & pattern[:, k])}
        assert colours[j] == (min(set(range(20)) - taken) if column.any() else -1)


@pytest.mark.parametrize("half_width", [0, 1, 4, 40])
def test_a_band_takes_as_many_colours_as_it_is_wide(half_width):
    assert colour_columns(sp.csr_array(band(100, half_width), dtype=float)).max() + 1 == 2 * half_width + 1


@seeded
@given(st.integers(0, 2**32))
def test_each_entry_of_a_symmetric_matrix_can_be_read_from_the_product_with_its_lower_colour(seed):
    rng = np.random.default_rng(seed)
    half = np.where(random_pattern(rng, 20, 20, 3), rng.uniform(1, 2, (20, 20)), 0.0)
    matrix = half + half.T
    colours = colour_symmetric(sp.csr_array(matrix))
    assert np.array_equal(colours < 0, ~matrix.any(axis=0))
    for i, j in zip(*matrix.nonzero(), strict=True):
        if colours[j] <= colours[i]:
            assert matrix[i] @ (colours == colours[j]) == matrix[i, j]


def test_symmetry_brings_an_arrow_down_from_n_colours_to_two():
    arrow = np.eye(50)
    arrow[7] = arrow[:, 7] = 1
    assert colour_columns(sp.csr_array(arrow)).max() + 1 == 50
    assert colour_symmetric(sp.csr_array(arrow)).max() + 1 == 2
