"""Chooses the steps of each function without a `jac`, and which functions share their points."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from ..linalg.arrays import EPS, Array, Matrix, dense, norm_inf
from ..user.functions import Function
from ..user.problem import UserProblem
from .batch import Batch, Known
from .formulas import Stencil

MIN_GIVEN_STEP = 4 * EPS  # A step of the user's is raised to this, relative to the variable, so that x changes at all.


class Differences:
    """Differences every function that has no `jac`, in the user's units.

    No function is called outside the bounds, nor the objective outside the keep_feasible constraints.
    """

    def __init__(
        self,
        user: UserProblem,
        scheme: str | None = None,
        absolute_step: Array | None = None,
        relative_step: Array | None = None,
    ) -> None:
        self.user = user
        self.absolute_step, self.relative_step = absolute_step, relative_step
        self.functions = [f for f in (user.objective, *user.functions) if f.jac is None]
        self.starts_central = False
        self.has_real_steps = False  # whether any difference has a real step, and so a cancellation error
        self.has_given_steps = absolute_step is not None or relative_step is not None
        groups: list[list[Function]] = []
        shared: list[Function] = []
        for function in self.functions:
            function.scheme = function.scheme or scheme or user.objective.scheme
            self.starts_central |= function.scheme == "3-point"
            self.has_real_steps |= function.scheme != "cs"
            self.has_given_steps |= function.relative_step is not None
            if function.scheme == "cs" or function.relative_step is not None:
                groups.append([function])
            else:
                shared.append(function)
        if shared and shared[0] is user.objective and user.keep_feasible is not None:
            groups.append([shared.pop(0)])
        self.set_batches([self.batch(group) for group in (*groups, shared) if group])

    def batch(self, functions: Sequence[Function]) -> Batch:
        return Batch(self.user, functions)

    def set_batches(self, batches: list[Batch]) -> None:
        """The objective comes last, since differences within keep_feasible constraints need their Jacobians."""
        self.batches = sorted(batches, key=attrgetter("has_objective"))

    def difference_step(self, stencil: Stencil) -> float:
        """The longest step, relative to the variables' typical magnitudes."""
        if not (self.has_given_steps and stencil.accuracy.given_steps):
            return stencil.step
        return norm_inf(self._steps(self.functions[0], stencil) / stencil.typical_x)

    def gradient_and_jacobians(
        self, x: Array, key: bytes, stencil: Stencil, objective: bool
    ) -> tuple[Array, list[Matrix]]:
        """The gradient, or zeros without `objective`, and each constraint's Jacobian, whether given or differenced.

        The given ones are evaluated first, while a model that keeps state is still at x.
        """
        user = self.user
        known = {}
        for function in (user.objective, *user.functions) if objective else user.functions:
            if function.jac is not None:
                known[function] = function.derivative(x, key)
        for batch in self.batches:
            if objective or not batch.has_objective or len(batch.functions) > 1:
                self.differentiate(batch, x, stencil, known)
        return known[user.objective] if objective else np.zeros(x.size), [known[each] for each in user.functions]

    def differentiate(self, batch: Batch, x: Array, stencil: Stencil, known: Known) -> None:
        """Adds the derivatives of a batch's functions to `known`."""
        jacobians = batch.jacobians(x, self.steps_at(batch.functions[0], x, stencil), stencil, known)
        for function, jacobian in zip(batch.functions, jacobians, strict=True):
            function.njev += 1
            known[function] = dense(jacobian)[0] if function is self.user.objective else jacobian

    def steps_at(self, function: Function, x: Array, stencil: Stencil) -> Array:
        """The step along each variable."""
        return self._steps(function, stencil)

    def _steps(self, function: Function, stencil: Stencil) -> Array:
        typical_x = stencil.typical_x
        if not (self.has_given_steps and stencil.accuracy.given_steps):
            return stencil.step * typical_x
        relative = self.relative_step if function.relative_step is None else function.relative_step
        if relative is not None:
            return np.maximum(relative, MIN_GIVEN_STEP) * typical_x
        if self.absolute_step is not None:
            return np.maximum(self.absolute_step, MIN_GIVEN_STEP * typical_x)
        return stencil.step * typical_x
