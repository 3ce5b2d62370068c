"""The covariance of a constrained maximum-likelihood estimate (Aitchison and Silvey, Ann. Math. Statist. 29, 1958)."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np

from ..._core.linalg.arrays import Array, Matrix, dense, scaled
from .active_set import MIN_DIRECTION_SHARE
from .analysis import Analysis, read_problem
from .curvature import lagrangian_hessian, refuse_if_too_large


def estimate_covariance(keywords: Mapping[str, Any], result: Any) -> Array:
    """The inverse of the Hessian along the equalities, and along the inequalities that the data press against."""
    refuse_if_too_large(len(result["x"]), "a covariance is a full matrix")
    user = read_problem(result["x"], keywords)
    with np.errstate(all="ignore"):
        analysis = Analysis(user, result)
        active_set, scales = analysis.active_set, analysis.scales
        is_kept = active_set.is_active
        if active_set.inequalities.any():
            H = _hessian_with(analysis, user.equal)
            gains = active_set.gains(H, _reduced_inverse(analysis, H, is_kept)[0], np.ones(user.n))
            is_kept = active_set.pressed(gains / scales.f)
        inverse, flat = _reduced_inverse(analysis, _hessian_with(analysis, is_kept), is_kept)
        user.leave_at(user.x0, user.x0.tobytes())
    reasons = [f"The covariance is unbounded, since {analysis.describe_singularity(each)}." for each in flat.T[:1]]
    analysis.warn("covariance", reasons)
    is_unbounded = np.linalg.norm(flat, axis=1) > MIN_DIRECTION_SHARE
    return np.where(is_unbounded | is_unbounded[:, None], inf, scales.f * scaled(inverse, scales.x, scales.x))


def _hessian_with(analysis: Analysis, is_kept: Array) -> Matrix:
    """Of the Lagrangian that has only these bounds and constraints."""
    is_dropped = ~is_kept[analysis.user.n :] & analysis.user.is_nonlinear()
    if not analysis.y[is_dropped].any():
        return analysis.H
    return lagrangian_hessian(analysis.problem, analysis.point, np.where(is_dropped, 0.0, analysis.y), analysis.steps)


def _reduced_inverse(analysis: Analysis, H: Matrix, is_kept: Array) -> tuple[Array, Array]:
    """Z (Zᵀ H Z)⁻¹ Zᵀ over the directions of positive curvature, and the other directions as columns of length one."""
    Z = analysis.active_set.null_space(is_kept, analysis.errors**-0.5)  # in these units each error is one
    curvatures, vectors = np.linalg.eigh(Z.T @ dense(H) @ Z)
    directions, is_positive = Z @ vectors, curvatures > 1
    columns, flat = directions[:, is_positive] / np.sqrt(curvatures[is_positive]), directions[:, ~is_positive]
    return columns @ columns.T, flat / np.linalg.norm(flat, axis=0)
