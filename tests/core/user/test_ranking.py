"""The order in which points are preferred."""

from itertools import pairwise
from math import inf, nan

from sqpmethods._core.user.ranking import rank


def test_feasible_points_come_first_by_objective_and_the_others_by_violation():
    best_first = [(1e-9, -1.0), (0.0, 2.0), (0.0, nan), (1e-6, -9.0), (1.0, -99.0), (nan, -inf)]
    assert all(rank(*better) < rank(*worse) for better, worse in pairwise(best_first))
