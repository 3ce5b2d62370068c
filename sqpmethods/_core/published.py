"""A run as published: one start of the paper's algorithm, in the user's units, judged by the absolute test."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .differences.accuracy import Accuracy
from .differences.jacobian import Differences
from .hessian import plain_hessian
from .linalg.arrays import norm_1, norm_inf
from .loop import follow
from .method import Iterate, Method, MethodExit, MethodState
from .options import Options
from .output import messages
from .output.conflict import conflict_entry
from .point import Scales
from .problem import Problem
from .qp.solver import QPSolver
from .run import Finish, Run
from .start import first_point
from .status import Status, Stop
from .termination import absolute_kkt


def run_as_published(
    kind: type[Method], differences: Differences, options: Options, constants: Any, callback: Any
) -> OptimizeResult:
    problem = Problem(differences.user, differences, Scales(), Accuracy(differences.starts_central))
    run = Run(kind, problem, QPSolver(options.qp_solver), options, callback)
    try:
        if isinstance(point := first_point(problem, run.user.x0), Finish):
            return run.finish(point)
        run.begin(problem, point)
        run.method_state = MethodState(plain_hessian(problem))
        method = kind(
            problem, run.solver, partial(plain_hessian, problem), run.method_state, constants, options.tolerance
        )
        finish = follow(method.iterate(point), run, partial(_judge, problem, options))
    except Stop as stop:
        finish = Finish(stop.status, stop.message)
    return run.finish(finish)


def _judge(problem: Problem, options: Options, outcome: Iterate | MethodExit) -> Finish | None:
    point = outcome.point
    if isinstance(outcome, Iterate):
        multipliers = outcome.step.multipliers
        if not (outcome.may_stop and (verdict := absolute_kkt(problem, point, multipliers, options))):
            return None
        message = messages.absolute_success(verdict.error, verdict.tolerance)
        return Finish(Status.SUCCESS, message, problem, point, multipliers, verdict=verdict)
    if (y := outcome.certificate) is None:
        violation = norm_inf((problem.best or point).signed_violation)
        return Finish(Status.STALLED, messages.stalled_as_published(outcome.reason, violation))
    violations = problem.user_violation(point)
    conflict = [conflict_entry(problem.user, problem.n + i, y[i], violations[i]) for i in np.flatnonzero(y).tolist()]
    message = messages.infeasible(norm_1(violations), norm_inf(violations), outcome.norm, conflict)
    return Finish(Status.INFEASIBLE, message, problem, point, conflict=conflict)
