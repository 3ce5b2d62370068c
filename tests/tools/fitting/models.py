"""Data and models that the tests of fits share."""

import numpy as np

TIMES = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=TIMES.size)


def decay(t, amplitude, rate, offset):
    return amplitude * np.exp(-rate * t) + offset


def decay_jacobian(t, amplitude, rate, offset):
    return np.column_stack([np.exp(-rate * t), -amplitude * t * np.exp(-rate * t), np.ones(t.size)])


DATA = decay(TIMES, 2.5, 1.3, 0.5) + 0.05 * NOISE


def residuals(p):
    return decay(TIMES, *p) - DATA


def jacobian(p):
    return decay_jacobian(TIMES, *p)
