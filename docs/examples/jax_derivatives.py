"""The shape of a hanging chain, with exact gradients, Jacobians and Hessians from JAX.

The model is written with jax.numpy, and the solver takes JAX's arrays as they are. This needs `pip install jax`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

import sqpmethods

jax.config.update("jax_enable_x64", True)  # JAX computes in single precision unless it is told otherwise

LINKS, LENGTH, SPAN = 20, 3.0, 2.0


def joints(x):
    """The horizontal and the vertical positions, from one hook to the other."""
    across, height = x.reshape(2, -1)
    return jnp.pad(across, 1, constant_values=(0.0, SPAN)), jnp.pad(height, 1)


def energy(x):
    return jnp.sum(joints(x)[1])


def squared_lengths(x):
    across, height = joints(x)
    return jnp.diff(across) ** 2 + jnp.diff(height) ** 2


def weighted_sum(x, v):
    """A constraint's `hess` is the Hessian of this sum of its components."""
    return v @ squared_lengths(x)


rigid_links = NonlinearConstraint(
    jax.jit(squared_lengths),
    (LENGTH / LINKS) ** 2,
    (LENGTH / LINKS) ** 2,
    jac=jax.jit(jax.jacfwd(squared_lengths)),
    hess=jax.jit(jax.hessian(weighted_sum)),
)
along = np.linspace(0, 1, LINKS + 1)[1:-1]
result = minimize(
    jax.jit(energy),
    np.concatenate([SPAN * along, -np.sin(np.pi * along)]),
    method=sqpmethods.squid,
    jac=jax.jit(jax.grad(energy)),
    hess=jax.jit(jax.hessian(energy)),
    constraints=rigid_links,
)
if not result.success:
    raise SystemExit(sqpmethods.report(result))

print(f"The chain sags by {-joints(result.x)[1].min():.5f}.")
print(f"That took {result.nfev} values, {result.njev} gradients and {result.nhev} Hessians.")
