"""Looks for a direction of negative curvature at a stationary point.

A method can come to rest on a maximum or a saddle, as it does from a symmetric start. It has then never moved in some
directions, so only those are probed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, combinations
from math import inf

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dposv, dpotrf

from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.linalg.arrays import Array, dense, inner, norm_inf, pseudorandom_vector, transposed_product
from ..._core.point import Point
from ..._core.qp.solver import MAX_SMALL_QP_VARIABLES
from ..._large.linalg.sparse_plus_low_rank import identity
from ..._methods.common.kkt_error import max_descent_moves
from ..feasible_moves import move_within_bounds
from .descent_probes import MAX_PROBE_VIOLATION, NEGLIGIBLE_SHARE, Probes

CURVATURE_STEP = 1e-2  # The length of a probe for curvature, relative to the typical x.
MAX_CURVATURE_PROBES = 20  # The most directions probed in a thorough search.
GRADIENT_PROBES = 2  # The directions that a quick search probes by gradients.
VALUE_PROBES = 4  # The directions that a quick search probes by function values.
UNEXPLORED_SHARE = 1e-10  # The square of a direction's share in the run's steps, below which they have missed it.


def follow_negative_curvature(
    probes: Probes, recent: Sequence[Point], is_thorough: bool, known: Array | None = None
) -> Point | None:
    """A better point along the `known` direction of negative curvature, or along one that probes show."""
    point, n = probes.point, probes.problem.n
    is_probed = is_thorough or not _has_moved_in_all_directions(probes, recent)
    if known is None and not is_probed:
        return None
    probes.ignores_inactive |= not probes.norm and n > MAX_SMALL_QP_VARIABLES and not is_thorough
    explored = [other.x - point.x for other in recent] if n <= MAX_SMALL_QP_VARIABLES and not is_thorough else []
    directions: list[Array] = []
    if known is not None:
        directions = [known * (sign * CURVATURE_STEP / norm_inf(known / point.typical_x)) for sign in (1, -1)]
    margin = NEGLIGIBLE_SHARE * probes.merit(point) if probes.norm else 0.0
    if is_probed and (lower := _separate_degenerate_constraints(probes)) is not None:
        return lower
    for direction in chain(directions, _candidates(probes, explored, is_thorough) if is_probed else ()):
        for length in (10.0, 1.0):
            d = probes.project(length * direction)
            if d is not None and probes.is_better(trial := probes.corrected(d), margin + _first_order_gain(probes, d)):
                return trial
    return None


def _separate_degenerate_constraints(probes: Probes) -> Point | None:
    """Inequalities with dependent gradients may all gain room to second order, as when coinciding points move apart.

    No one set of multipliers shows that direction, but a pseudorandom one may. The objective is called only if the
    constraints promise a decrease.
    """
    problem, point = probes.problem, probes.point
    if probes.norm or probes.ignores_inactive or not (problem.user.functions and _may_be_degenerate(probes)):
        return None
    direction = np.where(probes.is_strongly_active[: problem.n], 0.0, pseudorandom_vector(problem.n, 0))
    if not (d := move_within_bounds(problem, point, 10 * CURVATURE_STEP * direction * point.typical_x)[0]).any():
        return None
    length, margin = norm_inf(d), _first_order_gain(probes, d) + NEGLIGIBLE_SHARE * point.gradient_norm
    for factor in (2.0, 1.0, 1.0):  # the first reflects d at the constraints that it crosses, to end inside them
        d = d + factor * probes.follow_up(problem.locate(point.x + d), length)
    if not inner(point.g, d) < -margin:
        return None
    trial = locate_keeping_feasible(problem, probes.solver, point, d)
    return trial if probes.is_better(trial, margin) else None


def _may_be_degenerate(probes: Probes) -> bool:
    """Whether an active constraint has no multiplier, or the active ones outnumber the variables that move them."""
    point, n = probes.point, probes.problem.n
    is_active = np.minimum(-point.lower[n:], point.upper[n:]) <= MAX_PROBE_VIOLATION
    if (is_active & ~probes.is_strongly_active[n:]).any():
        return True
    slopes = transposed_product(abs(point.J), is_active.astype(float)) * point.typical_x
    return bool(np.count_nonzero(is_active) > np.count_nonzero(slopes > CURVATURE_STEP * norm_inf(slopes)))


def _has_moved_in_all_directions(probes: Probes, recent: Sequence[Point]) -> bool:
    """Whether the run's steps and the normals of the strongly active constraints together span the whole space."""
    n, point = probes.problem.n, probes.point
    active = probes.is_strongly_active.nonzero()[0].tolist()
    if n > MAX_SMALL_QP_VARIABLES or len(recent) < 2:
        return len(active) >= n and (n > MAX_SMALL_QP_VARIABLES or max(active[:n]) < n)
    moves = np.array([other.x for other in recent]) - point.x
    gram = dsyrk(max(norm_inf(moves.ravel()), 1e-100) ** -2, moves.T, -1.0, identity(n, UNEXPLORED_SHARE, False))
    if constraints := [i - n for i in active if i >= n]:
        gram = dsyrk(1.0, dense(point.J).take(constraints, 0).T, 1.0, gram)
    for j in active[: len(active) - len(constraints)]:
        gram[j, j] += 1.0
    return not dpotrf(gram)[1]


def _first_order_gain(probes: Probes, d: Array) -> float:
    """The most that the remaining gradient could gain along d. Such a gain shows nothing new."""
    slopes = np.where(max_descent_moves(probes.problem, probes.point, probes.gradient) > 1e-8, probes.gradient, 0.0)
    return 2 * float(np.abs(slopes).dot(np.abs(d)))


def _candidates(probes: Probes, explored: list[Array], is_thorough: bool) -> Iterator[Array]:
    """The direction of least curvature among those probed, both ways, if that curvature is negative."""
    problem, typical_x = probes.problem, probes.point.typical_x
    is_differenced = not probes.norm and problem.user.objective.jac is None and problem.keep_feasible is None
    if is_differenced and problem.n <= MAX_CURVATURE_PROBES:
        moves, matrix = _curvature_from_values(probes, explored, problem.n if is_thorough else VALUE_PROBES)
    else:
        count = min(problem.n, MAX_CURVATURE_PROBES) if is_thorough else GRADIENT_PROBES
        moves, matrix = _curvature_from_gradients(probes, explored, count)
    flat = None
    if len(moves) and np.isfinite(matrix).all():
        curvatures, vectors = np.linalg.eigh(matrix)
        greatest = norm_inf(curvatures)
        error = NEGLIGIBLE_SHARE * greatest + 10 * CURVATURE_STEP * probes.point.gradient_error
        if curvatures[0] < -error:
            yield from (sign * vectors[:, 0] @ moves for sign in (1, -1))
        is_flat = curvatures < 3 * CURVATURE_STEP * greatest + error
        if curvatures[0] > 0 and np.count_nonzero(is_flat) <= 1:
            flat = vectors[:, is_flat].T @ moves
    if not is_thorough:
        return
    # Where the curvature is zero, as for x * y * z, only values can tell.
    if flat is not None and len(flat) <= 1:
        yield from (sign * direction for direction in flat for sign in (1, -1))
        return
    for direction in (typical_x, *(pseudorandom_vector(problem.n, k) * typical_x for k in range(4))):
        yield from (sign * CURVATURE_STEP * direction for sign in (1, -1))


def _curvature_from_gradients(probes: Probes, explored: list[Array], count: int) -> tuple[Array, Array]:
    """Lanczos directions as the rows of D, and D H D.T."""
    problem, point = probes.problem, probes.point
    moves: list[Array] = []
    changes: list[Array] = []
    for index in range(count):
        known = np.array([*explored, *moves])
        d = _new_move(probes, changes[-1], known) if changes and index % 4 else None
        if (
            d is None
            and (d := _new_move(probes, pseudorandom_vector(problem.n, index) * point.typical_x, known)) is None
        ):
            break
        near = locate_keeping_feasible(problem, probes.solver, point, d)
        if not probes.norm and not problem.may_call_objective(near):
            continue
        if not probes.norm and problem.user.objective.jac is None:
            problem.complete(near)
        if near.v < inf and problem.differentiate(near, objective=not probes.norm):
            moves.append(near.x - point.x)
            changes.append(probes.gradient_at(near) - probes.gradient)
    D, W = np.array(moves).reshape(-1, problem.n), np.array(changes).reshape(-1, problem.n)
    return D, (D @ W.T + W @ D.T) / 2


def _curvature_from_values(probes: Probes, explored: list[Array], count: int) -> tuple[Array, Array]:
    """The same for pseudorandom directions. Each pair costs one call, where a gradient would cost n."""
    problem, point, n = probes.problem, probes.point, probes.problem.n
    moves: list[Array] = []
    for index in range(count):
        d = _new_move(probes, pseudorandom_vector(n, index) * point.typical_x, np.array([*explored, *moves]))
        if d is None:
            break
        moves.append(np.clip(d, point.lower[:n], point.upper[:n]))

    def curvature(d: Array) -> float:
        near = problem.evaluate(point.x + d)
        return 2 * float(near.f - point.f + probes.y.dot(near.c - point.c) - probes.gradient.dot(d))

    matrix = np.diag([curvature(d) for d in moves])
    for i, j in combinations(range(len(moves)), 2):
        matrix[i, j] = matrix[j, i] = 2 * curvature((moves[i] + moves[j]) / 2) - (matrix[i, i] + matrix[j, j]) / 2
    return np.array(moves), matrix


def _new_move(probes: Probes, direction: Array, known: Array) -> Array | None:
    """A move in the critical cone, along the part of `direction` that is orthogonal to the `known` moves."""
    typical_x = probes.point.typical_x
    whole = norm_inf(direction / typical_x)
    if known.size:
        gram = known.dot(known.T)
        gram.ravel()[:: len(gram) + 1] += UNEXPLORED_SHARE * norm_inf(gram.ravel()) + 1e-300
        direction = direction - dposv(gram, known.dot(direction))[1].dot(known)
    if not (length := norm_inf(direction / typical_x)) > 1e-4 * whole:
        return None
    for sign in (1, -1):
        if (d := probes.project(sign * CURVATURE_STEP / length * direction)) is not None:
            return d * (CURVATURE_STEP / norm_inf(d / typical_x))
    return None
