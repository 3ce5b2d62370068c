"""The derivatives of a solution by the parameters of its problem, from the KKT conditions.

Along the solutions, the Lagrangian stays stationary and the active constraints stay at their bounds. Differentiating
that gives one linear system for all parameters (Fiacco, Introduction to Sensitivity and Stability Analysis in
Nonlinear Programming, 1983).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from math import nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._core.curvature import least_curvature
from ..._core.differences.formulas import difference_quotient
from ..._core.linalg.arrays import (
    EPS,
    TINY,
    Array,
    dense,
    is_finite,
    norm_inf,
    pseudorandom_vector,
    row_maxima,
    scaled,
    shifted,
    transposed_product,
)
from ..._core.linalg.kkt import Factorisation
from ..._core.linalg.kkt_dense import DenseKKT
from ..._core.point import Point
from ..._core.user.parse import read_bounds
from ..._large.linalg.kkt_sparse import SparseKKT
from ..._large.linalg.sparse_plus_low_rank import SparsePlusLowRank
from ..._large.user_problem import SparseAwareProblem
from ..._safeguards.scaling.along_line import SIGNIFICANT, measure_parabola
from .active_set import MIN_DIRECTION_SHARE, first_few
from .analysis import Analysis, read_problem
from .curvature import LONGEST_STEP, MAX_DISAGREEMENT, SECOND_DIFFERENCE_STEP

PRIMAL_REGULARIZATION = 1e-9  # Makes a singular Hessian, with entries of about one, regular.
DUAL_REGULARIZATION = 1e-8  # The same for dependent constraints.
DEPENDENT_MULTIPLIER = 1e5  # Only they need one this large, to meet an arbitrary right-hand side.
ILL_CONDITIONED = "The sensitivity cannot be found, since the KKT matrix at result.x is too ill-conditioned."

Family = Callable[[Array], Mapping[str, Any]]  # from the parameters to the keywords of `minimize`


def differentiate_solution(family: Family, p: Array, result: Any) -> OptimizeResult:
    user = read_problem(result["x"], family(p))
    with np.errstate(all="ignore"):
        analysis = Analysis(user, result)
        problem, point, n = analysis.problem, analysis.point, user.n
        columns, are_smooth = zip(*map(Conditions(analysis, family, p).rates, range(p.size)), strict=True)
        df, moves, stationarity, gaps = np.split(np.transpose(columns), [1, n + 1, 2 * n + 1])
        correction, dy, reasons = _solve_kkt_system(analysis, -stationarity, -gaps)
    read_problem(user.x0, family(p)).leave_at(user.x0, point.key)
    dz = -(stationarity + analysis.H @ correction + point.J.T @ dy)
    dz[~analysis.active_set.is_active[:n]] = 0.0
    if point.difference_step or not analysis.has_given_hessians:
        dz[user.equal[:n]] = nan  # a fixed variable leaves no room for a difference
    if not all(are_smooth):
        names = first_few(np.flatnonzero(np.logical_not(are_smooth)), "p[{}]".format)
        reasons.append(f"The sensitivity may be wrong, since the problem has a kink, a jump or noise in {names}.")
    analysis.warn("sensitivity", reasons)
    dz, dy = np.split(problem.user_multipliers(np.vstack([dz, dy]).T).T, [n])
    dv = [*(dy[block.rows] for block in user.blocks), dz][: len(result["v"])]
    return OptimizeResult(x=scaled(moves + correction, problem.scales.x, None), fun=df[0] / problem.scales.f, v=dv)


class Conditions:
    """The KKT conditions of the problems near `family(p)`, for fixed multipliers and an x that follows its bounds.

    They are stacked: the Lagrangian, x, its gradient without the bounds' multipliers, and the active constraints' gaps.
    """

    def __init__(self, analysis: Analysis, family: Family, p: Array) -> None:
        self.analysis, self.family, self.p, point = analysis, family, p, analysis.point
        self.centre, rounding = self._stacked(point), analysis.problem.rounding_errors(point)
        # Each entry's change over a length of x, and its error.
        terms, row_terms = analysis.active_set.terms, abs(point.J) @ np.ones(point.x.size)
        self.changes = np.concatenate([[1 + terms.max()], np.ones(terms.size), terms, row_terms]) + TINY
        self.errors = EPS * self.changes + np.concatenate(
            [[analysis.value_error], EPS * np.abs(point.x), analysis.gradient_errors, rounding[1:]]
        )

    def rates(self, index: int) -> tuple[Array, bool]:
        """By one parameter, and whether two differences agree on them.

        The step is sought on one side, since a response that is odd has no central second difference.
        """

        @cache
        def change(offset: float) -> Array:
            moved = self.p.copy()
            moved[index] += offset
            return self._at(moved) - self.centre

        magnitude = abs(self.p[index]) or 1.0
        limits = SIGNIFICANT * np.spacing(magnitude), LONGEST_STEP * max(magnitude, 1.0)
        errors = SIGNIFICANT * self.errors  # so that the step is long enough for the least accurate entries
        first = SECOND_DIFFERENCE_STEP * magnitude
        sign = 1.0 if is_finite(change(first)) else -1.0
        step = sign * measure_parabola(lambda t: change(sign * t) + self.changes, errors, first, limits, False).step
        if not step:
            raise ValueError(
                f"problem cannot be differenced by p[{index}]. On both sides of it, a function is NaN or infinite at "
                "result.x, or bounds cross, or a constraint with keep_feasible=True is violated."
            )
        one_sided, central = (
            difference_quotient([change(step), change(other)], (self.p[index] + [step, other]) - self.p[index])
            for other in (step / 2, -step)
        )
        if not is_finite(central):
            return one_sided, True
        allowed = MAX_DISAGREEMENT * np.abs(central) + errors / abs(step)
        allowed += MIN_DIRECTION_SHARE * norm_inf(central / self.changes) * self.changes
        return central, bool(np.all(np.abs(central - one_sided) <= allowed))

    def _at(self, p: Array) -> Array:
        """NaN if that problem is not defined."""
        if np.array_equal(p, self.p):
            return self.centre
        old, active_set = self.analysis.user, self.analysis.active_set
        run = old.budget.run  # in the caller's errstate
        keywords = run(self.family, p)
        try:
            lower, upper = read_bounds(keywords.get("bounds"), old.n)
        except ValueError:  # they were valid at p, so they have crossed
            return nan * self.centre
        shifts = np.where(active_set.is_at_upper[: old.n], upper - old.xu, lower - old.xl)
        x = old.x0 + np.where(active_set.is_active[: old.n], shifts, 0.0)
        user = run(read_problem, x, keywords, _UncheckedProblem)
        if user.m != old.m:
            raise ValueError(f"problem has {old.m} constraint values at p, but {user.m} beside it")
        point = self.analysis.differentiated(user)[1]
        return nan * self.centre if point is None else self._stacked(point)

    def _stacked(self, point: Point) -> Array:
        active_set, y, n = self.analysis.active_set, self.analysis.y, point.x.size
        gaps = np.where(active_set.is_active, -np.where(active_set.is_at_upper, point.upper, point.lower), 0.0)[n:]
        return np.concatenate([[point.f + y @ gaps], point.x, point.g + transposed_product(point.J, y), gaps])


class _UncheckedProblem(SparseAwareProblem):
    """Allows a start that violates a `keep_feasible` constraint, which the caller then finds out."""

    def _mark_keep_feasible(self, index: int) -> None:
        with suppress(ValueError):
            super()._mark_keep_feasible(index)


def _solve_kkt_system(analysis: Analysis, top: Array, bottom: Array) -> tuple[Array, Array, list[str]]:
    """Solves H d + Jᵀ w = top and J d = bottom on the active set. Also says in which ways d and w are not unique."""
    H, errors, active_set, n = analysis.H, analysis.errors, analysis.active_set, len(top)
    # In these units the Hessian's diagonal, but for its zeros, and each constraint's gradient are about one.
    curvatures, is_active = np.abs(H.diagonal()), active_set.is_active
    units = np.where(curvatures > errors, curvatures, norm_inf(curvatures) or 1.0) ** -0.5
    J = scaled(analysis.point.J, None, units)
    row_units = np.where(is_active[n:], 1 / (row_maxima(J) + EPS * norm_inf(units)), 0.0)
    H, J, errors = scaled(H, units, units), scaled(J, row_units, None), errors * units**2
    top, bottom, reasons = scaled(top, units, None), scaled(bottom, row_units, None), []
    kkt: Factorisation = SparseKKT()
    if type(H) is np.ndarray:  # with JᵀJ added, which changes no solution, H is as regular as the whole matrix
        kkt, J = DenseKKT(), dense(J)
        H, top = H + J.T @ J, top + J.T @ bottom
    else:
        H = SparsePlusLowRank(H, definite=False)

    # A regularised matrix can be factored whatever is singular. Its inverse then magnifies just that.
    regular = shifted(H, errors + PRIMAL_REGULARIZATION + 4 * least_curvature(H, J, is_active, 0.0, kkt, 0.0)[0])
    kkt.factor(regular, J, is_active, DUAL_REGULARIZATION)
    probe, is_variable = pseudorandom_vector(is_active.size, 0), np.arange(is_active.size) < n
    flat = _solved(kkt, _solved(kkt, probe * is_variable) * is_variable)[:n]
    is_flat = flat @ H.dot(flat) < errors @ flat**2 and norm_inf(J @ flat) < MIN_DIRECTION_SHARE * norm_inf(flat)
    if is_flat:
        reasons.append(f"The sensitivity is not unique, since {analysis.describe_singularity(units * flat)}.")
    is_dependent = ~is_variable & (np.abs(_solved(kkt, probe * ~is_variable)) > DEPENDENT_MULTIPLIER)
    if is_dependent.any():
        reasons.append(
            "The sensitivity of the multipliers is not unique, and that of x may be one-sided, since the active "
            f"constraints and bounds are dependent: see {active_set.names(is_dependent)}."
        )
    if not (reasons or kkt.factor(H, J, is_active, 0.0)):
        raise ValueError(ILL_CONDITIONED)
    d, w = np.split(np.transpose([_solved(kkt, side) for side in np.vstack([top, bottom]).T]), [n])
    return scaled(d, units, None), scaled(w, row_units, None), reasons


def _solved(kkt: Factorisation, right_side: Array) -> Array:
    if (solution := kkt.solve(right_side)) is None:
        raise ValueError(ILL_CONDITIONED)
    return solution
