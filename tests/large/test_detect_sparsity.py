"""Bisection and the detection of a Jacobian's pattern, on functions whose patterns are given by construction."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sqpmethods._large.differences.bisection import Undefined, bisect_pattern, pattern_of
from sqpmethods._large.differences.detect_sparsity import SparsityDetector
from tests.core.differences.setups import SineSums, batch_of, random_pattern

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def bisected(pattern, columns, *limits):
    def depends(rows, blocks, block_of_column):
        return (pattern[rows] & (block_of_column == blocks[:, None])).any(axis=1)

    rows, columns, is_dense = bisect_pattern(depends, np.arange(len(pattern)), columns, pattern.shape, *limits)
    return pattern_of(rows, columns, pattern.shape).toarray() > 0, is_dense


@seeded
@given(st.integers(0, 2**32), st.integers(1, 37))
def test_bisection_lists_the_sparse_rows_within_the_searched_columns_and_marks_the_dense_ones(seed, n):
    rng = np.random.default_rng(seed)
    pattern, is_searched = random_pattern(rng, 12, n, min(n, 7)), rng.random(n) < 0.8
    found, is_dense = bisected(pattern, is_searched.nonzero()[0], 4)
    assert_array_equal(is_dense, (pattern & is_searched).sum(axis=1) > 4)
    assert_array_equal(found, pattern & is_searched & ~is_dense[:, None])


def test_bisection_is_abandoned_once_too_many_rows_are_dense():
    found, is_dense = bisected(np.vstack([np.ones((3, 16)), np.eye(16)]) > 0, np.arange(16), 4, 2)
    assert not found.any()
    assert is_dense.sum() == 3


def detected(function, x, bounds=None):
    detector = SparsityDetector.near(batch_of(function, x, bounds), x, np.ones(x.size))
    pattern, is_dense = detector.pattern(np.arange(detector.base.size), detector.negligible)
    return pattern.toarray() > 0, is_dense


@seeded
@given(st.integers(0, 2**32))
def test_a_random_pattern_is_found_exactly_though_its_entries_span_four_decades(seed):
    rng = np.random.default_rng(seed)
    pattern = random_pattern(rng, 30, 70, 5)
    entries = rng.choice([-1, 1], pattern.shape) * 10 ** rng.uniform(-2, 2, pattern.shape)
    found, is_dense = detected(SineSums(np.where(pattern, entries, 0.0)), rng.uniform(-1, 1, 70))
    assert_array_equal(found, pattern)
    assert not is_dense.any()


def test_the_calls_for_a_band_grow_as_the_logarithm_of_its_size():
    """At each halving a row has at most two pairs of blocks, which take four colours."""
    for n in (64, 1024):
        function = SineSums(np.eye(n) + np.eye(n, k=1))
        assert_array_equal(detected(function, np.zeros(n))[0], function.a > 0)
        assert function.calls <= 1 + 8 + 4 * np.log2(n)


def test_products_that_vanish_at_x_are_seen_and_fixed_variables_are_not():
    found, _ = detected(lambda x: [x[0] * x[1], x[2] + x[3]], np.zeros(4), [(-1, 1)] * 3 + [(0, 0)])
    assert_array_equal(found, [[1, 1, 0, 0], [0, 0, 1, 0]])


def test_dense_and_linear_rows_are_told_from_the_others():
    def function(x):
        return [x.sum(), x @ x, x[0] - x[1], x[0] ** 2]

    x = np.linspace(1, 2, 60)
    assert_array_equal(detected(function, x)[1], [True, True, False, False])
    detector = SparsityDetector.near(batch_of(function, x), x, np.ones(60))
    assert_array_equal(detector.linear_rows(), [True, False, True, False])


def test_a_function_that_is_defined_only_at_x_has_no_pattern():
    with pytest.raises(Undefined):
        detected(lambda x: np.where(x == 0, 0.0, np.nan), np.zeros(3))
