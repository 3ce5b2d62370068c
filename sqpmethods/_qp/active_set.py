"""Solves a QP from a guess of its active set: one KKT solve, a check of signs and limits, and a few corrections.

This is the primal-dual active-set method of Hintermüller, Ito and Kunisch. It may cycle, so its caller
keeps a QP solver in reserve. `sides` holds, for each limit, -1 or 1 where the step lies on its lower or
upper end, -2 or 2 where an elastic row is violated at that end, and 0 elsewhere.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, norm_inf, transposed_product
from .._linalg.kkt_dense import Factorisation
from .problem import FEASIBILITY, QP, Step

MANY = 100  # changes in one correction. More will not settle in a few corrections, unless they are falling fast.


def guess_sides(qp: QP, multipliers: Array | None) -> Array:
    if multipliers is None:
        sides = (qp.upper < 0).astype(np.int8) - (qp.lower > 0)
    else:
        sides = ((multipliers > 0) & (qp.upper < np.inf)).astype(np.int8) - ((multipliers < 0) & (qp.lower > -np.inf))
    sides[(qp.lower == qp.upper) & (sides == 0)] = 1
    if qp.weights is not None and multipliers is not None:
        n = qp.g.size
        sides[n:][np.abs(multipliers[n:]) >= qp.weights] *= 2
    return sides


def solve_on(qp: QP, sides: Array, kkt: Factorisation) -> Step | None:
    """The minimiser with the given limits as equalities and no others. None if H is not convex there."""
    n = qp.g.size
    held = np.abs(sides) == 1
    if not kkt.factor(qp.H, qp.J, held, qp.dual_regularization):
        return None
    rhs = np.where(held, np.where(sides > 0, qp.upper, qp.lower), 0.0)
    fixed, g = rhs[:n].copy(), qp.g
    prices = None
    if qp.weights is not None and np.count_nonzero(violated := np.abs(sides[n:]) == 2):
        prices = np.where(violated, np.copysign(qp.weights, sides[n:]), 0.0)
        g = g + transposed_product(qp.J, prices)
    if np.count_nonzero(fixed):
        rhs[:n] = -g - qp.H.dot(fixed)
        rhs[n:] -= qp.J.dot(fixed)
    else:
        rhs[:n] = -g
    if (multipliers := kkt.solve(rhs)) is None:
        return None
    d = multipliers[:n] + fixed
    if prices is not None:
        multipliers[n:] += prices
    multipliers[:n] = 0.0
    if np.count_nonzero(held[:n]):
        multipliers[:n] -= held[:n] * (qp.g + qp.H.dot(d) + transposed_product(qp.J, multipliers[n:]))
    return Step(d, multipliers)


def correct_sides(qp: QP, sides: Array, kkt: Factorisation, corrections: int, is_close: bool) -> Step | None:
    """The solution of `qp`, if so many corrections of `sides` reach it. A guess that `is_close` must start well."""
    n, fewest = qp.g.size, MANY if is_close else np.inf
    for _ in range(corrections + 1):
        if type(qp.J) is np.ndarray and np.count_nonzero(np.abs(sides[n:]) == 1) > 2 * n:
            return None  # far more rows than can hold at once, and a dense factorisation costs their cube
        if (step := solve_on(qp, sides, kkt)) is None:
            return None
        values = np.concatenate([step.d, qp.J.dot(step.d)])
        if qp.dual_regularization:
            values[n:] -= qp.dual_regularization * step.y
        slack = FEASIBILITY * max(1.0, norm_inf(values))
        beyond = (values > qp.upper + slack).astype(np.int8) - (values < qp.lower - slack)
        better = _next_sides(qp, sides, step, beyond, values)
        changes = int(np.count_nonzero(better != sides))
        if not changes:
            # Held rows are missed only if they contradict each other.
            missed = np.abs(values - np.where(sides > 0, qp.upper, qp.lower))[np.abs(sides) == 1]
            return step if missed.max(initial=0.0) <= 100 * slack else None
        if changes > max(MANY, fewest / 3):
            return None
        sides, fewest = better, min(fewest, changes)
    return None


def _next_sides(qp: QP, sides: Array, step: Step, beyond: Array, values: Array) -> Array:
    better = np.where(sides == 0, beyond, sides)
    pulling = sides * step.multipliers < -1e-12 * norm_inf(qp.g)
    better[pulling & (qp.lower < qp.upper)] = 0
    if qp.weights is not None:
        n = qp.g.size
        rows, old = better[n:], sides[n:]
        overpriced = (np.abs(rows) == 1) & (np.abs(step.y) > qp.weights)
        rows[overpriced] = 2 * np.sign(step.y[overpriced])
        rows[((old == 2) & (values[n:] < qp.upper[n:])) | ((old == -2) & (values[n:] > qp.lower[n:]))] //= 2
    return better
