"""Each solver as a function that prepares a problem and returns a call worth timing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import least_squares, minimize

import sqpmethods

from ..problems import judge
from ..problems.fits import Fit
from ..problems.model import Model, compiled, scipy_arguments

MAX_ITERATIONS = 3000
OURS = tuple(sqpmethods.METHODS)
SLSQP, TUNED, TRUST_CONSTR, IPOPT, UNO = PEERS = ("SLSQP", "SLSQP tuned", "trust-constr", "IPOPT", "Uno")
AS_PUBLISHED = {f"{name} as published": name for name in OURS}
SQP_ALONE = "squid, `interior_start=False`"
OUR_FIT, SCIPY_FIT = "our `least_squares`", "scipy's `least_squares`"
FIT_SOLVERS = (OUR_FIT, SCIPY_FIT, "squid", SLSQP)  # The last two minimise the sum of squares.


@dataclass(frozen=True)
class Answer:
    x: np.ndarray
    claim: str
    iterations: int
    objective_calls: int
    constraint_calls: int = 0
    interior_iterations: int = 0


Solve = Callable[[], Answer]


def is_ours(solver: str) -> bool:
    return solver in (*OURS, *AS_PUBLISHED, SQP_ALONE, OUR_FIT)


@cache
def is_installed(solver: str) -> bool:
    return ca.has_nlpsol("ipopt") if solver == IPOPT else solver != UNO or find_spec("unopy") is not None


@dataclass
class Setup:
    """A model with derivatives up to `order`. The solvers behind `minimize` all get the same functions."""

    model: Model
    order: int
    sparse: bool

    def prepare(self, solver: str) -> Solve:
        if solver == IPOPT:
            return _ipopt(self.model, self.order)
        if solver == UNO:
            return _uno(self.model, self.order)
        if solver == SQP_ALONE:
            return self._scipy(sqpmethods.squid, {"interior_start": False})
        if solver in AS_PUBLISHED:
            return self._scipy(sqpmethods.METHODS[AS_PUBLISHED[solver]], {"as_published": True})
        if solver == TUNED:
            return self._scipy(SLSQP, {"maxiter": MAX_ITERATIONS, "ftol": 1e-9})
        return self._scipy(sqpmethods.METHODS.get(solver, solver), {})

    @cached_property
    def _arguments(self) -> tuple[dict[str, Any], Counter[str]]:
        calls: Counter[str] = Counter()
        return scipy_arguments(self.model, self.order, self.sparse, calls), calls

    def _scipy(self, method: Any, options: dict[str, Any]) -> Solve:
        arguments, calls = self._arguments

        def solve() -> Answer:
            calls.clear()
            result = minimize(method=method, options=dict(options), **arguments)
            claim = judge.claim(result.success, result.get("status") == sqpmethods.Status.INFEASIBLE)
            interior_iterations = result.get("phases", {}).get("interior_point", 0)
            return Answer(result.x, claim, result.get("nit", 0), calls["f"], calls["c"], interior_iterations)

        return solve


def prepare_fit(fit: Fit, solver: str) -> Solve:
    """With default options and no derivatives, as most people write a fit."""

    def solve() -> Answer:
        fit.calls = 0
        if solver == OUR_FIT:
            result = sqpmethods.least_squares(fit.residuals, fit.p0, bounds=fit.bounds, constraints=fit.constraints)
        elif solver == SCIPY_FIT:
            result = least_squares(fit.residuals, fit.p0, bounds=fit.bounds)
        else:
            method = sqpmethods.METHODS.get(solver, solver)
            result = minimize(fit.sum_of_squares, fit.p0, method=method, bounds=fit.bounds, constraints=fit.constraints)
        return Answer(result.x, judge.claim(result.success, False), result.get("nit", 0), fit.calls)

    return solve


def _ipopt(model: Model, order: int) -> Solve:
    """IPOPT evaluates the graph natively, so it pays nothing for Python callbacks."""
    x, f, c = model.symbols()
    options = {"print_level": 0, "sb": "yes", "max_iter": MAX_ITERATIONS, "bound_relax_factor": 1e-10}
    if order < 2:
        options["hessian_approximation"] = "limited-memory"
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = ca.nlpsol("ipopt", "ipopt", {"x": x, "f": f, "g": ca.densify(c)}, {"ipopt": options, **quiet})

    def solve() -> Answer:
        result = solver(x0=model.x0, lbx=model.xl, ubx=model.xu, lbg=model.cl, ubg=model.cu)
        stats = solver.stats()
        claim = judge.claim(stats["success"], stats["return_status"] == "Infeasible_Problem_Detected")
        return Answer(result["x"].full().ravel(), claim, stats.get("iter_count", 0), stats["n_call_nlp_f"])

    return solve


def _uno(model: Model, order: int) -> Solve:
    """Uno's filterSQP preset; below order 2 it falls back on its own quasi-Newton Hessian."""
    import unopy

    def filler(inputs: list[ca.SX], output: ca.SX) -> Callable[..., None]:
        function = compiled(inputs, output)
        return lambda *given: np.copyto(given[-1], function(*given[:-1]).ravel())

    def entries(matrix: ca.SX) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *matrix.nonzeros())

    x, f, c = model.symbols()
    problem = unopy.Model(unopy.PROBLEM_NONLINEAR, x.numel(), model.xl, model.xu, unopy.ZERO_BASED_INDEXING)
    value = compiled([x], f)
    problem.set_objective(unopy.MINIMIZE, lambda point: value(point).item(), filler([x], ca.gradient(f, x)))
    if c.numel():
        jacobian = ca.jacobian(c, x)
        pattern = jacobian.sparsity().get_triplet()
        problem.set_constraints(
            c.numel(), filler([x], c), model.cl, model.cu, jacobian.nnz(), *pattern, filler([x], entries(jacobian))
        )
    if order >= 2:
        weight, y = ca.SX.sym("weight"), ca.SX.sym("y", c.numel())
        hessian = ca.tril(ca.hessian(weight * f + ca.dot(y, c), x)[0])
        pattern = hessian.sparsity().get_triplet()
        problem.set_lagrangian_hessian(
            hessian.nnz(), unopy.LOWER_TRIANGLE, *pattern, filler([x, weight, y], entries(hessian))
        )
        problem.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    problem.set_initial_primal_iterate(model.x0)

    def solve() -> Answer:
        solver = unopy.UnoSolver()
        solver.set_preset("filtersqp")
        solver.set_option("logger", "SILENT")
        solver.set_option("max_iterations", MAX_ITERATIONS)
        result = solver.optimize(problem)
        status = result.solution_status.name
        claim = judge.claim(status.startswith("FEASIBLE"), status.startswith("INFEASIBLE"))
        point = np.array(result.primal_solution)[: x.numel()]
        return Answer(point, claim, result.number_iterations, result.number_objective_evaluations)

    return solve
