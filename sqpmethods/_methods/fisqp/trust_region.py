"""The global minimiser of a quadratic on a ball (Nocedal and Wright, Section 4.3)."""

from __future__ import annotations

from math import copysign, sqrt

import numpy as np
from numpy.linalg import norm
from scipy.optimize import brentq

from ..._core.linalg.arrays import EPS, Array, norm_inf

TINY = np.finfo(float).tiny


def trust_region_step(H: Array, g: Array, radius: float) -> Array:
    """Minimises g @ s + s @ H @ s / 2 subject to ‖s‖ <= radius. H may be indefinite.

    The solution is -(H + λ I)⁻¹ g, for the least λ >= 0 that makes the matrix semidefinite and the step short enough.
    """
    eigenvalues, Q = np.linalg.eigh(H)
    g, least = g.dot(Q), eigenvalues.min(initial=0.0)
    enough = 2 * norm(g) / radius  # With this shift beyond the semidefinite one, the step is inside the ball.
    rounding = max(EPS * norm_inf(eigenvalues), EPS * enough, TINY)

    def step(shift: float) -> Array:
        return -g / (eigenvalues - least + shift)

    s = step(rounding)
    if norm(s) > radius:
        s = step(brentq(lambda shift: radius / norm(step(shift)) - 1, rounding, enough, xtol=TINY, disp=False))
    elif least < -rounding:  # The hard case: only the first eigenvector leads to the boundary.
        s[0] = copysign(sqrt(max(0.0, radius**2 - s[1:].dot(s[1:]))), s[0])
    return Q.dot(s)
