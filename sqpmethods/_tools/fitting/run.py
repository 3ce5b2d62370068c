"""A run on a fit: its Hessian model, and its result in the form of `scipy.optimize.least_squares`."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._core.linalg.arrays import Array, dense
from ..._core.output.callbacks import Callback
from ..._core.output.result import LINE_WIDTH, Result
from ..._core.point import Point
from ..._core.run import Finish
from ..._core.status import Stop
from ..._large.user_problem import MAX_JACOBIAN_ENTRIES
from ..._methods.common.hessian.quasi_newton import QuasiNewtonModel
from ..._safeguards.events import Restart
from ..._safeguards.run import GuardedRun
from ..._solve import Solver
from ..report import Report
from ..solution.active_set import ActiveSet, first_few
from .differences import FitDifferences
from .factored_qp import FactoredQPSolver
from .gauss_newton import fit_model
from .jacobian import ScaledJacobian
from .residuals import FitProblem
from .tiny_data import rescale_vanished_model
from .tolerances import FitTests
from .uncertainty import Uncertainty, describe_undetermined, undetermined_if_sparse

ACTIVE_BOUND_DISTANCE = 1e-6  # A variable with a multiplier is on its bound within this, relative to its size.


class FitRun(GuardedRun):
    """To the driver and the log, a fit's `fun` is its cost. `fit_result` converts a result for the user."""

    user: FitProblem
    solver: FactoredQPSolver
    solver_class = FactoredQPSolver
    final_point: Point | None = None
    names_flat_variables = True
    refines_near_zero = True  # a fit to exact data is expected to recover the parameters to many digits

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        if self.callback is not None:
            self.callback = _FitCallback(self.callback, self.fit_result)

    def apply(self, restart: Restart) -> None:
        super().apply(restart)
        self.tests = FitTests(self, self.user.tolerances, self.user.objective.residuals.size)

    def own_restart(self, point: Point) -> Restart | None:
        return rescale_vanished_model(self, point)

    def first_hessian(self) -> QuasiNewtonModel:
        return fit_model(self.problem, self.solver)

    def may_use_interior_point(self) -> bool:
        """Without a bound or a constraint, that phase would only take undamped steps."""
        return super().may_use_interior_point() and bool(self.user.has_bounds or self.user.m)

    def finish(self, finish: Finish) -> OptimizeResult:
        """The Jacobian at the answer is secured first, since the closing calls must leave the user's model there."""
        point = (self.problem.best or self.point) if finish.problem is None else finish.point
        if point is not None and point.J is not None and np.isfinite(point.f):
            with suppress(Stop):
                self.user.objective.linearisation_at(point.user_x)
                finish = self._with_rank_confirmed(finish, point) if finish.verdict else finish
        return super().finish(finish)

    def _with_rank_confirmed(self, finish: Finish, point: Point) -> Finish:
        """The error of forward differences may hide a small singular value, which central ones resolve."""
        problem = self.problem
        if self.user.sparse or self.user.objective.jac is not None or problem.accuracy.central:
            return finish
        jacobian = ScaledJacobian(problem, point)
        if np.linalg.svd(jacobian.factor / jacobian.errors, compute_uv=False)[-1] > 1:
            return finish
        central = problem.but(accuracy=problem.accuracy._replace(central=True))
        if not central.differentiate(again := central.adopt(point, problem)):
            return finish
        self.problem = central
        return replace(finish, problem=central, point=again)

    def result(self, point: Point | None, finish: Finish | None) -> OptimizeResult:
        self.final_point = point
        return super().result(point, finish)

    def fit_result(self, result: OptimizeResult) -> OptimizeResult:
        """The latest result, with the fields of scipy's `least_squares`. What was never evaluated is NaN."""
        cost, key = self.user.objective, result.x.tobytes()
        size = cost.residuals.size if cost.nfev else 0
        if key in cost.linearisations:
            residuals, jacobian = cost.linearisations[key].residuals, cost.linearisations[key].settled().jacobian
        else:
            residuals = cost.residuals.values.get(key, np.full(size, nan))
            jacobian = np.broadcast_to(nan, (size, cost.n))
        if result.status is None and key in cost.linearisations:  # the run goes on, so a callback gets its own copy
            jacobian = jacobian.copy()
        is_given_sparse = cost.residuals.has_sparse_jac or cost.residuals.sparsity is not None
        if not is_given_sparse and (cost.jac is not None or size * cost.n <= MAX_JACOBIAN_ENTRIES):
            jacobian = dense(jacobian)
        fields = {
            "fun": residuals.copy(),
            "cost": result.fun,
            "jac": jacobian,
            "active_mask": self._active_mask(result),
        }
        return Result(
            {"undetermined": np.zeros(0, dtype=int), "pressed_bounds": np.zeros(0, dtype=int)}, **result | fields
        )

    def _active_mask(self, result: OptimizeResult) -> Array:
        user, x, mask = self.user, result.x, np.zeros(self.user.n, dtype=int)
        if user.has_bounds and self.final_point is not None:
            z, tolerance = result.v[-1], ACTIVE_BOUND_DISTANCE * self.problem.user_typical_x(self.final_point)
            mask[user.xu - x <= np.where(z > 0, tolerance, 0.0)] = 1
            mask[x - user.xl <= np.where(z < 0, tolerance, 0.0)] = -1
        return mask

    @np.errstate(all="ignore")
    def uncertainty(self, is_variance_known: bool = False) -> Uncertainty:
        """At the end of a successful run."""
        return Uncertainty(*self._first_order_model(), is_variance_known)

    @np.errstate(all="ignore")
    def final_result(self, result: OptimizeResult, uncertainty: Uncertainty | None = None) -> OptimizeResult:
        """`fit_result`, with what the Jacobian says of the parameters if the run has succeeded."""
        fit = self.fit_result(result)
        if result.success and self.user.sparse and uncertainty is None:
            fit.undetermined = undetermined_if_sparse(*self._first_order_model())
        elif result.success:
            uncertainty = uncertainty or self.uncertainty()
            fit.undetermined, fit.pressed_bounds = uncertainty.undetermined, uncertainty.pressed_bounds
        if fit.undetermined.size:
            fit.message += f" {describe_undetermined(fit.undetermined)}"
        return fit

    def _first_order_model(self) -> tuple[ScaledJacobian, ActiveSet | None]:
        """There is no active set without bounds and constraints."""
        assert self.point is not None
        assert self.multipliers is not None
        jacobian = ScaledJacobian(self.problem, self.point)
        if not (self.user.has_bounds or self.user.m):
            return jacobian, None
        return jacobian, ActiveSet(self.user, self.point, self.multipliers, jacobian.norms**2)


class FitSolver(Solver):
    """Keeps its run, from which the result takes the residuals and their Jacobian."""

    differences_class = FitDifferences
    run: FitRun

    def run_class(self, *args: Any) -> FitRun:  # type: ignore[override]
        self.run = FitRun(*args)
        return self.run


class _FitCallback(Callback):
    def __init__(self, callback: Callback, convert: Callable[[OptimizeResult], OptimizeResult]) -> None:
        super().__init__(callback.function, callback.run)
        self.convert = convert

    def __call__(self, x: Array, state: Callable[[], OptimizeResult]) -> None:
        super().__call__(x, lambda: self.convert(state()))


class FitReport(Report):
    @staticmethod
    def describes(result: OptimizeResult) -> bool:
        return "cost" in result

    def objective(self) -> float:
        return self.result["cost"]

    def solution_lines(self) -> list[str]:
        lines = super().solution_lines()
        if len(pressed := self.result.get("pressed_bounds", ())):
            text = f"The data press against the bounds of {first_few(pressed)}, so pcov has no variance there."
            lines += ["", *textwrap.wrap(text, LINE_WIDTH)]
        return lines
