"""Moves that ask a question of the functions, rather than seek a better point."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, norm_1
from .point import Point
from .problem import Problem


def move_within(problem: Problem, point: Point, d: Array) -> Array:
    """d, with each entry turned that has more room the other way, and then all if the rows favour that."""
    lower, upper, n = point.lower, point.upper, problem.n
    ahead, behind = np.where(d > 0, upper[:n], -lower[:n]), np.where(d > 0, -lower[:n], upper[:n])
    d = np.where((ahead < np.abs(d)) & (behind > ahead), -d, d)
    moves = [np.clip(each, lower[:n], upper[:n]) for each in (d, -d)]
    misses = [norm_1(np.clip(0.0, lower[n:] - (Jd := point.J.dot(each)), upper[n:] - Jd)) for each in moves]
    return moves[1] if misses[1] < 0.5 * misses[0] and norm_1(moves[1]) > 0.5 * norm_1(moves[0]) else moves[0]
