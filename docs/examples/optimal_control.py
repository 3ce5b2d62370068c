"""Swings a pendulum upright with the least effort and a limited torque: sparse optimal control.

    minimise the integral of torque², where angle' = speed and speed' = torque - sin(angle),

from hanging at rest to standing at rest. The trapezoidal rule makes each time step two equality constraints. The
derivatives are `scipy.sparse` arrays, and the solver keeps them sparse.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import sqpmethods

DURATION, MOST_TORQUE = 5.0, 1.0
STEPS = 2000
NODES = STEPS + 1  # x holds the angles at all nodes, then the speeds, then the torques

times = np.linspace(0, DURATION, NODES)
change = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(STEPS, NODES), format="csr")  # over each step
integral = abs(change) * (DURATION / STEPS / 2)  # over each step
effort_weights = np.concatenate([np.zeros(2 * NODES), integral.T @ np.ones(STEPS)])


def defects(x):
    angle, speed, torque = x.reshape(3, NODES)
    return np.concatenate([change @ angle - integral @ speed, change @ speed - integral @ (torque - np.sin(angle))])


def defects_jacobian(x):
    gravity = integral @ sp.diags_array(np.cos(x[:NODES]))
    return sp.block_array([[change, -integral, None], [gravity, change, -integral]], format="csr")


def defects_hessian(x, v):
    """The Hessian of v @ defects(x). Only sin(angle) is curved."""
    return sp.diags_array(np.concatenate([-np.sin(x[:NODES]) * (integral.T @ v[STEPS:]), np.zeros(2 * NODES)]))


lower, upper = np.full((3, NODES), -np.inf), np.full((3, NODES), np.inf)
lower[2], upper[2] = -MOST_TORQUE, MOST_TORQUE
lower[:2, 0] = upper[:2, 0] = 0.0, 0.0
lower[:2, -1] = upper[:2, -1] = np.pi, 0.0

result = minimize(
    lambda x: effort_weights @ x**2,
    np.concatenate([np.linspace(0, np.pi, NODES), np.zeros(2 * NODES)]),
    method=sqpmethods.squid,
    jac=lambda x: 2 * effort_weights * x,
    hess=lambda x: sp.diags_array(2 * effort_weights),
    bounds=Bounds(lower.ravel(), upper.ravel()),
    constraints=NonlinearConstraint(defects, 0, 0, jac=defects_jacobian, hess=defects_hessian),
)
if not result.success:
    raise SystemExit(sqpmethods.report(result))

print("  time   angle   speed  torque")
for row in np.vstack([times, result.x.reshape(3, NODES)]).T[:: STEPS // 10]:
    print("{:6.1f}{:8.3f}{:8.3f}{:8.3f}".format(*row))
print(f"\nEffort {result.fun:.3f}, with {result.x.size:,} variables and {2 * STEPS:,} constraints,")
print(f"in {result.nit} iterations and {result.execution_time:.2f} s.")
