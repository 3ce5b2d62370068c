"""Judges results without any help from the package."""

import numpy as np
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import lsq_linear

from sqpmethods import Status

from .derivatives import jacobian


def assert_solved(result, x, atol=1e-5, rtol=0.0):
    assert result.success, result.message
    assert result.status == Status.SUCCESS
    assert_allclose(result.x, x, atol=atol, rtol=rtol)


def assert_status(result, status):
    assert result.status == status, result.message
    assert result.success == (status == Status.SUCCESS)


def slacks(problem, x):
    """Every limit as a value that must not be negative. An equality gives two."""
    parts = [np.zeros(0)]
    if problem.eq is not None:
        parts += [np.array(problem.eq(x)), -np.array(problem.eq(x))]
    if problem.ineq is not None:
        parts.append(np.array(problem.ineq(x)))
    if problem.bounds is not None:
        lower, upper = np.array(problem.bounds, dtype=float).T
        parts += [(x - lower)[np.isfinite(lower)], (upper - x)[np.isfinite(upper)]]
    return np.concatenate(parts)


def violation(problem, x):
    return -slacks(problem, x).min(initial=0.0)


def assert_kkt(problem, x, tol=1e-4):
    """x is feasible, and the gradient lies in the cone of the active normals. For problems in ordinary units."""
    assert violation(problem, x) <= 1e-2 * tol
    gradient = jacobian(problem.f, x)
    normals = jacobian(lambda z: slacks(problem, z), x)[slacks(problem, x) <= tol]
    residual = gradient
    if normals.size:
        residual = lsq_linear(normals.T, gradient, bounds=(0, np.inf), method="bvls", tol=1e-14).fun
    assert np.abs(residual).max() <= tol * max(1.0, np.abs(gradient).max())


def distances(iterates, solution):
    return np.abs(iterates - solution).max(axis=1)


def assert_superlinear(errors):
    """The last step that starts clear of rounding cuts the error fifty-fold, and ends close."""
    last = np.flatnonzero(errors[:-1] > 1e-7)[-1]
    assert errors[last + 1] <= 0.02 * errors[last], errors
    assert errors[-1] <= 1e-6, errors


def assert_same_run(result, other):
    assert_equal(*[{name: each[name] for name in ("status", "nit", "fun", "x")} for each in (result, other)])
