"""Solves a QP from a guess of its active set, by the primal-dual active-set method of Hintermüller, Ito and Kunisch.

Each iteration solves the equality-constrained QP on the working set. It then adds every violated constraint, and drops
every one whose multiplier has the wrong sign. The method may cycle, so its caller keeps another solver in reserve.

The working set is an array `status`, with one code for each bound and constraint:

    0       inactive
    -1, 1   active at its lower or its upper bound
    -2, 2   elastic, and violated below or above
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Array, norm_inf, transposed_product
from ..linalg.kkt import Factorisation
from .problem import QP, QP_FEASIBILITY_TOLERANCE, Step

MAX_WORKING_SET_CHANGES = 100  # An iteration may make more changes only while their number is falling fast.


def guess_working_set(qp: QP, multipliers: Array | None) -> Array:
    """The equalities, and the constraints that have `multipliers` or, without those, that d = 0 violates."""
    if multipliers is None:
        at_upper, at_lower = qp.upper < 0, qp.lower > 0
    else:
        at_upper, at_lower = (multipliers > 0) & (qp.upper < np.inf), (multipliers < 0) & (qp.lower > -np.inf)
    status = _signs(at_upper, at_lower)
    status[(qp.lower == qp.upper) & (status == 0)] = 1
    if qp.weights is not None and multipliers is not None:
        n = qp.g.size
        status[n:][np.abs(multipliers[n:]) >= qp.weights] *= 2
    return status


def _signs(positive: Array, negative: Array) -> Array:
    return np.subtract(positive, negative, dtype=np.int8)


def solve_on_working_set(qp: QP, status: Array, kkt: Factorisation) -> Step | None:
    """The minimiser with the working set as equalities. None if the reduced Hessian is not positive definite."""
    n = qp.g.size
    active = np.abs(status) == 1
    if not kkt.factor(qp.H, qp.J, active, qp.dual_regularization):
        return None
    rhs = np.where(active, np.where(status > 0, qp.upper, qp.lower), 0.0)
    fixed_step, g = rhs[:n].copy(), qp.g
    elastic_multipliers = None
    if qp.weights is not None and np.count_nonzero(violated := np.abs(status[n:]) == 2):
        elastic_multipliers = np.where(violated, np.copysign(qp.weights, status[n:]), 0.0)
        g = g + transposed_product(qp.J, elastic_multipliers)
    if np.count_nonzero(fixed_step):
        rhs[:n] = -g - qp.H.dot(fixed_step)
        rhs[n:] -= qp.J.dot(fixed_step)
    else:
        rhs[:n] = -g
    if (multipliers := kkt.solve(rhs)) is None:
        return None
    d = multipliers[:n] + fixed_step
    if elastic_multipliers is not None:
        multipliers[n:] += elastic_multipliers
    multipliers[:n] = 0.0
    if np.count_nonzero(active[:n]):
        gradient = qp.g + qp.H.dot(d) + transposed_product(qp.J, multipliers[n:])
        multipliers[:n] -= np.where(active[:n], gradient, 0.0)
    return Step(d, multipliers)


def solve_active_set(qp: QP, status: Array, kkt: Factorisation, max_updates: int, expect_few: bool) -> Step | None:
    """The solution of `qp`, if at most `max_updates` updates of the working set reach it.

    With `expect_few`, it gives up at once if the first update makes many changes.
    """
    n, fewest_changes = qp.g.size, MAX_WORKING_SET_CHANGES if expect_few else np.inf
    rate = min(1.0, max(1 / 3, max_updates / 15))  # at which many changes must fall to end in time
    for _ in range(max_updates + 1):
        if type(qp.J) is np.ndarray and np.count_nonzero(np.abs(status[n:]) == 1) > 2 * n:
            return None  # far more constraints than can be active at once, and a dense factorisation costs their cube
        if (step := solve_on_working_set(qp, status, kkt)) is None:
            return None
        values = np.concatenate([step.d, qp.J.dot(step.d)])
        if qp.dual_regularization:
            values[n:] -= qp.dual_regularization * step.y
        tolerance = QP_FEASIBILITY_TOLERANCE * max(1.0, norm_inf(values))
        updated = _updated_working_set(qp, status, step, values, tolerance)
        changes = int(np.count_nonzero(updated != status))
        if not changes:
            # Active constraints are violated only if they are inconsistent.
            residuals = np.abs(values - np.where(status > 0, qp.upper, qp.lower))[np.abs(status) == 1]
            return step if residuals.max(initial=0.0) <= 100 * tolerance else None
        if changes > max(MAX_WORKING_SET_CHANGES, fewest_changes * rate):
            return None
        status, fewest_changes = updated, min(fewest_changes, changes)
    return None


def _updated_working_set(qp: QP, status: Array, step: Step, values: Array, tolerance: float) -> Array:
    violations = _signs(values > qp.upper + tolerance, values < qp.lower - tolerance)
    updated = np.where(status == 0, violations, status)
    has_wrong_sign = status * step.multipliers < -1e-12 * norm_inf(qp.g)
    updated[has_wrong_sign & (qp.lower < qp.upper)] = 0
    if qp.weights is not None:
        n = qp.g.size
        new, old = updated[n:], status[n:]
        exceeds_weight = (np.abs(new) == 1) & (np.abs(step.y) > qp.weights)
        new[exceeds_weight] = 2 * np.sign(step.y[exceeds_weight])
        no_longer_violated = ((old == 2) & (values[n:] < qp.upper[n:])) | ((old == -2) & (values[n:] > qp.lower[n:]))
        new[no_longer_violated] //= 2
    return updated
