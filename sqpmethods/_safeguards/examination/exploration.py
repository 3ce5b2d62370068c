"""Which directions the run's own steps have left in doubt.

A method can come to rest on a maximum or a saddle, as it does from a symmetric start. It has then never moved in some
directions. And where its steps have shown no curvature, a slight slope may still gain much.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.linalg.arrays import Array, inner, norm_inf, pseudorandom_vector
from ..._core.point import Point
from ..._methods.common.kkt_error import max_descent_moves
from .neighbourhood import Neighbourhood

UNEXPLORED_SHARE = 1e-5  # A direction's share in the run's steps, below which they have missed it.
MAX_SPANNED_VARIABLES = 60  # With more, no run is taken to have moved in every direction.
VALUE_SAMPLES = 3  # The unexplored directions that are sampled by values. Each pair of them costs a call.
GRADIENT_SAMPLES = 2  # Those that are sampled by given derivatives.
START_SAMPLES = 4  # Those that are sampled where the run rests on a start with equal or zero entries.


def doubtful_directions(near: Neighbourhood, recent: Sequence[Point], negligible: float) -> list[Array]:
    """Seeds for a sample of the curvature. There are none where the steps have shown it to be positive throughout."""
    point, n = near.point, near.problem.n
    if np.count_nonzero(near.multipliers[near.active]) >= n and not near.norm:  # a vertex
        return []
    others = [other for other in recent if other is not point]
    seeds = [] if _is_curved_enough(near, others, negligible) else [-near.gradient * near.lengths**2]
    count = VALUE_SAMPLES if point.difference_step else GRADIENT_SAMPLES
    unexplored = None
    if n <= MAX_SPANNED_VARIABLES and (unexplored := near.null_space) is not None and len(unexplored) and others:
        moves = (np.array([other.x for other in others]) - point.x) / near.lengths
        tangential = moves.dot((unexplored / near.lengths).T)
        shares, vectors = np.linalg.eigh(tangential.T.dot(tangential))
        unexplored = vectors[:, shares <= (UNEXPLORED_SHARE * norm_inf(moves.ravel())) ** 2].T.dot(unexplored)
    is_symmetric = not others and np.unique(np.abs(np.append(point.user_x, 0.0))).size <= n
    count = min(START_SAMPLES if is_symmetric else count, n if unexplored is None else len(unexplored))
    if unexplored is None:
        return seeds + [pseudorandom_vector(n, k) * near.lengths for k in range(count)]
    return seeds + [pseudorandom_vector(len(unexplored), k).dot(unexplored) for k in range(count)]


def _is_curved_enough(near: Neighbourhood, others: Sequence[Point], negligible: float) -> bool:
    """Whether the gradient that is left could gain little, at the least curvature that the last steps have shown."""
    point, lengths = near.point, near.lengths
    slope = norm_inf(near.gradient * np.minimum(lengths, max_descent_moves(near.problem, point, near.gradient)))
    if not slope or not others:
        return slope <= negligible
    move = others[-1].x - point.x
    curvature = inner(near.gradient_at(others[-1]) - near.gradient, move)
    return slope * slope * inner(move / lengths, move / lengths) <= negligible * abs(curvature)
