"""Every field of the result, beside the peer that has it."""

import pickle
from collections import defaultdict

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeResult

from .side_by_side import (
    BOTH,
    SLSQP,
    TRUST_CONSTR,
    Recorder,
    ball,
    ball_dict,
    each,
    gradient,
    hessian,
    needs_scipy,
    objective,
    plane,
    reference,
    solve,
    squared_norm,
)

SHARED = {"x", "fun", "success", "status", "message", "nit", "nfev", "njev"}
OF_SLSQP = {"jac", "multipliers"}
OF_TRUST_CONSTR = {"grad", "lagrangian_grad", "optimality", "constr_violation", "nhev", "niter", "execution_time"}
OF_TRUST_CONSTR |= {"v", "constr"}
EXITS = {
    "success": {},
    "iteration limit": {"options": {"maxiter": 1}},
    "infeasible": {"constraints": [plane(), ball(ub=1)]},
    "callback": {"callback": lambda xk, state: True},
    "NaN": {"fun": lambda x: np.nan},
    "all fixed": {"bounds": [(0.75, 0.75)] * 4},
}


@each("changes", EXITS)
def test_every_exit_has_every_field(method, changes):
    result = solve(method, **changes)
    assert isinstance(result, OptimizeResult)
    assert type(pickle.loads(pickle.dumps(result))) is OptimizeResult
    assert result.keys() >= SHARED | OF_SLSQP | OF_TRUST_CONSTR
    assert result.keys() == solve(method).keys()
    assert result.message in str(result)


def test_the_fields_of_slsqp(method):
    ours, theirs = solve(method), reference(SLSQP)
    assert ours.keys() >= theirs.keys()
    for name in theirs:
        assert np.shape(ours[name]) == np.shape(theirs[name]), name
        assert np.asarray(ours[name]).dtype.kind == np.asarray(theirs[name]).dtype.kind, name
    assert ours.status == theirs.status == 0
    assert ours.success is True
    assert_allclose(ours.jac, theirs.jac, atol=1e-4)


def form_of(value):
    """The type, and for an array the dtype and shape. Of a list, each item's."""
    if isinstance(value, list):
        return [form_of(item) for item in value]
    return (type(value), value.dtype, value.shape) if isinstance(value, np.ndarray) else type(value)


RETURN_TYPES = {"float64": np.float64, "float": float, "float32": np.float32, "0-d": np.array, "1-d": np.atleast_1d}


@needs_scipy("1.16")  # before that, SLSQP's `success` is a NumPy Boolean
@each("returned", RETURN_TYPES)
@pytest.mark.parametrize("peer", BOTH)
def test_every_field_has_the_peers_type_dtype_and_shape(method, peer, returned):
    ours, theirs = (solve(solver, fun=lambda x: returned(objective(x))) for solver in (method, peer))
    shared = (ours.keys() & theirs.keys()) - ({"jac"} if peer == TRUST_CONSTR else set())
    assert shared >= SHARED
    assert {name: form_of(ours[name]) for name in shared} == {name: form_of(theirs[name]) for name in shared}


@needs_scipy("1.17")
@pytest.mark.parametrize("peer", BOTH)
def test_the_users_functions_receive_the_peers_types_dtypes_and_shapes(method, peer):
    def received(solver):
        forms = defaultdict(set)

        def noting(name, function):
            def call(*args):
                forms[name].add(tuple(map(form_of, args)))
                return function(*args)

            return call

        def callback(intermediate_result):
            forms["callback"].add((form_of(intermediate_result.x), form_of(intermediate_result.fun)))

        constraint = ball(
            fun=noting("c", squared_norm),
            jac=noting("c jac", lambda x: 2 * x),
            hess=noting("c hess", lambda x, v: 2 * v[0] * np.eye(4)),
        )
        functions = {"fun": objective, "jac": gradient, "hess": hessian}
        functions = {name: noting(name, function) for name, function in functions.items()}
        solve(solver, x0=[1, 1, 1, 1], constraints=constraint, callback=callback, **functions)
        return forms

    ours, theirs = received(method), received(peer)
    assert theirs.keys() >= {"fun", "jac", "c", "c jac", "callback"}
    assert {name: ours[name] for name in theirs} == theirs


def test_the_fields_of_trust_constr(method):
    ours, theirs = solve(method), reference(TRUST_CONSTR)
    for name in ("grad", "lagrangian_grad", "optimality", "constr_violation"):
        assert np.shape(ours[name]) == np.shape(theirs[name]), name
        assert_allclose(ours[name], theirs[name], atol=1e-4, err_msg=name)
    for our_values, their_values in zip(ours.constr, theirs.constr, strict=True):
        assert our_values.shape == their_values.shape
        assert_allclose(our_values, their_values, atol=1e-5)
    assert ours.niter == ours.nit
    assert ours.execution_time > 0


def test_the_residuals_mean_the_same_away_from_a_solution(method):
    for solver in (TRUST_CONSTR, method):
        result = solve(solver, x0=[0.1, 3.0, 2.0, 0.2], options={"maxiter": 1})
        x, (v_plane, v_ball, v_bounds) = result.x, result.v
        assert result.constr_violation == pytest.approx(max(abs(x.sum() - 3), x @ x - 3.5, -x.min()), abs=1e-12)
        if np.isfinite(result.fun):  # rfsqp calls no objective until the inequalities hold
            assert_allclose(result.grad, gradient(x))
            assert_allclose(result.lagrangian_grad, gradient(x) + v_plane + 2 * v_ball * x + v_bounds, atol=1e-10)
            assert result.optimality == pytest.approx(np.abs(result.lagrangian_grad).max())


def test_multipliers_and_v_have_opposite_signs(method):
    result = solve(method, bounds=None, constraints=[ball_dict(), plane()])
    on_plane, on_ball = result.multipliers
    assert on_ball > 0
    assert_allclose(result.jac, on_plane - 2 * on_ball * result.x, atol=1e-5)
    assert_allclose(np.concatenate(result.v), [-on_ball, -on_plane])


def test_counts_are_the_calls_made(method):
    for solver in (TRUST_CONSTR, method):
        fun, jac, hess = Recorder(objective), Recorder(gradient), Recorder(hessian)
        result = solve(solver, fun=fun, jac=jac, hess=hess)
        assert (result.nfev, result.njev, result.nhev) == (len(fun.points), len(jac.points), len(hess.points))


def test_counts_include_differences(method):
    for solver in (SLSQP, method):
        fun = Recorder(objective)
        result = solve(solver, fun=fun, jac=None)
        assert result.nfev == len(fun.points)
        assert 0 < 4 * result.njev < result.nfev


def test_incompatible_inequalities_have_status_4(method):
    rows = LinearConstraint([[1, 0, 0, 0]] * 2, [-np.inf, 2], [1, np.inf])
    result = solve(method, constraints=rows)
    assert (result.success, result.status) == (False, 4)
    assert not solve(SLSQP, constraints=rows).success


def test_a_wrong_gradient_never_gives_a_point_worse_than_x0(method):
    """scipy's test_no_increase gives up on SLSQP before it checks this."""
    x0 = np.full(4, 0.5)
    result = solve(method, x0=x0, jac=lambda x: -gradient(x), bounds=None, constraints=())
    assert not result.success
    assert result.fun == objective(result.x) <= objective(x0)
