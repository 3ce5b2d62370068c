"""Gives a problem new scale factors and noise levels, where the evidence is against those that it has."""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import EPS, Array, norm_inf
from ..._core.options import Options
from ..._core.point import Point, Scales
from ..._core.user.parse import broadcast
from ..._large.user_problem import SparseAwareProblem
from ..diagnostics.noise import NEGLIGIBLE_MAGNITUDE, Roughness, measure_roughness
from ..problem import GuardedProblem
from .function_scaling import function_scales
from .scale_factors import greatest_ratio, nearest_powers_of_two, scale_factors
from .variable_scaling import Lengths, Start, widths

Scaled = tuple[GuardedProblem, Point]

GROSS = 1e3  # Lengths up to this, and slopes within this factor of each other, leave a problem in the user's units.
TINY = 1e-5  # A start below this is taken for the variable's length before any slope is known.
ORDINARY = 4.0  # Once any variable is scaled, so is each whose length is not within this factor of the usual one.
MAX_DRIFT = 1e3  # The factor by which x may grow before the problem is scaled again.
MISMATCH = 30.0  # The factor by which a length or a difference's step may be off before it is replaced.
IMBALANCE = 128.0  # The factor by which the slopes may contradict a guessed length before it is measured.
# The same in a large problem, where some variables always stand out, and without constraints, where updates adapt.
GROSS_IMBALANCE = 1e5
ERROR_MISMATCH = 4.0  # The factor by which a function's errors may be off before they are replaced.
KINK_AS_NOISE = 1e-2  # The move, relative to the typical x, over which a slight kink of an equality counts as an error.
MAX_ROUNDS = 4  # Of differences and function scales, each of which needs the other.


def first_scales(user: SparseAwareProblem, options: Options) -> Scales:
    """Before any call: the user's `x_scale`, or else the magnitudes of the start and the widths of the bounds."""
    if not options.scaling and options.x_scale is None:
        return Scales()
    lengths = np.where(user.x0, np.abs(user.x0), 1.0)
    lengths = np.minimum(lengths, widths(user, user.x0)) if user.has_bounds else lengths
    return _scales_for(lengths, user.x0, options, TINY)


def _scales_for(lengths: Array, x: Array, options: Options, least: float) -> Scales:
    """Lengths from `least` to GROSS keep the user's units. A variable many lengths from zero gets an origin."""
    if options.x_scale is not None:
        given = broadcast(options.x_scale, x.size, "x_scale")
        factors = lengths = nearest_powers_of_two(np.where(given > 0, given, lengths))
    elif scale_factors(lengths, least, GROSS) is None:
        factors = None
    else:
        # Lengths near the median get just that. Small differences are chance, and would spoil the conditioning.
        median = np.median(lengths)
        common = 1.0 if 1 / ORDINARY <= median <= ORDINARY else median
        factors = scale_factors(
            np.where(np.maximum(lengths / common, common / lengths) <= ORDINARY, common, lengths), 1, 1
        )
    is_far = MISMATCH * lengths < np.abs(x)
    return Scales(factors, origin=np.where(is_far, x, 0.0) if np.count_nonzero(is_far) else None)


def rescaled(problem: GuardedProblem, point: Point, options: Options, start: Start | None = None) -> Scaled:
    """Measures only if the derivatives at hand call for it. At the start itself, `start` is None."""
    if not options.scaling:
        return problem, point
    if is_first := start is None:
        problem, point = with_function_scales(problem, point)
        if _is_plainly_balanced(problem, point):
            return problem, point
    found = Lengths(problem, point, start)
    (lengths, imbalance), errors = found.by_slopes(), problem.errors()
    is_suspect = _is_steep(point, found.guess / found.factors) if is_first else _are_off(found.guess, problem, point)
    if options.x_scale is None and (
        is_suspect or imbalance > (IMBALANCE if problem.m and not problem.is_large else GROSS_IMBALANCE)
    ):
        if point.difference_step:
            errors = _errors(problem, point, measure_roughness(problem, point, is_quick=True))
        measured = found.measured(errors)
        lengths = lengths if problem.is_large and greatest_ratio(measured, lengths) < GROSS_IMBALANCE else measured
    return with_function_scales(*_with_findings(problem, point, options, lengths, errors, is_first))


def remeasured(problem: GuardedProblem, point: Point, options: Options, start: Start, roughness: Roughness) -> Scaled:
    """The same problem, unless its noise levels or its lengths prove to be far off."""
    errors, is_measured = _errors(problem, point, roughness), options.scaling and options.x_scale is None
    is_smooth = errors.any() or not roughness.kinks.any()  # a short step across a kink shows any curvature
    lengths = Lengths(problem, point, start).measured(errors) if is_measured and is_smooth else None
    new, point = _with_findings(problem, point, options, lengths, errors, is_first=False)
    return with_function_scales(new, point) if new is not problem and options.scaling else (new, point)


def has_outgrown_scales(problem: GuardedProblem, point: Point, start: Start) -> bool:
    """Whether the variables' magnitudes no longer bear out their scale factors."""
    return problem.scales.x is not None and _are_off(Lengths(problem, point, start).guess, problem, point)


def _is_plainly_balanced(problem: GuardedProblem, point: Point) -> bool:
    """A quick look at the start, which spares most problems the rest."""
    if problem.scales.x is not None or _is_steep(point, point.typical_norm):
        return False
    if problem.is_large:  # Newton's steps hardly mind, and the run is measured if it goes wrong
        return True
    is_even = all(GROSS * abs(slope) > point.gradient_norm for slope in point.g.tolist() if slope)
    return is_even and not problem.is_scaled and point.v <= GROSS * point.typical_norm


def _is_steep(point: Point, lengths: Array | float) -> bool:
    """An objective whose gradient dwarfs its value may have variables with a far origin, or with a tiny unit.

    That is unless the value is zero, but for the rounding of x.
    """
    change = norm_inf(point.g * lengths)
    return GROSS * EPS * change < abs(point.f) < change / GROSS


def _are_off(lengths: Array, problem: GuardedProblem, point: Point) -> bool:
    in_scaled_units = problem.scaled_x(lengths)
    return max(norm_inf(in_scaled_units), norm_inf(point.typical_x / in_scaled_units)) > MISMATCH


def _errors(problem: GuardedProblem, point: Point, found: Roughness) -> Array:
    """Cutting planes cannot follow the kinks of an equality, so an integrator's slight ones count as errors."""
    is_slight = np.append(False, problem.equal[problem.n :]) & (found.kinks < found.changes)
    errors = found.errors + np.where(is_slight, KINK_AS_NOISE * found.kinks, 0.0)
    return np.maximum(errors, problem.errors() * problem.kept_shares(point))  # a jump is not seen from everywhere


def _with_findings(
    problem: GuardedProblem, point: Point, options: Options, lengths: Array | None, errors: Array, is_first: bool
) -> Scaled:
    """The steps of differences that suit new errors are long, and so need good lengths."""
    floor = MISMATCH * problem.rounding_errors(point)
    are_new = greatest_ratio(errors + floor, problem.errors() + floor) > ERROR_MISMATCH
    if lengths is not None and (is_first or are_new or _are_off(lengths, problem, point)):
        new = _scales_for(lengths, point.user_x, options, NEGLIGIBLE_MAGNITUDE if is_first and not are_new else np.inf)
        problem, point = with_scales(problem, point, problem.scales._replace(x=new.x, origin=new.origin))
        are_new = are_new or bool(errors.any())
    return _with_errors(problem, point) if are_new else (problem, point)


def _with_errors(problem: GuardedProblem, point: Point) -> Scaled:
    """Measured over the present lengths, as the functions' changes must be."""
    found, units = measure_roughness(problem, point), problem.value_scales()
    errors = _errors(problem, point, found)
    accuracy = problem.accuracy._replace(
        central=True,
        given_steps=False,
        errors=errors / units,
        changes=found.changes / units,
        relative_noise=float(np.fmax.reduce(errors / np.maximum(found.changes, errors), initial=0.0)),
        kind=found.kind if found.errors.any() else problem.accuracy.kind or "jumps",
    )
    noisy = problem.but(accuracy=accuracy, skipping=point)
    point = noisy.adopt(point, problem)
    if point.difference_step:
        noisy.differentiate(point)
    noisy.accuracy = accuracy._replace(roundings=noisy.rounding_errors(point) / units)  # needs sound derivatives
    return noisy, point


def with_function_scales(problem: GuardedProblem, point: Point) -> Scaled:
    """A difference needs the scale for its step, and the scale needs a difference, so this may take a few rounds."""
    for _ in range(MAX_ROUNDS):
        problem, point = with_scales(problem, point, function_scales(problem, point))
        step = point.difference_step and problem.differences.difference_step(problem.stencil(point))
        if point.difference_step / MISMATCH <= step <= point.difference_step * MISMATCH:
            break
        problem.differentiate(point)
    return problem, point


def with_scales(problem: GuardedProblem, point: Point, scales: Scales) -> Scaled:
    """Differences are taken again only if their steps were far off."""
    old = problem.scales
    if scales.x is old.x and scales.c is old.c and scales.f == old.f and scales.origin is old.origin:
        return problem, point
    new = problem.but(scales=scales, skipping=point)
    adopted = new.adopt(point, problem)
    if point.difference_step and greatest_ratio(new.user_typical_x(adopted), problem.user_typical_x(point)) > MISMATCH:
        new.differentiate(adopted)
    return new, adopted


def has_drifted(point: Point, scaled_at: Point) -> bool:
    """Whether x has grown by MAX_DRIFT, or the objective's gradient by its square."""
    return point.typical_norm > MAX_DRIFT or point.gradient_norm > MAX_DRIFT**2 * max(scaled_at.gradient_norm, 1.0)
