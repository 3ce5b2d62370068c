"""At a point that may be a solution: applies the costlier tests, and looks for a lower point before it succeeds."""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import EPS, norm_inf
from ..._core.point import Point
from ..._core.run import Finish
from ..._core.status import Status
from ..._core.termination import Test, Verdict
from .. import findings
from ..diagnostics.descent_probes import Probes
from ..diagnostics.first_order import FirstOrderError, RecentIterates
from ..diagnostics.flat_variables import find_flat_variables, search_outwards, search_towards_start
from ..diagnostics.negative_curvature import follow_negative_curvature
from ..diagnostics.newton_step import NewtonStep
from ..diagnostics.reduced_hessian import gauss_newton_model, measure_reduced_model
from ..events import Event, Reason, Restart
from ..problem import GuardedProblem
from ..run import GuardedRun
from ..scaling.rescale import MAX_DRIFT, with_variable_scales
from ..scaling.scale_factors import nearest_powers_of_two
from ..termination import LOOSEST_TOLERANCE
from .measurements import restart_in_new_units, update_noise_level, use_central_differences
from .resets import MAX_RESETS

FLAT_MARGIN = 10.0  # A variable is flat if it changes the objective by less than this many tolerances.
RUNAWAY_FACTOR = 3.0  # A variable has run away if it has moved by this many of its first typical magnitudes.
SENTINEL_MAGNITUDE = 1e6  # A constant objective this large marks a failed model, and not a search for feasibility.
MIN_ROUNDING_SHARE = 1e-6  # The least rounding error assumed of an objective, relative to eps times its change.
SHORT_NEWTON_STEP = 0.1  # A Newton step that was cut to less than this share is taken at most twice in a row.
MAX_CURVATURE_FROM_CONSTRAINTS = 1e4  # The Lagrangian's curvature over the objective's, in a Newton test.
NEW_LOW = 1e-10  # The relative decrease below an earlier restart's objective that is more than rounding.


def confirm_convergence(run: GuardedRun, event: Event) -> Restart | Finish:
    assert event.verdict is not None
    return _confirm(run, event, event.verdict, event.is_as_requested)


def apply_gauss_newton_test(run: GuardedRun, event: Event) -> Restart | Finish | None:
    """A sum of squares has a Newton test that costs no call. It may also overrule the first-order test."""
    problem, kkt = event.problem, event.kkt
    if kkt is None or (model := gauss_newton_model(problem, run.solver, run.hessian, kkt)) is None:
        return None
    step = NewtonStep(problem, kkt, model)
    if (verdict := run.tests.newton(step)) and _is_as_requested(run, event, step):
        return _confirm(run, event, verdict, True, step)
    if event.verdict is None:  # better differences are cheaper than measured curvature
        return use_central_differences(run, event)
    lower = step.line_search(run.solver)
    return None if lower is None else _continue_with_curvature(run, event, step, lower)


def apply_newton_test(run: GuardedRun, event: Event) -> Restart | Finish | None:
    """Where the gradient cannot decide, measured curvature does. A run that fails on it goes on with it."""
    problem, point, kkt, tests = event.problem, event.point, event.kkt, run.tests
    if kkt is None:
        return None
    if _should_save_calls(run, point):
        return use_central_differences(run, event)
    if (model := measure_reduced_model(problem, run.solver, run.hessian, kkt)) is None:
        return None
    step = NewtonStep(problem, kkt, model)
    verdict, is_as_requested = tests.newton(step), _is_as_requested(run, event, step)
    if not (verdict and is_as_requested) and (lower := step.line_search(run.solver)) is not None:
        verdict = tests.newton(step)  # the line search may have shown that the Hessian is singular
        if not (verdict and is_as_requested):
            return _continue_with_curvature(run, event, step, lower)
    if (verdict := verdict or tests.noise_level(step)) is None or _is_near_singular_point(run, kkt, step):
        return None
    is_indefinite = model.curvatures.min(initial=0.0) < -LOOSEST_TOLERANCE * step.change
    may_be_noise = point.difference_step and (verdict.test is Test.NOISE_LEVEL or is_indefinite)
    if may_be_noise and (restart := update_noise_level(run, event)) is not None:
        return restart
    return _confirm(run, event, verdict, is_as_requested, step)


def _is_near_singular_point(run: GuardedRun, kkt: FirstOrderError, step: NewtonStep) -> bool:
    """Where a constraint's gradient vanishes, the Lagrangian is so curved that its model holds for no useful step."""
    is_stationary = kkt.ratio <= run.tests.acceptable_tolerance
    if is_stationary or step.model.is_squared or not norm_inf(kkt.multipliers[run.user.n :]):
        return False
    point = kkt.point
    own_change = max(kkt.reference, norm_inf(point.g * point.typical_x), run.recent.probed_curvature(point))
    return step.change > MAX_CURVATURE_FROM_CONSTRAINTS * own_change


def _should_save_calls(run: GuardedRun, point: Point) -> bool:
    """With few calls left, central differences come first: a resumed run keeps them, but not half a measurement."""
    calls_left, n = run.user.budget.maxfev - run.user.objective.nfev, run.user.n
    return bool(point.difference_step) and not run.problem.accuracy.central and calls_left < 2 * n * (n + 3)


def _is_as_requested(run: GuardedRun, event: Event, step: NewtonStep) -> bool:
    ftol, gtol, problem = run.options.ftol, run.options.gtol, event.problem
    if ftol is not None and step.decrease > ftol * problem.scales.f:
        return False
    assert event.kkt is not None
    return gtol is None or norm_inf(problem.user_residual(event.point, event.kkt.multipliers)) <= gtol


def _continue_with_curvature(run: GuardedRun, event: Event, step: NewtonStep, lower: Point) -> Restart | None:
    """From the lower point, with the measured curvature in the quasi-Newton matrix and with central differences."""
    problem, saved = event.problem, run.method_state.save()
    reason = Reason.NEWTON_STEP if step.length >= SHORT_NEWTON_STEP else Reason.SHORT_NEWTON_STEP
    if reason is Reason.SHORT_NEWTON_STEP and all(each.reason is reason for each in run.restarts[-2:]):
        return None  # the model is a poor one here
    if not _is_new_low(run, problem, lower, reason):
        return None
    curvatures = step.curvatures / (event.point.f + lower.f) if step.model.is_squared else step.curvatures
    saved["hessian"] = run.hessian.save_with_curvature(step.model.directions, curvatures)
    if event.point.difference_step:
        share = 1.0
        if problem.differences.functions == [problem.user.objective] and step.change:
            share = min(max(step.model.rounding / (EPS * step.change), MIN_ROUNDING_SHARE), 1.0)
        problem = problem.but(accuracy=problem.accuracy._replace(central=True, given_steps=False, rounding_share=share))
        lower = problem.evaluate(lower.x)
    return Restart(reason, problem, lower, saved) if problem.differentiate(lower) else None


def apply_acceptable_test(run: GuardedRun, event: Event) -> Restart | Finish | None:
    verdict = None if event.kkt is None else run.tests.acceptable(event.kkt)
    return None if verdict is None else _confirm(run, event, verdict, is_as_requested=False)


def _confirm(
    run: GuardedRun, event: Event, verdict: Verdict, is_as_requested: bool, newton: NewtonStep | None = None
) -> Restart | Finish:
    """A maximum, a saddle and a plateau pass the tests too. So a few probes come before the success."""
    problem, point, kkt = event.problem, event.point, event.kkt
    assert kkt is not None
    probes = Probes(problem, run.solver, point, kkt.multipliers)
    margin = run.tests.tolerance * (kkt.reference if newton is None else min(abs(point.f), newton.change))
    if (decision := _leave_flat_region(run, probes, FLAT_MARGIN * (margin + problem.noise))) is not None:
        return decision
    is_constant = not point.gradient_norm and point.difference_step and not kkt.curvature and newton is None
    lower = None if is_constant else _lower_point_nearby(run, probes, verdict, margin, newton)
    if lower is not None and _is_new_low(run, problem, lower, Reason.DESCENT_DIRECTION):
        return restart_in_new_units(run, Reason.DESCENT_DIRECTION, problem, lower)
    if (restart := _descend_in_first_units(run, problem, point)) is not None:
        return restart
    f = point.f / problem.scales.f
    has_had_slope = any(each.gradient_norm for each in (point, run.scaled_at, *run.recent.points))
    if f >= SENTINEL_MAGNITUDE and not has_had_slope and not np.all(problem.xl == problem.xu):
        return Finish(Status.STALLED, findings.constant_objective(f))
    is_short = not is_as_requested and (run.options.ftol is not None or run.options.gtol is not None)
    noise = 0.0 if newton is None else newton.model.noise / problem.scales.f
    message = findings.success(verdict, is_short, noise, problem.accuracy.kind)
    return Finish(Status.SUCCESS, message, problem, point, kkt.multipliers, verdict=verdict)


def _leave_flat_region(run: GuardedRun, probes: Probes, margin: float) -> Restart | Finish | None:
    problem, point = probes.problem, probes.point
    if not (flat := find_flat_variables(probes, run.recent.points, margin)).size:
        return None
    start = run.start_in(problem)
    moves = np.abs(point.x - start.x)[flat]
    has_moved = moves > 0.01 * point.typical_x[flat]
    unexplored = flat if problem.noise else flat[~has_moved]  # noise moves a variable without showing its influence
    lower = search_outwards(probes, unexplored, min(margin, LOOSEST_TOLERANCE * abs(point.f)))
    on_plateau: list[int] = []
    if lower is None:
        lower, on_plateau = search_towards_start(probes, flat[has_moved], start, margin)
    if lower is not None and run.count(Reason.FLAT_VARIABLE) < MAX_RESETS:
        return restart_in_new_units(run, Reason.FLAT_VARIABLE, problem, lower, is_thorough=True)
    has_run_away = np.abs(point.user_x - run.start_x) > RUNAWAY_FACTOR * run.first_typical_x
    if not (runaways := [j for j in on_plateau if has_run_away[j]]):
        return None
    x = point.x.copy()
    x[runaways] = start.x[runaways]
    if run.count(Reason.PLATEAU) < 2 and (again := problem.evaluate(x)).f < np.inf and problem.differentiate(again):
        return restart_in_new_units(run, Reason.PLATEAU, problem, again)
    return Finish(Status.STALLED, findings.plateau(runaways[0]))


def _lower_point_nearby(
    run: GuardedRun, probes: Probes, verdict: Verdict, margin: float, newton: NewtonStep | None
) -> Point | None:
    problem, point, recent = probes.problem, probes.point, run.recent.points
    if verdict.test in (Test.ACCEPTABLE, Test.BUNDLE) or problem.accuracy.relative_noise:
        noise = 0.0 if newton is None else newton.model.noise - problem.noise
        if (lower := probes.search_downhill(recent, margin + noise)) is not None:
            return lower
    hessian = run.hessian
    if newton is not None and newton.is_strict_minimum():
        return None
    if hessian.is_convex_at(point, probes.multipliers):
        return None
    known = None if newton is None else newton.negative_curvature_direction()
    if known is None:
        known = hessian.negative_curvature_direction(point, probes.multipliers)
    return follow_negative_curvature(probes, recent, run.nit == 0, known)


def _descend_in_first_units(run: GuardedRun, problem: GuardedProblem, point: Point) -> Restart | None:
    """Scale factors that were measured on the way can hide a slope at the end, so those of the start get a say."""
    if problem.scales.x is run.restarts[0].problem.scales.x:
        return None
    present = problem.user_typical_x(point)
    lengths = np.maximum(run.first_typical_x, present * np.abs(point.offset) / point.typical_x)
    if max(norm_inf(lengths / present), norm_inf(present / lengths)) < MAX_DRIFT:
        return None
    problem, point = with_variable_scales(problem, point, problem.scales._replace(x=nearest_powers_of_two(lengths)))
    tolerance = run.tests.acceptable_tolerance
    kkt = RecentIterates(problem).best_first_order_error(point, None, run.solver, tolerance, False)
    if kkt.ratio <= tolerance:
        return None
    probes = Probes(problem, run.solver, point, kkt.multipliers)
    lower = probes.search_downhill((), run.tests.tolerance * abs(point.f))
    if lower is None or not _is_new_low(run, problem, lower, Reason.DESCENT_DIRECTION):
        return None
    return Restart(Reason.DESCENT_DIRECTION, problem, lower)


def _is_new_low(run: GuardedRun, problem: GuardedProblem, point: Point, reason: Reason) -> bool:
    """A run that climbs back after each such restart would otherwise go round for ever."""
    earlier = [each.point.f / each.problem.scales.f for each in run.restarts if each.reason is reason]
    return all(point.f / problem.scales.f < f - NEW_LOW * abs(f) for f in earlier)
