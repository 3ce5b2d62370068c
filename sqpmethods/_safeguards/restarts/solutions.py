"""Examines a point that may be a solution. The run then succeeds, or goes on from a lower point."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np

from ..._core.point import Point
from ..._core.run import Finish
from ..._core.status import Status
from ..._core.termination import Verdict
from .. import findings
from ..events import Event, Reason, Restart
from ..examination.exploration import doubtful_directions
from ..examination.first_order import FirstOrderError
from ..examination.neighbourhood import Neighbourhood
from ..examination.newton_step import NewtonStep
from ..examination.reduced_model import Measurement, NotMeasurable, ReducedModel
from ..examination.searches import Search, is_apex
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..termination import TerminationTests
from .measurements import restart_in_new_units

ACTIVE_MULTIPLIER_MARGIN = 100.0  # The factor by which an active inequality's multiplier exceeds the KKT error.
RUNAWAY_FACTOR = 3.0  # A variable has run away if it has moved by this many of its first typical magnitudes.
SENTINEL_MAGNITUDE = 1e6  # A constant objective this large marks a failed model, and not a search for feasibility.
FLAT_MARGIN = 10.0  # A lower point refutes a success if it gains this many tolerances.


def examine(run: GuardedRun, event: Event) -> Restart | Finish | None:
    """The second-order conditions (Nocedal and Wright, 12.5), to within the model's own error.

    A point that has passed a test is confirmed on a model that costs little. Any other needs the whole model.
    """
    problem, kkt, verdict, model = event.problem, event.kkt, event.verdict, None
    if kkt is None:
        return None
    error = kkt.error if problem.accuracy.relative_noise else ACTIVE_MULTIPLIER_MARGIN * kkt.worst_error
    near = Neighbourhood(problem, run.solver, kkt.point, kkt.multipliers, kkt.lengths, error)
    measurement = Measurement(near)
    negligible = run.tests.negligible_after(kkt, verdict)
    with suppress(NotMeasurable):
        model = _model(run, measurement, verdict, negligible)
    if model is None and verdict is None and (at_zero := run.tests.vanishing_norm(kkt)) and is_apex(near):
        return _succeed(run, event, near, at_zero)
    if model is not None:
        step = NewtonStep(near, model)
        verdict, lower = _apply_newton_tests(run.tests, kkt, step, verdict, negligible)
        negligible = max(negligible, run.tests.tolerance * min(abs(kkt.point.f), step.mean_change))
        if lower is not None and run.is_new_low(problem, lower):
            return _continue_with_curvature(run, step, lower)
    lower = None if model is None else Search(near, negligible).along_curvature(model)
    search, on_plateau = Search(near, FLAT_MARGIN * negligible), list[int]()
    if lower is None and verdict is not None:
        # On the way onto a plateau a variable still shows some influence, so after the first that proves nothing.
        nearby = [] if run.count(Reason.PLATEAU) else [*run.recent.points, *measurement.others]
        lower, on_plateau = search.along_flat_variables(nearby, run.recent.first_x)
    if lower is not None and run.is_new_low(problem, lower):
        return restart_in_new_units(run, Reason.LOWER_POINT, problem, lower)
    return verdict and (_leave_plateau(run, problem, kkt.point, on_plateau) or _succeed(run, event, near, verdict))


def _model(
    run: GuardedRun, measurement: Measurement, verdict: Verdict | None, negligible: float
) -> ReducedModel | None:
    """None where the Hessian, or the run's own steps, have shown the curvature to be positive in every direction."""
    hessian, near, point = run.hessian, measurement.near, measurement.point
    if (factor := hessian.gauss_newton_factor(point, near.y)) is not None:
        return measurement.gauss_newton(*factor)
    if verdict is None:
        return measurement.whole(hessian)
    if hessian.is_convex_at(point, near.multipliers):
        return None
    seeds = doubtful_directions(near, run.recent.points, negligible)
    if (known := hessian.negative_curvature_direction(point, near.multipliers)) is not None:
        seeds = [known, *seeds]
    return measurement.sample(seeds) if seeds else None


def _apply_newton_tests(
    tests: TerminationTests, kkt: FirstOrderError, step: NewtonStep, verdict: Verdict | None, negligible: float
) -> tuple[Verdict | None, Point | None]:
    """The verdict, and the end of the Newton step if that is worth taking."""
    if verdict is not None and not step.model.is_complete:
        return verdict, step.line_search(negligible)
    lower, is_as_requested = None, tests.is_as_requested(kkt, step.decrease)
    if not (tests.newton(step) and is_as_requested):
        lower = step.line_search()  # which may show that the Hessian is singular, and so change the test
    newton, at_noise_level = tests.newton(step), tests.noise_level(step)
    is_final = (newton and is_as_requested) or (at_noise_level and step.has_failed)
    return verdict or newton or at_noise_level, None if is_final else lower


def accept(run: GuardedRun, event: Event) -> Restart | Finish | None:
    """The looser first-order test, where nothing else has helped: at the method's last point, or else at its best."""
    kkt = event.kkt
    if kkt is None or not run.tests.acceptable(kkt):
        kkt = run.error_at_best()
    if kkt is None or (verdict := run.tests.acceptable(kkt)) is None:
        return None
    return examine(run, replace(event, point=kkt.point, kkt=kkt, verdict=verdict))


def _continue_with_curvature(run: GuardedRun, step: NewtonStep, lower: Point) -> Restart | None:
    """From the lower point, with the measured curvature in the quasi-Newton matrix and with central differences."""
    problem, saved = step.near.problem, run.method_state.save()
    saved["hessian"] = run.hessian.save_with_curvature(step.model.directions, step.curvatures)
    if lower.difference_step and not problem.accuracy.central:
        problem = problem.but(accuracy=problem.accuracy._replace(central=True, given_steps=False))
        if not problem.differentiate(lower := problem.evaluate(lower.x)):
            return None
    return Restart(Reason.LOWER_POINT, problem, lower, saved)


def _leave_plateau(
    run: GuardedRun, problem: GuardedProblem, point: Point, on_plateau: list[int]
) -> Restart | Finish | None:
    """Variables that have run far onto a plateau are put back once, now that the others are better placed."""
    runaways = [j for j in on_plateau if abs(point.user_x[j] - run.start_x[j]) > RUNAWAY_FACTOR * run.start.lengths[j]]
    if not runaways:
        return None
    x = point.x.copy()
    x[runaways] = run.recent.first_x[runaways]
    if run.count(Reason.PLATEAU) < 2 and (again := problem.evaluate(x)).f < inf and problem.differentiate(again):
        return restart_in_new_units(run, Reason.PLATEAU, problem, again)
    return None if run.names_flat_variables else Finish(Status.STALLED, findings.plateau(runaways[0]))


def _succeed(run: GuardedRun, event: Event, near: Neighbourhood, verdict: Verdict) -> Finish:
    problem, point, kkt = event.problem, event.point, event.kkt
    assert kkt is not None
    f = point.f / problem.scales.f
    is_constant = not point.gradient_norm and (f > run.start_f or not kkt.reference)
    if f >= SENTINEL_MAGNITUDE and is_constant and not np.all(problem.xl == problem.xu):
        return Finish(Status.STALLED, findings.constant_objective(f))
    is_short = not event.is_as_requested and not run.tests.is_as_requested(kkt, 0.0)
    message = findings.success(verdict, is_short, near.noise / problem.scales.f, problem.accuracy.kind)
    return Finish(Status.SUCCESS, message, problem, point, kkt.multipliers, verdict=verdict)
