"""The derivatives of a solution by the parameters of its problem, from the KKT conditions.

Along the solutions, the Lagrangian stays stationary and the active constraints stay at their bounds. Differentiating
that gives one linear system for all parameters (Fiacco, Introduction to Sensitivity and Stability Analysis in
Nonlinear Programming, 1983).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import svd
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._core.curvature import least_curvature
from .._core.differences.formulas import difference_quotient
from .._core.linalg.arrays import (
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
from .._core.user.budget import Budget
from .._core.user.parse import read_bounds
from .._large.linalg.kkt_sparse import SparseKKT
from .._large.linalg.sparse_plus_low_rank import SparsePlusLowRank
from .._large.user_problem import SparseAwareProblem
from .._safeguards.examination.neighbourhood import RANK_TOLERANCE
from .._tools.solution.active_set import MIN_DIRECTION_SHARE
from .._tools.solution.analysis import Analysis, read_problem, read_result
from .._tools.solution.curvature import FIRST_DIFFERENCE_STEP, SECOND_DIFFERENCE_STEP, Derivatives

PROBLEM_KEYWORDS = ("fun", "args", "jac", "hess", "hessp", "bounds", "constraints")
SOLVER_KEYWORDS = ("x0", "method", "tol", "callback", "options")  # They are allowed, so that one dict serves both.
MIN_RESOLVED_CHANGE = 1e-3  # Of the change expected from a parameter's step. With less, a longer step is tried.
MAX_PARAMETER_CURVATURE = 1e-3  # A second difference above this, relative to the first, calls for a shorter step.
MAX_STEP_CHANGES = 4  # The most steps that are tried for one parameter.
SPARSE_REGULARIZATION = 1e-8  # Makes a singular sparse KKT matrix, with entries of about one, regular.
MIN_NULL_VECTOR_ENTRY = 1e-3  # Of the solution for a random right-hand side, times that regularisation.


def sensitivity(problem: Callable[[Array], Mapping[str, Any]], p: ArrayLike, result: OptimizeResult) -> OptimizeResult:
    """The derivatives of a solution with respect to the parameters of its problem.

    It takes finite differences in the parameters, and one factorisation. Nothing is solved again.

    Parameters
    ----------
    problem : callable
        ``problem(p)`` returns a dict of the keywords of `minimize`: ``fun``, and any of ``args``, ``jac``, ``hess``,
        ``bounds`` and ``constraints``. The parameters may enter anywhere, even in bounds.
    p : array_like, shape (k,)
        The parameters.
    result : OptimizeResult
        The solution of ``problem(p)``, by one of this package's methods.

    Returns
    -------
    OptimizeResult
        The derivatives of the result's fields, with the parameters along the last axis: ``x`` of shape (n, k), ``fun``
        of shape (k,), and ``v``, a list with an array for each of ``result.v``.

    Raises
    ------
    ValueError
        If `result` is no success, or solves another problem.

    Warns
    -----
    OptimizeWarning
        If the derivatives are one-sided or not unique: a constraint is weakly active, the active ones are dependent,
        or the reduced Hessian is singular. It names the constraint or the direction.

    Examples
    --------
    The point of a disc of radius ``p[0]`` that is closest to (3, 4):

    >>> import sqpmethods
    >>> def problem(p):
    ...     disc = {"type": "ineq", "fun": lambda x: p[0] ** 2 - x @ x}
    ...     return {"fun": lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, "constraints": disc}
    >>> result = sqpmethods.minimize(x0=[0, 0], **problem([1.0]))
    >>> slopes = sqpmethods.sensitivity(problem, [1.0], result)
    >>> slopes.x[:, 0].round(3), slopes.fun.round(3)
    (array([0.6, 0.8]), array([-8.]))
    """
    if not callable(problem):
        raise TypeError(f"problem must be callable, but is {problem!r}")
    parameters, x = _read_parameters(p), read_result(result)
    family = _Family(problem, parameters)
    user = read_problem(x, family.keywords(parameters))
    with np.errstate(all="ignore"):
        analysis = Analysis(user, result)
        rates = family.rates(analysis)
        read_problem(x, family.keywords(parameters)).leave_at(x, x.tobytes())
        dx, d_multipliers, ambiguities = _solve_kkt_system(analysis, rates)

    analysis.active_set.warn_if_weakly_active("sensitivity", stacklevel=3)
    for ambiguity in ambiguities:
        warnings.warn(ambiguity, OptimizeWarning, stacklevel=2)
    dv = [d_multipliers[user.n :][block.rows] for block in user.blocks]
    if len(result["v"]) > len(dv):
        dv.append(d_multipliers[: user.n])
    return OptimizeResult(x=dx, fun=rates.lagrangian[0], v=dv)


def _read_parameters(p: Any) -> Array:
    try:
        parameters = np.array(p, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"p must hold real numbers: {error}") from None
    if parameters.ndim != 1 or not parameters.size or not np.isfinite(parameters).all():
        raise ValueError(f"p must be a vector of at least one finite number, but is {p!r}")
    return parameters


class _Sample(NamedTuple):
    """The KKT conditions of one problem of the family, at a point x that follows its bounds, for fixed multipliers.

    The same fields also hold the derivatives of these by the parameters, which then run along a last axis.
    """

    x: Array
    lagrangian: Array  # its one value
    stationarity: Array  # its gradient, without the bounds' multipliers
    gaps: Array  # from each active constraint's bound to its value


class _Family:
    """The problems near `problem(p)`."""

    def __init__(self, problem: Callable[[Array], Mapping[str, Any]], p: Array) -> None:
        self.problem, self.p, self.run = problem, p, Budget().run

    def keywords(self, p: Array) -> Mapping[str, Any]:
        keywords = self.run(self.problem, p.copy())
        if not isinstance(keywords, Mapping) or "fun" not in keywords:
            raise TypeError(f"problem must return a dict of minimize's keywords with 'fun', but returned {keywords!r}")
        if unknown := [name for name in keywords if name not in PROBLEM_KEYWORDS + SOLVER_KEYWORDS]:
            raise TypeError(f"problem returned the key {unknown[0]!r}, which is not one of {PROBLEM_KEYWORDS}")
        return keywords

    def rates(self, analysis: Analysis) -> _Sample:
        base = _sample(analysis, analysis.derivatives, analysis.solution.x)
        columns = [self._rate(analysis, base, index) for index in range(self.p.size)]
        return _Sample(*(np.stack(field, axis=-1) for field in zip(*columns, strict=True)))

    def _rate(self, analysis: Analysis, base: _Sample, index: int) -> _Sample:
        """A second-order difference in one parameter.

        Its magnitude suggests the first step. That is lengthened if it changes next to nothing, as where the parameter
        is small only by accident, and shortened if the changes are far from linear.
        """
        solution, user = analysis.solution, analysis.solution.user
        is_exact = all(function.jac is not None for function in (user.objective, *user.functions))
        relative_step = FIRST_DIFFERENCE_STEP if is_exact else SECOND_DIFFERENCE_STEP
        terms = solution.gradient_terms(np.abs(analysis.hessian.matrix.diagonal())) * solution.typical_x
        gradient_magnitudes = (norm_inf(terms) or 1.0) / solution.typical_x
        magnitudes = np.concatenate(
            [solution.typical_x, gradient_magnitudes, abs(solution.J) @ solution.typical_x + 1e-300]
        )

        step, has_shortened = relative_step * (abs(self.p[index]) or 1.0), False
        for _ in range(MAX_STEP_CHANGES):
            offsets, changes = self._changes(analysis, base, index, step)
            first, second = (np.concatenate([each.x, each.stationarity, each.gaps]) / magnitudes for each in changes)
            change, curvature = norm_inf(first), norm_inf(second * (offsets[0] / offsets[1]) - first)
            if change < MIN_RESOLVED_CHANGE * relative_step:
                if has_shortened or step >= relative_step:
                    break
                step = min(step / MIN_RESOLVED_CHANGE, relative_step)
            elif curvature > MAX_PARAMETER_CURVATURE * change and change > relative_step:
                step, has_shortened = step * max(0.01, 0.1 * MAX_PARAMETER_CURVATURE * change / curvature), True
            else:
                break
        return _Sample(*(difference_quotient(pair, offsets) for pair in zip(*changes, strict=True)))

    def _changes(self, analysis: Analysis, base: _Sample, index: int, step: float) -> tuple[list[float], list[_Sample]]:
        """Two offsets of the parameter, one on each side if possible, and the changes that they make."""
        offsets, changes = [], []
        for multiple in (1.0, -1.0, 2.0, -2.0):
            p = self.p.copy()
            p[index] += multiple * step
            if (sample := self._sample_at(analysis, p)) is not None:
                offsets.append(p[index] - self.p[index])
                changes.append(_Sample(*(new - old for new, old in zip(sample, base, strict=True))))
            if len(offsets) == 2:
                return offsets, changes
        raise ValueError(
            f"problem cannot be differenced by p[{index}]. On both sides of it, a function is NaN or infinite at "
            "result.x, or bounds cross, or a constraint with keep_feasible=True is violated."
        )

    def _sample_at(self, analysis: Analysis, p: Array) -> _Sample | None:
        """None if the problem is not defined there."""
        keywords, solution, active_set = self.keywords(p), analysis.solution, analysis.active_set
        n = solution.x.size
        try:
            lower, upper = read_bounds(keywords.get("bounds"), n)
        except ValueError:  # they were valid at p, so they have crossed
            return None
        on_bounds = np.where(active_set.is_at_upper[:n], upper, lower)
        old_bounds = np.where(active_set.is_at_upper[:n], solution.user.xu, solution.user.xl)
        x = np.clip(np.where(active_set.is_active[:n], solution.x + (on_bounds - old_bounds), solution.x), lower, upper)
        user = read_problem(x, keywords, _UncheckedProblem)
        if user.m != solution.user.m:
            raise ValueError(f"problem has {solution.user.m} constraint values at p, but {user.m} beside it")
        if not user.may_call_objective(user.constraints(x, x.tobytes())):
            return None
        sample = _sample(analysis, Derivatives(user, analysis.derivatives.steps), x)
        return sample if all(map(is_finite, sample)) else None


class _UncheckedProblem(SparseAwareProblem):
    """Allows a start that violates a `keep_feasible` constraint, which the caller then finds out."""

    def _mark_keep_feasible(self, index: int) -> None:
        with suppress(ValueError):
            super()._mark_keep_feasible(index)


def _sample(analysis: Analysis, derivatives: Derivatives, x: Array) -> _Sample:
    user, active_set, y, n = derivatives.user, analysis.active_set, analysis.solution.y, x.size
    f = user.objective.value(x, x.tobytes())
    bounds = np.where(active_set.is_at_upper[n:], user.upper[n:], user.lower[n:])
    gaps = np.where(active_set.is_active[n:], user.constraints(x, x.tobytes()) - bounds, 0.0)
    gradient, parts = derivatives.at(x)
    return _Sample(x, np.array([f + y @ gaps]), gradient + transposed_product(user.jacobian(parts), y), gaps)


def _solve_kkt_system(analysis: Analysis, rates: _Sample) -> tuple[Array, Array, list[str]]:
    """The derivatives of x and of the stacked multipliers, and a warning for each way in which they are not unique."""
    solution, active_set, user = analysis.solution, analysis.active_set, analysis.solution.user
    solve = _solve_sparse if user.sparse else _solve_dense
    correction, dy, flat_direction, dependent = solve(analysis, -rates.stationarity, -rates.gaps)
    dz = -(rates.stationarity + analysis.hessian.matrix @ correction + solution.J.T @ dy)
    dz[~active_set.is_active[: user.n]] = 0.0
    if not all(function.jac and callable(function.hess) for function in (user.objective, *user.functions)):
        dz[user.equal[: user.n]] = nan  # a fixed variable leaves no room for a difference
    ambiguities = []
    if flat_direction is not None:
        ambiguities.append(f"The sensitivity is not unique, since {analysis.describe_singularity(flat_direction)}.")
    if dependent.size:
        ambiguities.append(
            "The sensitivity of the multipliers is not unique, and that of x may be one-sided, since the active "
            f"constraints and bounds are dependent: see {active_set.names(user.n + dependent)}."
        )
    return rates.x + correction, np.vstack([dz, dy]), ambiguities


def _solve_dense(analysis: Analysis, top: Array, bottom: Array) -> tuple[Array, Array, Array | None, Array]:
    """Solves H d + Jᵀ w = top and J d = bottom on the active set, by the null-space method.

    Returns d and w, a direction without curvature if there is one, and the indices of any dependent constraints.
    """
    active_set, n = analysis.active_set, len(top)
    H, reduced, scales = dense(analysis.hessian.matrix), analysis.reduced_hessian(), active_set.scales
    free, rows = ~active_set.is_active[:n], np.flatnonzero(active_set.is_active[n:])
    normals, lengths = active_set.normals()
    inverse, is_dependent = np.zeros((n, rows.size)), np.ones(rows.size, dtype=bool)
    if normals.size:
        U, singular_values, Vt = svd(normals, full_matrices=False)
        rank = np.count_nonzero(singular_values > RANK_TOLERANCE)
        inverse[free] = scales[free, None] * (Vt[:rank].T / singular_values[:rank]) @ U[:, :rank].T / lengths
        is_dependent = 1 - (U[:, :rank] ** 2).sum(axis=1) > MIN_DIRECTION_SHARE**2
    d = inverse @ bottom[rows]
    d += reduced.inverse() @ (top - H @ d)
    w = np.zeros(bottom.shape)
    w[rows] = inverse.T @ (top - H @ d)
    flat = reduced.directions[:, ~reduced.is_positive]
    return d, w, flat[:, 0] if flat.size else None, rows[is_dependent]


def _solve_sparse(analysis: Analysis, top: Array, bottom: Array) -> tuple[Array, Array, Array | None, Array]:
    """The same by one sparse LDL factorisation, regularised if the system proves singular."""
    active_set, (n, m) = analysis.active_set, (len(top), len(bottom))
    scales, working_set = analysis.solution.typical_x, active_set.is_active
    H = scaled(analysis.hessian.matrix, scales, scales)
    size = norm_inf(H.data) or 1.0
    H = SparsePlusLowRank(H / size, definite=False)
    row_scales = 1 / np.where((norms := row_maxima(scaled(analysis.solution.J, None, scales))) > 0, norms, 1.0)
    J, kkt = scaled(analysis.solution.J, row_scales, scales), SparseKKT()

    # A singular system cannot be solved for an arbitrary right-hand side, and what comes out is a null vector.
    flat_direction, dependent = None, np.zeros(0, dtype=int)
    included = np.concatenate([~working_set[:n], working_set[n:]])
    has_correct_inertia = kkt.factor(H, J, working_set, 0.0)
    if not has_correct_inertia or kkt.solve(np.where(included, pseudorandom_vector(n + m, 0), 0.0)) is None:
        if not has_correct_inertia:
            curvature, flat_direction = least_curvature(H, J, working_set, 0.0, kkt, 0.0)
            shift = 4 * curvature + SPARSE_REGULARIZATION
        else:
            shift = SPARSE_REGULARIZATION
        kkt.factor(shifted(H, shift), J, working_set, SPARSE_REGULARIZATION)
        probe = np.where(included, pseudorandom_vector(n + m, 0), 0.0)
        null_vector = SPARSE_REGULARIZATION * kkt.solve_refined(probe, 1e-10)[0]
        if flat_direction is None and norm_inf(null_vector[:n]) > MIN_NULL_VECTOR_ENTRY:
            flat_direction = null_vector[:n]
        dependent = np.flatnonzero(np.abs(null_vector[n:]) > MIN_NULL_VECTOR_ENTRY)

    right_sides = np.vstack([scales[:, None] * top / size, row_scales[:, None] * bottom])
    right_sides[~included] = 0.0
    solutions = np.stack([kkt.solve_refined(column, 1e-12)[0] for column in right_sides.T.copy()], axis=-1)
    d, w = scales[:, None] * solutions[:n], size * row_scales[:, None] * solutions[n:]
    return d, w, None if flat_direction is None else scales * flat_direction, dependent
