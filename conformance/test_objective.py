"""Every form of `fun`, `x0`, `args`, `jac`, `hess` and `hessp`, beside the peers that accept it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import BFGS, SR1, minimize
from scipy.sparse.linalg import aslinearoperator

import sqpmethods

from .side_by_side import (
    BOTH,
    SLSQP,
    TRUST_CONSTR,
    Form,
    Recorder,
    assert_agree,
    ball,
    each,
    gradient,
    hessian,
    objective,
    plane,
    problem,
    reference,
    solve,
)


def overwriting(function):
    def call(x):
        value = function(x)
        x[:] = np.nan
        return value

    return call


def gradient_in_one_buffer():
    buffer = np.empty(4)

    def jac(x):
        buffer[:] = gradient(x)
        return buffer

    return jac


def weighted(unpack):
    return {"fun": lambda x, *a: unpack(*a) * objective(x), "jac": lambda x, *a: unpack(*a) * gradient(x)}


def exact_ball():
    return [plane(), ball(hess=lambda x, v: 2 * v[0] * np.eye(4))]


def with_hessian(**changes):
    return Form(lambda: changes, [TRUST_CONSTR])


FORMS = {
    "x0 list": Form(lambda: {"x0": [0.5] * 4}),
    "x0 tuple of ints": Form(lambda: {"x0": (1, 1, 1, 1)}),
    "x0 strided view": Form(lambda: {"x0": np.full(8, 0.5)[::2]}),
    "x0 read-only": Form(lambda: {"x0": np.broadcast_to(0.5, 4)}),
    "args tuple": Form(lambda: {**weighted(lambda a, b: a / b), "args": (3.0, 2.0)}),
    "args scalar": Form(lambda: {**weighted(lambda a: a), "args": 2.0}),
    "args list is one argument": Form(lambda: {**weighted(lambda a: a[0] / a[1]), "args": [3.0, 2.0]}),
    "fun gives a list": Form(lambda: {"fun": lambda x: [objective(x)]}),
    "fun gives shape ()": Form(lambda: {"fun": lambda x: np.array(objective(x))}),
    "fun gives shape (1, 1)": Form(lambda: {"fun": lambda x: np.array([[objective(x)]])}),
    "fun and jac overwrite x": Form(lambda: {"fun": overwriting(objective), "jac": overwriting(gradient)}),
    "jac None": Form(lambda: {"jac": None}),
    "jac False": Form(lambda: {"jac": False}),
    "jac True": Form(lambda: {"fun": lambda x: (objective(x), gradient(x)), "jac": True}),
    "jac 2-point": Form(lambda: {"jac": "2-point"}),
    "jac 3-point": Form(lambda: {"jac": "3-point"}),
    "jac cs": Form(lambda: {"jac": "cs"}),
    "jac gives a list": Form(lambda: {"jac": lambda x: list(gradient(x))}),
    "jac reuses its buffer": Form(lambda: {"jac": gradient_in_one_buffer()}, [SLSQP]),
    "hess dense": with_hessian(hess=hessian),
    "hess sparse array": with_hessian(hess=lambda x: sp.csr_array(hessian(x))),
    "hess sparse matrix": with_hessian(hess=lambda x: sp.coo_matrix(hessian(x))),
    "hess LinearOperator": with_hessian(hess=lambda x: aslinearoperator(hessian(x))),
    "hess 2-point": with_hessian(hess="2-point"),
    "hess 3-point": with_hessian(hess="3-point"),
    "hess cs": with_hessian(hess="cs"),
    "hess BFGS": with_hessian(hess=BFGS()),
    "hess SR1": with_hessian(hess=SR1()),
    "hess without jac": with_hessian(hess=hessian, jac=None),
    "hess with args": with_hessian(**weighted(lambda a: a), hess=lambda x, a: a * hessian(x), args=(2.0,)),
    "hessp": with_hessian(hessp=lambda x, p: hessian(x) @ p),
    "hessp with args": with_hessian(**weighted(lambda a: a), hessp=lambda x, p, a: a * hessian(x) @ p, args=(2.0,)),
    "hess of everything": with_hessian(hess=hessian, constraints=exact_ball()),
    "hess BFGS, constraint exact": with_hessian(hess=BFGS(), constraints=exact_ball()),
}


@each("form", FORMS)
def test_form(method, form):
    form.check(method)


@pytest.mark.parametrize("dtype", [np.float32, bool])
def test_x0_of_another_type_is_solved_in_float64(method, dtype):
    ours = solve(method, x0=np.ones(4, dtype=dtype))
    assert ours.x.dtype == np.float64
    assert_agree(ours, reference(SLSQP))


def test_x0_is_left_alone(method):
    x0 = np.array([9.0, 0.5, -1.0, 0.5])
    result = solve(method, x0=x0)
    assert_array_equal(x0, [9.0, 0.5, -1.0, 0.5])
    assert not np.shares_memory(result.x, x0)


def test_one_variable_with_scalars_throughout(method):
    arguments = {"fun": lambda x: np.cosh(x[0] - 1), "x0": 3.0, "jac": lambda x: np.sinh(x[0] - 1), "bounds": None}
    arguments |= {"hess": lambda x: np.cosh(x[0] - 1), "constraints": {"type": "ineq", "fun": lambda x: x[0] - 2}}
    for peer in BOTH:
        assert_agree(solve(method, **arguments), reference(peer, **arguments))


def test_jac_true_costs_one_call_a_point(method):
    fun = Recorder(lambda x: (objective(x), gradient(x)))
    assert solve(method, fun=fun, jac=True).success
    assert len({x.tobytes() for x in fun.points}) == len(fun.points)


def test_hessp_counts_only_without_hess(method):
    for solver in (TRUST_CONSTR, method):
        hess, hessp = Recorder(hessian), Recorder(lambda x, p: hessian(x) @ p)
        solve(solver, hess=hess, hessp=hessp, constraints=exact_ball())
        assert hess.points
        assert not hessp.points
        solve(solver, hessp=hessp, constraints=exact_ball())
        assert hessp.points


def test_our_minimize_keeps_the_scheme_that_scipy_drops(method):
    fun = Recorder(objective)
    ours = sqpmethods.minimize(method=method.__name__.upper(), **problem(fun=fun, jac="cs"))
    assert any(np.iscomplexobj(x) for x in fun.points)
    assert_agree(ours, reference(SLSQP, jac="cs"))


def test_a_solve_inside_the_objective(method):
    def nested(solver):
        def fun(x):
            inner = minimize(lambda y: (y[0] - x[0]) ** 2, [3.0], method=solver, bounds=[(2, None)], tol=1e-12)
            return inner.fun + x[0] ** 2

        return minimize(fun, [0.0], method=solver, tol=1e-10).x

    assert_allclose(nested(method), nested(SLSQP), atol=1e-5)
