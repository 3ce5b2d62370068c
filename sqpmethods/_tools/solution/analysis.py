"""What `covariance` and `sensitivity` share: a problem, checked against its result and expanded to second order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.linalg.arrays import Array, dense, is_finite, norm_inf, transposed_product
from ..._core.point import Scales
from ..._core.status import Status
from ..._core.user.budget import Budget
from ..._large.user_problem import SparseAwareProblem
from .active_set import ActiveSet, Solution, describe_direction, find_active_set
from .curvature import (
    SECOND_DIFFERENCE_STEP,
    Derivatives,
    MeasuredHessian,
    lagrangian_hessian,
    second_difference_steps,
)

SAME_VALUE_TOLERANCE = 1e-6  # The relative difference up to which a function has the value that the result records.
STATIONARITY_TOLERANCE = 1e-2  # A larger relative gradient of the Lagrangian shows that a result is another problem's.


class ReducedHessian(NamedTuple):
    """The eigenvectors of Zᵀ H Z, as directions in x, with their eigenvalues in ascending order."""

    directions: Array
    curvatures: Array
    is_positive: Array  # beyond the errors of the Hessian and of the solution

    def inverse(self) -> Array:
        """Z (Zᵀ H Z)⁻¹ Zᵀ, over the directions of positive curvature."""
        columns = self.directions[:, self.is_positive] / np.sqrt(self.curvatures[self.is_positive])
        return columns @ columns.T


def read_result(result: Any) -> Array:
    """The x of a result, which must be a success."""
    if not isinstance(result, Mapping) or not all(name in result for name in ("state", "v", "constr")):
        raise TypeError("result must be the result of one of sqpmethods' methods")
    if "objectives" in result:
        raise ValueError("result is that of minimax, whose objective is not smooth at its solution")
    if result.get("status") != Status.SUCCESS:
        raise ValueError(f"result must be a success, but its message is: {result.get('message')}")
    return np.array(result["x"], dtype=float)


class Analysis:
    """The active set and the Hessian of the Lagrangian at the solution in `result`."""

    def __init__(self, user: SparseAwareProblem, result: Any) -> None:
        x = user.x0
        _check_shapes(user, result)
        count, scales = len(user.blocks), Scales(*result["state"]["scales"])
        offset = x if scales.origin is None else x - scales.origin
        typical_x = np.maximum(np.abs(offset), 1.0 if scales.x is None else scales.x)
        y = np.concatenate([np.zeros(0), *result["v"][:count]])

        steps, self._difference_errors = second_difference_steps(user, x, typical_x, y)
        self.derivatives = Derivatives(user, steps)
        gradient, parts = self.derivatives.at(x)
        J = user.jacobian(parts)
        if not (is_finite(gradient) and is_finite(J)):
            raise ValueError("fun or a constraint has a derivative at result.x that is NaN or infinite")
        typical_x = np.minimum(typical_x, steps / SECOND_DIFFERENCE_STEP)
        self.solution = Solution.of(user, result, typical_x, gradient, J)
        self.hessian: MeasuredHessian = lagrangian_hessian(self.derivatives, x, y, self._difference_errors)
        curvatures = np.abs(self.hessian.matrix.diagonal())
        self.active_set: ActiveSet = find_active_set(self.solution, curvatures)
        self._check_values(result, curvatures)

    def reduced_hessian(self) -> ReducedHessian:
        return self._reduced(self.hessian, self.active_set)

    def reduced_information(self) -> ReducedHessian:
        """The same, but without the active inequalities that the data do not press against."""
        active_set = self.active_set
        if not active_set.inequalities.any():
            return self.reduced_hessian()
        unconstrained = self._hessian_with(self.solution.user.equal)
        scores = active_set.squared_scores(unconstrained.matrix, self._reduced(unconstrained, active_set).inverse())
        pressed = active_set.pressed(scores)
        return self._reduced(self._hessian_with(pressed.is_active), pressed)

    def _hessian_with(self, is_kept: Array) -> MeasuredHessian:
        """Of the Lagrangian that has only these bounds and constraints."""
        solution = self.solution
        is_dropped = ~is_kept[solution.x.size :] & solution.user.is_nonlinear()
        if not solution.y[is_dropped].any():
            return self.hessian
        y = np.where(is_dropped, 0.0, solution.y)
        return lagrangian_hessian(self.derivatives, solution.x, y, self._difference_errors)

    def _reduced(self, hessian: MeasuredHessian, active_set: ActiveSet) -> ReducedHessian:
        Z, solution = active_set.null_space(), self.solution
        curvatures, vectors = np.linalg.eigh(Z.T @ (dense(hessian.matrix) @ Z))
        directions = Z @ vectors
        errors = (hessian.errors @ np.abs(directions)) ** 2 + 1e-14 * norm_inf(curvatures)
        # Beside a curved line of solutions, the gradient that is left gives that line a curvature of its own size.
        relative_gradient = np.abs(self._stationarity()) / solution.typical_x
        errors += 4 * np.where(active_set.is_active[: len(Z)], 0.0, relative_gradient) @ directions**2
        return ReducedHessian(directions, curvatures, curvatures > errors)

    def describe_singularity(self, direction: Array) -> str:
        return (
            "the Hessian of the Lagrangian is singular, or not positive, along "
            f"{describe_direction(direction, self.active_set.scales, 'x')}, which the active constraints leave free"
        )

    def _stationarity(self) -> Array:
        solution = self.solution
        z = solution.multipliers[: solution.x.size]
        return solution.gradient + z + transposed_product(solution.J, solution.y)

    def _check_values(self, result: Any, curvatures: Array) -> None:
        solution, user, x = self.solution, self.solution.user, self.solution.x
        key, recorded = x.tobytes(), result.get("cost", result["fun"])
        f, terms = user.objective.value(x, key), solution.gradient_terms(curvatures)
        if not abs(f - recorded) <= SAME_VALUE_TOLERANCE * (abs(f) + SAME_VALUE_TOLERANCE * terms @ solution.typical_x):
            raise _another_problem(f"fun is {f:.10g} at result.x, where the result records {recorded:.10g}")
        c, recorded = user.constraints(x, key), solution.values[user.n :]
        tolerances = SAME_VALUE_TOLERANCE * (np.abs(c) + abs(solution.J) @ solution.typical_x)
        if (differing := np.flatnonzero(~(np.abs(c - recorded) <= tolerances))).size:
            raise _another_problem(
                f"constraints[{user.locate_component(differing[0])[0]}] has other values at result.x"
            )
        self._check_optimality(terms)

    def _check_optimality(self, terms: Array) -> None:
        """Loosely, so that only other bounds or other functions fail, and no solution with large errors does."""
        solution, active_set, n = self.solution, self.active_set, self.solution.x.size
        is_off_bound = np.abs(active_set.distances) > STATIONARITY_TOLERANCE
        if (misplaced := np.flatnonzero(is_off_bound & (active_set.is_active | (active_set.distances < 0)))).size:
            raise _another_problem(f"result.x does not lie on {active_set.names(misplaced[:1])}")
        y = np.where(is_off_bound[n:], 0.0, solution.y)
        changes = np.abs(solution.gradient + transposed_product(solution.J, y)) * solution.typical_x
        is_unbalanced = is_off_bound[:n] & (changes > STATIONARITY_TOLERANCE * norm_inf(terms * solution.typical_x))
        if is_unbalanced.any():
            raise _another_problem(f"nothing balances the derivative by x[{is_unbalanced.argmax()}]")


def read_problem(
    x: Array, keywords: Mapping[str, Any], kind: type[SparseAwareProblem] = SparseAwareProblem
) -> SparseAwareProblem:
    """From the keywords of `minimize`, with x in place of x0."""
    fun, jac, hess, hessp, bounds = map(keywords.get, ("fun", "jac", "hess", "hessp", "bounds"))
    args, constraints = keywords.get("args", ()), keywords.get("constraints", ())
    return kind(fun, x, args, jac, hess, hessp, bounds, constraints, Budget())


def _check_shapes(user: SparseAwareProblem, result: Any) -> None:
    sizes, recorded = [block.lower.size for block in user.blocks], list(result["state"]["sizes"])
    if sizes != recorded:
        raise _another_problem(f"its constraints have the sizes {recorded}, and these have {sizes}")
    if not np.array_equal(user.x0, result["x"]):
        raise _another_problem("result.x lies outside the bounds")


def _another_problem(reason: str) -> ValueError:
    return ValueError(f"result is not a solution of this problem: {reason}. Pass the problem that was solved.")
