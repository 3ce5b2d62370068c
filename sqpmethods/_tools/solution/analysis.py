"""What `covariance` and `sensitivity` share: a problem, checked against its result and expanded to second order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.differences.accuracy import Accuracy
from ..._core.linalg.arrays import EPS, Array, norm_inf, transposed_product
from ..._core.output.warning import warn
from ..._core.point import Point, Scales
from ..._core.user.budget import Budget
from ..._large.user_problem import SparseAwareProblem
from ..._parallel.differences import ParallelDifferences
from ..._safeguards.problem import GuardedProblem
from ..._safeguards.scaling.scale_factors import nearest_powers_of_two
from .active_set import MIN_DIRECTION_SHARE, ActiveSet, first_few
from .curvature import SECOND_DIFFERENCE_STEP, lagrangian_hessian, measure_lines

SAME_VALUE_TOLERANCE = 1e-6  # The relative difference up to which a function has the value that the result records.
STATIONARITY_TOLERANCE = 1e-2  # A larger relative gradient of the Lagrangian shows that a result is another problem's.
GIVEN_HESSIAN_ERROR = 1e-12  # Relative to its diagonal.
DIFFERENCED_HESSIAN_ERROR = 1e-8  # The same.
ERROR_MARGIN = 4.0  # A curvature counts as positive beyond this many times its estimated error.


class Analysis:
    """The active set and the Hessian H of the Lagrangian at the solution in `result`.

    They are in the units of `problem`, where the Lagrangian bends along each variable over a length of one or more.
    A direction is flat if it has no more curvature than the diagonal `errors` give it.
    """

    steps: Any = None  # of the differences, in the user's units, once they are measured

    def __init__(self, user: SparseAwareProblem, result: Any) -> None:
        self.user = user
        _check_shapes(user, result)
        count, n = len(user.blocks), user.n
        multipliers = np.concatenate([*(result["v"][count:] or [np.zeros(n)]), *result["v"][:count]])

        self.scales = Scales(*result["state"]["scales"])
        problem, point = self._at_solution()
        lines = measure_lines(problem, point, problem.scaled_multipliers(multipliers)[n:])
        run_units = problem.user_typical_x(point) / point.typical_x
        steps = np.where(lines.moves, np.abs(lines.moves), point.typical_x)  # a fixed variable has none
        units = nearest_powers_of_two(np.minimum(point.typical_x, steps / SECOND_DIFFERENCE_STEP))
        self.scales, self.steps = self.scales._replace(x=units * run_units, origin=user.x0), steps * run_units
        self.problem, self.point = problem, point = self._at_solution()

        multipliers = problem.scaled_multipliers(multipliers)
        self.y = multipliers[n:]
        self.H = lagrangian_hessian(problem, point, self.y, self.steps)
        curvatures = np.abs(self.H.diagonal())
        self.active_set = ActiveSet(user, point, multipliers, curvatures)
        self._check_values(result)
        is_free = ~self.active_set.is_active[:n]
        self._doubtful = np.flatnonzero(lines.doubtful_variables(self.H, units) & is_free)

        functions = (user.objective, *user.functions)
        self.has_given_hessians = all(callable(function.hess) for function in functions)
        errors = (GIVEN_HESSIAN_ERROR if self.has_given_hessians else DIFFERENCED_HESSIAN_ERROR) * curvatures
        self.value_error, self.gradient_errors = lines.error, np.zeros(n)
        if point.difference_step:
            self.gradient_errors = lines.error * units / steps
        errors += 0.0 if self.has_given_hessians else self.gradient_errors * units / steps
        # Beside a curved line of solutions, the gradient that is left gives that line a curvature of its own size.
        errors += np.where(is_free, np.abs(point.g + transposed_product(point.J, self.y)), 0.0)
        self.errors = ERROR_MARGIN * (errors + EPS * (norm_inf(curvatures) or 1.0))

    def differentiated(self, user: SparseAwareProblem) -> tuple[GuardedProblem, Point | None]:
        """In the present units, and at its x0. The point is None if a value or a derivative is undefined there."""
        differences = ParallelDifferences(user, None, self.steps, None)
        problem = GuardedProblem(user, differences, self.scales, Accuracy(central=True))
        point = problem.evaluate(problem.scaled_x(user.x0))
        return problem, point if np.isfinite(point.f) and problem.differentiate(point) else None

    def _at_solution(self) -> tuple[GuardedProblem, Point]:
        problem, point = self.differentiated(self.user)
        if point is None:
            raise ValueError("fun or a constraint has a value or a derivative at result.x that is NaN or infinite")
        return problem, point

    def warn(self, subject: str, reasons: list[str]) -> None:
        """Of all that makes the answer doubtful. The warnings point at the caller of the public function."""
        self.active_set.warn_if_weakly_active(subject)
        if self._doubtful.size:
            reasons = [
                f"The {subject} may be wrong, since measurements of the curvature along {first_few(self._doubtful)} "
                "disagree. A function has a kink or too much noise there, or a jac or hess is wrong.",
                *reasons,
            ]
        for reason in reasons:
            warn(reason)

    def describe_singularity(self, direction: Array) -> str:
        named = np.flatnonzero(np.abs(direction) > MIN_DIRECTION_SHARE * norm_inf(direction))
        direction = direction * self.scales.x
        entries = first_few(named, lambda j: f"x[{j}]: {direction[j] / direction[named[0]]:.3g}")
        return (
            f"the Hessian of the Lagrangian is singular, or not positive, along the direction ({entries}), which the "
            "active constraints leave free"
        )

    def _check_values(self, result: Any) -> None:
        """The optimality is checked loosely, so that only other bounds or other functions fail."""
        user, point, active_set, n = self.user, self.point, self.active_set, self.user.n
        recorded = np.concatenate([[result.get("cost", result["fun"])], *result["constr"][: len(user.blocks)]])
        values, units = np.append(point.f, point.c), self.problem.value_scales()
        changes = np.append(SAME_VALUE_TOLERANCE * active_set.terms.sum(), abs(point.J) @ np.ones(n))
        for row in np.flatnonzero(
            np.abs(values - recorded * units) > SAME_VALUE_TOLERANCE * (np.abs(values) + changes)
        ).tolist():
            name = f"constraints[{user.locate_component(row - 1)[0]}]" if row else "fun"
            raise _another_problem(
                f"{name} is {values[row] / units[row]:.10g} at result.x, where the result records {recorded[row]:.10g}"
            )
        is_off_bound = np.abs(active_set.distances) > STATIONARITY_TOLERANCE
        if (is_misplaced := is_off_bound & (active_set.is_active | (active_set.distances < 0))).any():
            raise _another_problem(f"result.x does not lie on {active_set.names(is_misplaced)}")
        slopes = np.abs(point.g + transposed_product(point.J, np.where(is_off_bound[n:], 0.0, self.y)))
        if (is_unbalanced := is_off_bound[:n] & (slopes > STATIONARITY_TOLERANCE * active_set.terms.max())).any():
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
