"""Every form of `constraints`, beside the peers that accept it. The comparison covers the multipliers' order."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import BFGS, SR1, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from .side_by_side import (
    BOTH,
    SLSQP,
    TRUST_CONSTR,
    Form,
    Recorder,
    assert_agree,
    ball,
    ball_dict,
    each,
    gradient,
    objective,
    plane,
    reference,
    solve,
    squared_norm,
)

INF = np.inf
ONES = np.ones((1, 4))


def given(make, peers=BOTH):
    return Form(lambda: {"constraints": make()}, peers)


def beside_plane(make, peers=BOTH):
    return given(lambda: [plane(), make()], peers)


def beside_ball(make, peers=BOTH):
    return given(lambda: [make(), ball()], peers)


def plane_dict(**changes):
    return {"type": "eq", "fun": lambda x: x.sum() - 3, **changes}


def mixed(**changes):
    """Two-sided, equality, unbounded and one-sided components in one object."""
    return NonlinearConstraint(
        lambda x: [x @ x, x.sum(), x[0] * x[1], x[3]], [1, 3, -INF, 0.1], [3.5, 3, INF, INF], **changes
    )


def mixed_jacobian(x):
    return np.array([2 * x, np.ones(4), [x[1], x[0], 0, 0], [0, 0, 0, 1]])


def ball_hessian(x, v):
    return 2 * v[0] * np.eye(4)


FORMS = {
    "empty list": given(list),
    "None": given(lambda: None, [SLSQP]),
    "one dict": given(ball_dict),
    "one LinearConstraint": given(plane),
    "one NonlinearConstraint": given(ball),
    "tuple of dicts": given(lambda: (plane_dict(), ball_dict())),
    "generator": given(lambda: (make() for make in (plane, ball))),
    "object array": given(lambda: np.array([plane_dict(), ball_dict()], dtype=object)),
    "styles mixed": given(lambda: [ball_dict(), plane(), NonlinearConstraint(lambda x: x[0], -INF, 1.4)]),
    "inequality before equality": given(lambda: [ball_dict(), plane_dict()]),
    "more rows than variables": beside_plane(lambda: LinearConstraint(np.vstack([np.eye(4), np.tri(4)]), -9, 3.1)),
    "dict type in capitals": given(lambda: [plane_dict(type="EQ"), ball_dict(type="Ineq")]),
    "dict with other keys": beside_plane(lambda: ball_dict(name="ball")),
    "dict args tuple": beside_plane(
        lambda: ball_dict(fun=lambda x, a, b: a - b * x @ x, jac=lambda x, a, b: -2 * b * x, args=(7, 2))
    ),
    "dict args list": beside_plane(lambda: {"type": "ineq", "fun": lambda x, a, b: a - b * x @ x, "args": [7, 2]}),
    "dict jac None": beside_plane(lambda: ball_dict(jac=None), [SLSQP]),
    "dict jac 3-point": beside_plane(lambda: ball_dict(jac="3-point"), [TRUST_CONSTR]),
    "dict jac list of ints": beside_ball(lambda: plane_dict(jac=lambda x: [1, 1, 1, 1])),
    "dict jac shape (1, n)": beside_ball(lambda: plane_dict(jac=lambda x: ONES)),
    "dict jac sparse": given(lambda: ball_dict(jac=lambda x: sp.csr_array(-2 * x[None])), [TRUST_CONSTR]),
    "dict fun gives a list": beside_plane(lambda: {"type": "ineq", "fun": lambda x: [3.5 - x @ x, 1.4 - x[0]]}),
    "dict fun gives an array": beside_plane(lambda: {"type": "ineq", "fun": lambda x: 1.2 - x}),
    "dict fun gives nothing": beside_plane(lambda: {"type": "ineq", "fun": lambda x: np.empty(0)}, [SLSQP]),
    "A list": beside_ball(lambda: LinearConstraint([1, 1, 1, 1], 3, 3)),
    "A np.matrix": beside_ball(lambda: LinearConstraint(ONES.view(np.matrix), 3, 3)),
    "A csr_array": given(lambda: LinearConstraint(sp.csr_array(ONES), 3, 3)),
    "A coo_matrix of ints": given(lambda: LinearConstraint(sp.coo_matrix(ONES.astype(int)), 3, 3)),
    "A lil_array": given(lambda: LinearConstraint(sp.lil_array(ONES), -INF, 3)),
    "A two-sided, upper active": beside_ball(lambda: LinearConstraint(ONES, 1, 2.5)),
    "A two-sided, lower active": given(lambda: LinearConstraint(ONES, 6, 8)),
    "A with rows of every kind": beside_ball(
        lambda: LinearConstraint([[1, 0, 0, 0], [1, 1, 1, 1], [0, 0, 0, 1]], [0.1, 3, 0.8], [1.3, 3, INF])
    ),
    "nonlinear equality": given(lambda: ball(lb=3.5)),
    "nonlinear two-sided": beside_plane(lambda: ball(lb=1)),
    "nonlinear limits broadcast": beside_plane(lambda: NonlinearConstraint(lambda x: x**2, -1, 1.5)),
    "nonlinear rows of every kind": given(lambda: mixed(jac=mixed_jacobian)),
    "mixed object before a plain one": given(lambda: [mixed(), {"type": "ineq", "fun": lambda x: 1.4 - x[0]}]),
    "nonlinear jac 2-point": beside_plane(lambda: ball(jac="2-point")),
    "nonlinear jac 3-point": beside_plane(lambda: ball(jac="3-point")),
    "nonlinear jac cs": beside_plane(lambda: ball(jac="cs")),
    "nonlinear jac nested list": given(lambda: mixed(jac=lambda x: mixed_jacobian(x).tolist())),
    "nonlinear jac sparse": given(lambda: mixed(jac=lambda x: sp.csc_array(mixed_jacobian(x)))),
    "nonlinear hess dense": beside_plane(lambda: ball(hess=ball_hessian)),
    "nonlinear hess sparse": beside_plane(lambda: ball(hess=lambda x, v: sp.csr_array(ball_hessian(x, v)))),
    "nonlinear hess LinearOperator": beside_plane(lambda: ball(hess=lambda x, v: aslinearoperator(ball_hessian(x, v)))),
    "nonlinear hess 2-point": beside_plane(lambda: ball(hess="2-point")),
    "nonlinear hess BFGS": beside_plane(lambda: ball(hess=BFGS())),
    "nonlinear hess SR1": beside_plane(lambda: ball(hess=SR1())),
    "finite_diff_rel_step scalar": beside_plane(lambda: ball(jac="2-point", finite_diff_rel_step=1e-7)),
    "finite_diff_rel_step array": beside_plane(lambda: ball(jac="3-point", finite_diff_rel_step=np.full(4, 1e-5))),
    "finite_diff_jac_sparsity dense": given(lambda: mixed(finite_diff_jac_sparsity=mixed_jacobian(np.ones(4)) != 0)),
    "finite_diff_jac_sparsity sparse": given(
        lambda: mixed(finite_diff_jac_sparsity=sp.csr_array(mixed_jacobian(np.ones(4))))
    ),
    "keep_feasible": beside_plane(lambda: ball(keep_feasible=True)),
    "keep_feasible on an equality": beside_ball(lambda: LinearConstraint(ONES, 3, 3, keep_feasible=True)),
}


@each("form", FORMS)
def test_form(method, form):
    form.check(method)


def test_redundant_inequalities_share_the_multiplier(method):
    ours, single = solve(method, constraints=[plane(), ball(), ball()]), reference(TRUST_CONSTR)
    assert_allclose(ours.x, single.x, atol=1e-5)
    assert_allclose(ours.v[1] + ours.v[2], single.v[1], atol=1e-4)


def test_args_of_minimize_do_not_reach_a_constraint(method):
    arguments = {"fun": lambda x, a: objective(x), "jac": lambda x, a: gradient(x), "args": (1,)}
    arguments["constraints"] = [plane_dict(), ball_dict()]
    assert_agree(solve(method, **arguments), reference(SLSQP, **arguments))


def test_a_constraint_hessian_gets_v_with_the_sign_of_trust_constr(method):
    def last_weight(solver):
        weights = []
        constraint = ball(hess=lambda x, v: weights.append(v[0]) or ball_hessian(x, v))
        solve(solver, constraints=[plane(), constraint], hess="2-point")
        return weights[-1]

    assert last_weight(method) == pytest.approx(last_weight(TRUST_CONSTR), rel=0.05)


def test_keep_feasible_keeps_the_objective_inside(method):
    for solver in (TRUST_CONSTR, method):
        iterates = []
        fun, constraints = Recorder(objective), [plane(), ball(keep_feasible=True)]
        solve(solver, fun=fun, constraints=constraints, callback=lambda x, state, seen=iterates: seen.append(x))
        assert max(map(squared_norm, iterates)) <= 3.5
    assert max(map(squared_norm, fun.points)) <= 3.5


def test_a_constraint_uses_its_own_relative_step(method):
    for solver in (TRUST_CONSTR, method):
        row = Recorder(squared_norm)
        constraint = ball(fun=row, jac="2-point", finite_diff_rel_step=1e-3)
        solve(solver, x0=np.full(4, 2.0), constraints=constraint, options={"maxiter": 1})
        assert any(np.allclose(x, [2.002, 2, 2, 2], rtol=0, atol=1e-9) for x in row.points)


def test_a_sparsity_pattern_saves_calls(method):
    n = 30
    arguments = {"fun": lambda x: np.sum((x - 2) ** 2), "jac": lambda x: 2 * (x - 2), "x0": np.full(n, 0.5)}
    for solver in (TRUST_CONSTR, method):
        row = Recorder(np.square)
        constraint = NonlinearConstraint(row, -INF, 1, finite_diff_jac_sparsity=sp.eye(n))
        result = solve(solver, **arguments, bounds=None, constraints=constraint)
        assert_allclose(result.x, 1, atol=1e-3)
        assert len(row.points) < n / 3 * (result.nit + 1)
