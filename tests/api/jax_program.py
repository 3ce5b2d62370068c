"""Solves with functions that return JAX's arrays. test_jax.py runs it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint

import sqpmethods

jax.config.update("jax_enable_x64", True)
TIMES = np.linspace(0, 1, 51)
NEAREST = [0.6, 0.8]  # in the unit disc, to (3, 4)


@jax.jit
def distance(x):
    return jnp.sum((x - jnp.array([3, 4])) ** 2)


@jax.jit
def room(x):
    return 1 - x @ x


@jax.jit
def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def assert_at(result, x, tolerance=1e-5):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=tolerance)
    assert b"jax" not in pickle.dumps(result)


def solve():
    slope, curvature = jax.jit(jax.grad(room)), jax.jit(jax.hessian(lambda x, v: v[0] * room(x)))
    jac, hess = jax.jit(jax.grad(distance)), jax.jit(jax.hessian(distance))
    hessp = jax.jit(lambda x, p: jax.jvp(jac, (x,), (p,))[1])
    exact_disc = NonlinearConstraint(room, jnp.zeros(1), jnp.inf, slope, curvature)
    paired = jax.jit(jax.value_and_grad(distance))
    forms = [
        {"fun": distance, "constraints": {"type": "ineq", "fun": room}},
        {"fun": paired, "jac": True, "constraints": {"type": "ineq", "fun": room, "jac": slope}},
        {"fun": distance, "jac": jac, "hess": hess, "constraints": exact_disc, "bounds": Bounds(-jnp.ones(2), 1)},
        {"fun": distance, "jac": jac, "hessp": hessp, "constraints": exact_disc, "bounds": jnp.array([[-1, 1]] * 2)},
    ]
    for form in forms:
        assert sqpmethods.check_derivatives(x0=jnp.array([0.1, 0.2]), **form) == []
        for method in sqpmethods.METHODS:
            assert_at(result := sqpmethods.minimize(x0=jnp.array([0.1, 0.2]), method=method, **form), NEAREST)
        form.pop("hessp", None)
        tangent = np.array([0.8, -0.6])  # along which the Lagrangian's curvature is 2 + 2 * 4
        assert_allclose(sqpmethods.covariance(result=result, **form), np.outer(tangent, tangent) / 10, atol=1e-4)
    single = sqpmethods.minimize(lambda x: distance(x).astype(jnp.float32), [0.1, 0.2], constraints=exact_disc)
    assert_at(single, NEAREST, 1e-2)


def fit():
    data = decay(TIMES, 2.0, 3.0)
    residuals = jax.jit(lambda p: decay(TIMES, *p) - data)
    jacobian = jax.jit(jax.jacfwd(residuals))
    for jac in ("2-point", jacobian):
        for loss in ("linear", "soft_l1"):
            assert_at(sqpmethods.least_squares(residuals, jnp.ones(2), jac, loss=loss), [2, 3])
    J = np.asarray(jacobian(np.array([2.0, 3.0])))
    for jac in (None, lambda t, *p: jacobian(np.array(p))):
        errors = {"sigma": jnp.ones(TIMES.size), "absolute_sigma": True}
        popt, pcov = sqpmethods.curve_fit(decay, jnp.asarray(TIMES), data, jnp.ones(2), jac=jac, **errors)
        assert_allclose(popt, [2, 3], rtol=1e-6)
        assert_allclose(pcov, np.linalg.inv(J.T @ J), rtol=1e-4)


def minimise_the_largest():
    errors = jax.jit(lambda x: x[0] + x[1] * TIMES - jnp.exp(TIMES))
    slope = np.e - 1
    line = [(1 + min(np.exp(TIMES) - slope * TIMES)) / 2, slope]  # by the equioscillation theorem
    for jac in (None, jax.jit(jax.jacfwd(errors))):
        assert_at(sqpmethods.minimax(errors, jnp.zeros(2), jac=jac, absolute=True), line)
