"""Looks for a way down from a point at which first derivatives show none.

A method can come to rest on a maximum or a saddle, as from a symmetric start, or ignore a variable whose unit
makes its slope tiny. Both leave a trace: directions in which the run never moved. Only those are probed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, combinations
from math import inf

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dposv, dpotrf

from .._linalg.arrays import Array, norm_inf, pseudorandom_vector, transposed_product
from .._linalg.sparse_plus_low_rank import identity
from .._qp.problem import QP, Step
from .._qp.solver import SMALL, QPSolver, least_dual_regularization
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import bounds_admitting_zero, room
from .._sqp.line_search import linear_violation
from .._sqp.projection import locate_keeping_feasible

PROBE = 1e-2  # length of a probe for curvature, relative to the size of x
DISTANCES = (0.01, 0.03, 0.1, 0.3)  # of probes by value, relative to the sizes
MOST_PROBES = 20  # of curvature, at a point that the run has not moved to; otherwise two gradients or four values do
MOST_STRETCHED = 10  # variables
IDLE = 1e-4  # a variable's move over the run, relative to its size, that counts as none
UNBALANCED = 0.1  # the share of a variable's slopes that they must fail to cancel
NEGLIGIBLE = 1e-6  # a violation, and relative to the greatest, a gain, a multiplier or a curvature
UNEXPLORED = 1e-10  # the square of a direction's share in the run's moves, below which they missed it
LEAST_LEFT = 1e-3  # of a direction, once the limits have had their share


class Escape:
    """The search from one point. With `norm` 1 or 2 it lowers that norm of the violation, and with 0 the objective."""

    def __init__(
        self, problem: ScaledProblem, solver: QPSolver, point: Point, multipliers: Array, norm: int = 0
    ) -> None:
        self.problem, self.solver, self.point, self.norm = problem, solver, point, norm
        self.multipliers, self.y = multipliers, multipliers[problem.n :]
        self.typical_x = point.typical_x

    @cached_property
    def gradient(self) -> Array:
        return self._gradient(self.point)

    def _gradient(self, point: Point) -> Array:
        rows = transposed_product(point.J, self.y)
        return rows if self.norm else point.g + rows

    def _merit(self, point: Point) -> float:
        if self.norm:
            return float(np.linalg.norm(point.signed_violation, self.norm))
        return point.f + 2 * norm_inf(self.y) * max(0.0, point.v - self.problem.violation_noise)

    def _is_better(self, trial: Point, margin: float) -> bool:
        if not self.norm:
            if trial.v > self.point.v + NEGLIGIBLE + self.problem.violation_noise:
                return False
            self.problem.complete(trial)
            margin += self.problem.least_significant_decrease(self.point)
            if not trial.f < self.point.f:
                return False
        if not self._merit(trial) < self._merit(self.point) - margin - self.problem.violation_noise * bool(self.norm):
            return False
        if self.problem.may_call_objective(self.point) and not self.problem.may_call_objective(trial):
            return False
        self.problem.complete(trial)
        return (trial.f < inf or not self.problem.may_call_objective(trial)) and self.problem.differentiate(trial)

    # Variables in the wrong unit

    def stretch(self, first: Point, margin: float) -> Point | None:
        """A better point far along a variable that has not moved since `first`, though nothing balances its slope."""
        point, problem = self.point, self.problem
        idle = np.abs(point.x - first.x) < (inf if self.norm else IDLE) * self.typical_x
        if not np.count_nonzero(idle) or not np.count_nonzero(idle := idle & (self.multipliers[: problem.n] == 0)):
            return None
        terms = transposed_product(abs(point.J), np.abs(self.y)) + (0.0 if self.norm else np.abs(point.g))
        unbalanced = np.abs(self.gradient) > UNBALANCED * np.maximum(terms, 0.0 if self.norm else np.abs(first.g))
        unseen = (terms == 0) & problem.differences.real  # a difference may be lost in rounding
        for j in (idle & (unbalanced | unseen)).nonzero()[0][:MOST_STRETCHED]:
            for sign in (-np.sign(self.gradient[j]),) if self.gradient[j] else (1.0, -1.0):
                if (found := self._stretch_along(j, sign, margin)) is not None:
                    return found
        return None

    def _stretch_along(self, j: int, sign: float, margin: float) -> Point | None:
        point, way = self.point, self.point.upper[j] if sign > 0 else -self.point.lower[j]
        start, noise = self._merit(point), self.problem.least_significant_decrease(point)
        if way <= PROBE * self.typical_x[j]:
            return None
        for length in 0.5 * self.typical_x[j] * 100.0 ** np.arange(7):
            d = np.zeros(point.x.size)
            d[j] = sign * length
            if not self.norm and linear_violation(point, point.J.dot(d)) > point.v + NEGLIGIBLE:
                break
            trial = (
                self.problem.locate(point.x + d)
                if self.norm
                else locate_keeping_feasible(self.problem, self.solver, point, d)
            )
            if self._is_better(trial, margin):
                return trial
            if length >= way or not self._merit(trial) <= start + noise:
                break
        return None

    # Slopes that cannot be trusted

    def downhill(self, trail: Sequence[Point], margin: float) -> Point | None:
        """A point lower by `margin`, by values alone: along what is left of the slope, or the way that the run came."""
        point = self.point
        self._enter_cone(has_trail=False)
        ways = [-self.gradient * self.typical_x**2, *(point.x - trail[k].x for k in {0, len(trail) // 2} if trail)]
        for way in ways:
            if not (longest := norm_inf(way / self.typical_x)):
                continue
            for length in DISTANCES:
                d = self._project(way * (length / longest))
                if d is None:
                    break
                if self._is_better(trial := self._restored(d), margin):
                    return trial
                if not trial.f < point.f + margin + self.problem.least_significant_decrease(
                    point
                ):  # past the lowest point
                    break
        return None

    # Maxima and saddles

    def descend(self, trail: Sequence[Point], thorough: bool, bent: Array | None = None) -> Point | None:
        """A better point along a direction of negative curvature: `bent`, if Hessians show one, or one from probes.

        `trail` holds the run's recent points.
        """
        is_probed = thorough or not self._has_seen_all(trail)
        if bent is None and not is_probed:
            return None
        self._enter_cone(has_trail=not thorough)
        is_known = not thorough and self.problem.n <= SMALL
        explored = [other.x - self.point.x for other in trail] if is_known else []
        shown = [] if bent is None else [bent * (sign * PROBE / norm_inf(bent / self.typical_x)) for sign in (1, -1)]
        margin = NEGLIGIBLE * self._merit(self.point) if self.norm else 0.0
        for direction in chain(shown, self._candidates(explored, thorough) if is_probed else ()):
            for length in (10.0, 1.0):
                d = self._project(length * direction)
                if d is not None and self._is_better(trial := self._restored(d), margin + self._slope_error(d)):
                    return trial
        return None

    def _enter_cone(self, has_trail: bool) -> None:
        """Sets the limits on a probe's move."""
        held, (lower, upper) = self._held(), bounds_admitting_zero(self.point)
        self._cone, self._has_trail = (np.where(held, 0.0, lower), np.where(held, 0.0, upper)), has_trail
        if self.norm:  # a violated row may change either way
            self._cone[0][self._violated], self._cone[1][self._violated] = -inf, inf
        self._identity = identity(self.problem.n, 1.0, self.problem.user.sparse)
        is_curved = self.problem.n <= SMALL and bool(self.problem.user.functions) and np.count_nonzero(held) > 1
        self._dual_regularization = (
            least_dual_regularization(self._identity) * is_curved
        )  # or dependent rows, blurred, would leave no move

    def _has_seen_all(self, trail: Sequence[Point]) -> bool:
        """Whether the run's moves, with the normals of the limits that hold the point, span every direction."""
        n, point = self.problem.n, self.point
        is_pressed = np.abs(self.multipliers) > self._least_multiplier()
        held = (is_pressed | self.problem.equal).nonzero()[0].tolist()
        if n > SMALL or len(trail) < 2:
            return n > SMALL and len(held) >= n
        moves = np.array([other.x for other in trail]) - point.x
        gram = dsyrk(max(norm_inf(moves.ravel()), 1e-100) ** -2, moves.T, -1.0, identity(n, UNEXPLORED, False))
        if rows := [i - n for i in held if i >= n]:
            gram = dsyrk(1.0, point.J.take(rows, 0).T, 1.0, gram)
        for j in held[: len(held) - len(rows)]:
            gram[j, j] += 1.0
        return not dpotrf(gram)[1]

    def _least_multiplier(self) -> float:
        """Below this, a multiplier may be only rounding or the error of differences."""
        return max(
            NEGLIGIBLE * (norm_inf(self.y) if self.norm else self.point.gradient_norm), 10 * self.point.gradient_error
        )

    def _held(self) -> Array:
        """The limits that a move must stay on: equalities, and those with a multiplier that matters."""
        point = self.point
        held = (np.abs(self.multipliers) > self._least_multiplier()) | (point.lower == point.upper)
        if not self.norm:
            return held
        self._violated = np.abs(point.signed_violation) > NEGLIGIBLE * min(1.0, point.v)
        return held & ~self._violated

    def _slope_error(self, d: Array) -> float:
        """The gain that the point's remaining slope could explain, and that shows nothing new."""
        slopes = self.gradient * (room(self.problem, self.point, self.gradient) > 1e-8)
        return 2 * float(np.abs(slopes).dot(np.abs(d)))

    def _solve(self, qp: QP) -> Step | None:
        """In a large problem many limits are close, and minding them all would cost more than the run did."""
        is_rough = self.problem.user.sparse if self.norm else self.problem.n > SMALL and self._has_trail
        return (
            self.solver.solve_on(qp, np.zeros(qp.lower.size)) if is_rough else self.solver.solve(qp, self.multipliers)
        )

    def _project(self, direction: Array) -> Array | None:
        """The nearest move that the linearised limits allow, if any is left."""
        qp = QP(self._identity, -direction, self.point.J, *self._cone, None, self._dual_regularization)
        step = self._solve(qp)
        return step.d if step is not None and norm_inf(step.d) > LEAST_LEFT * norm_inf(direction) else None

    def _restored(self, d: Array) -> Point:
        """x + d, drawn back onto the limits that their curvature made it leave."""
        problem, point = self.problem, self.point
        trial = problem.locate(point.x + d)
        for _ in range(6 if problem.user.functions else 0):
            moved = np.append(trial.x - point.x, trial.c - point.c)
            lower, upper = self._cone[0] - moved, self._cone[1] - moved
            if trial.v == inf or max(lower.max(), -upper.min()) < 1e-10 + problem.violation_noise:
                break
            step = self._solve(
                QP(self._identity, np.zeros(problem.n), point.J, lower, upper, None, self._dual_regularization)
            )
            if step is None or norm_inf(step.d) > norm_inf(d):
                break
            trial = problem.locate(trial.x + step.d)
        return trial if self.norm else locate_keeping_feasible(problem, self.solver, point, trial.x - point.x)

    def _candidates(self, explored: list[Array], thorough: bool) -> Iterator[Array]:
        """Directions worth a trial: that of least curvature among a few probes, if it is negative."""
        problem, is_flat = self.problem, True
        is_differenced = not self.norm and problem.user.objective.jac is None and problem.keep_feasible is None
        if is_differenced and problem.n <= MOST_PROBES:
            moves, bends = self._bends_by_values(explored, problem.n if thorough else 4)
        else:
            moves, bends = self._bends_by_gradients(explored, min(problem.n, MOST_PROBES) if thorough else 2)
        if len(moves) and np.isfinite(bends).all():
            curvatures, mixtures = np.linalg.eigh(bends)
            greatest = norm_inf(curvatures)
            error = NEGLIGIBLE * greatest + 10 * PROBE * self.point.gradient_error
            is_flat = curvatures[0] < 3 * PROBE * greatest + error
            if curvatures[0] < -error:
                yield from (sign * mixtures[:, 0] @ moves for sign in (1, -1))
        if thorough and is_flat:  # where the curvature is zero, as for x * y * z, only values can tell
            for direction in (self.typical_x, *(pseudorandom_vector(problem.n, k) * self.typical_x for k in range(4))):
                yield from (sign * PROBE * direction for sign in (1, -1))

    def _bends_by_gradients(self, explored: list[Array], probes: int) -> tuple[Array, Array]:
        """Lanczos moves as the rows of D, and D H D.T."""
        problem, point = self.problem, self.point
        moves: list[Array] = []
        changes: list[Array] = []
        for index in range(probes):
            known = np.array([*explored, *moves])
            d = self._fresh_move(changes[-1], known) if changes and index % 4 else None
            if (
                d is None
                and (d := self._fresh_move(pseudorandom_vector(problem.n, index) * self.typical_x, known)) is None
            ):
                break
            near = locate_keeping_feasible(problem, self.solver, point, d)
            if not self.norm and not problem.may_call_objective(near):
                continue
            if not self.norm and problem.user.objective.jac is None:
                problem.complete(near)
            if near.v < inf and problem.differentiate(near, objective=not self.norm):
                moves.append(near.x - point.x)
                changes.append(self._gradient(near) - self.gradient)
        D, W = np.array(moves).reshape(-1, problem.n), np.array(changes).reshape(-1, problem.n)
        return D, (D @ W.T + W @ D.T) / 2

    def _bends_by_values(self, explored: list[Array], probes: int) -> tuple[Array, Array]:
        """The same for unrelated moves, with a call for each pair where a gradient takes one for each variable."""
        problem, point = self.problem, self.point
        moves: list[Array] = []
        for index in range(probes):
            direction = pseudorandom_vector(problem.n, index) * self.typical_x
            if (d := self._fresh_move(direction, np.array([*explored, *moves]))) is None:
                break
            moves.append(np.clip(d, point.lower[: problem.n], point.upper[: problem.n]))

        def bend(d: Array) -> float:
            near = problem.evaluate(point.x + d)
            return 2 * float(near.f - point.f + self.y.dot(near.c - point.c) - self.gradient.dot(d))

        bends = np.diag([bend(d) for d in moves])
        for i, j in combinations(range(len(moves)), 2):
            bends[i, j] = bends[j, i] = 2 * bend((moves[i] + moves[j]) / 2) - (bends[i, i] + bends[j, j]) / 2
        return np.array(moves), bends

    def _fresh_move(self, direction: Array, known: Array) -> Array | None:
        """An allowed move of the probe's length, as new as possible beside the `known` ones."""
        whole = norm_inf(direction / self.typical_x)
        if known.size:
            gram = known.dot(known.T)
            gram.ravel()[:: len(gram) + 1] += UNEXPLORED * norm_inf(gram.ravel()) + 1e-300
            direction = direction - dposv(gram, known.dot(direction))[1].dot(known)
        if not (length := norm_inf(direction / self.typical_x)) > 1e-4 * whole:
            return None
        for sign in (PROBE, -PROBE):
            if (d := self._project(sign / length * direction)) is not None:
                return d * (PROBE / norm_inf(d / self.typical_x))
        return None
