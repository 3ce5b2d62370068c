"""Measures the noise in the user's functions from a table of differences, after Hamming, and Moré and Wild."""

from __future__ import annotations

import numpy as np

from .._arrays import generic_vector
from .._problem.point import Point
from .._problem.problem import Problem

SAMPLES = 11


def measure_noise(problem: Problem, point: Point) -> float:
    """The error of a scaled value near `point`. The samples start a little way off, clear of a kink at the point."""
    n, sizes = problem.n, point.sizes
    direction = generic_vector(n, 0) * sizes
    roomier = np.where(point.upper[:n] > -point.lower[:n], 1.0, -1.0)
    room = np.maximum(point.upper[:n], -point.lower[:n])
    noise = 0.0
    for spacing in (1e-5, 1e-3):
        step = roomier * np.minimum(spacing * np.abs(direction), room / (30 + SAMPLES))
        if problem.kept is not None and not problem.admits(problem.locate(point.x + 30 * step)):
            step = np.where(np.minimum(point.upper[:n], -point.lower[:n]) > (30 + SAMPLES) * np.abs(step), -step, 0.0)
        samples = [problem.evaluate(point.x + (30 + k) * step) for k in range(SAMPLES)]
        table = np.array([np.append(sample.f, sample.c) for sample in samples])
        near = np.append(True, np.minimum(-point.lower, point.upper)[n:] < 1e-2)
        table = table[:, near & np.isfinite(table).all(axis=0)]
        # Fourth and eighth differences of independent errors have 70 and 12870 times their variance.
        # The eighth are much the smaller only for a smooth function that bends sharply.
        fourth = np.median(np.abs(np.diff(table, 4, axis=0)), axis=0) / 70**0.5
        eighth = np.abs(np.diff(table, 8, axis=0)).max(axis=0) / 12870**0.5
        noise = 4 * float(fourth.max(initial=0.0, where=eighth > 0.03 * fourth))
        repeats = np.count_nonzero(np.diff(table, axis=0) == 0, axis=0)
        if not np.any(repeats[:1] > SAMPLES // 2):  # coarsely rounded values need a wider spacing
            break
    return noise
