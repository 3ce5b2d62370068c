"""Each QP solver alone, with no fallback, on problems that are built around a chosen solution."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sqpmethods._core.linalg.kkt_dense import DenseKKT
from sqpmethods._core.qp.active_set import guess_working_set, solve_active_set
from sqpmethods._core.qp.daqp import solve_by_constraint_generation, solve_daqp
from sqpmethods._core.qp.external import solve_qpsolvers
from sqpmethods._core.qp.problem import QP, Inconsistent
from sqpmethods._core.status import Status, Stop
from sqpmethods._core.user.budget import Budget
from sqpmethods._large.linalg.kkt_condensed import CondensedKKT
from sqpmethods._large.linalg.kkt_sparse import SparseKKT
from sqpmethods._large.linalg.sparse_plus_low_rank import SparsePlusLowRank
from sqpmethods._large.qp.interior_point import solve_interior
from sqpmethods._large.qp.solver import MAX_QP_FACTORISATIONS, LargeQPSolver


def around_a_solution(seed, kind="hard", n=10, m=30, slack=1.0):
    """A strictly convex QP, with the d and the multipliers that satisfy its KKT conditions."""
    rng = np.random.default_rng(seed)
    root, J, d = rng.standard_normal((n, n)), rng.standard_normal((m, n)), rng.standard_normal(n)
    H, values = root @ root.T / n + np.eye(n), np.concatenate([d, J @ d])
    lower, upper = values - slack - rng.random(n + m), values + slack + rng.random(n + m)
    lower[1::3], upper[2::3] = -np.inf, np.inf
    multipliers = np.zeros(n + m)
    active = [0, 1, n, n + 1, n + 2, n + 3]
    multipliers[active] = [-1.0, 0.5, 0.8, -0.6, 1.2, -0.9]
    weights, delta = None, 0.1 if kind == "regularised" else 0.0
    if kind == "elastic":  # one constraint is violated above, and one equality below
        weights, multipliers[[n + 4, n + 5]] = np.full(m, 2.0), [2.0, -2.0]
        lower[n + 4], upper[n + 4] = -np.inf, values[n + 4] - 0.5
        lower[n + 5] = upper[n + 5] = values[n + 5] + 0.3
    values[n:] -= delta * multipliers[n:]
    for i in active:
        (upper if multipliers[i] > 0 else lower)[i] = values[i]
    lower[n] = upper[n]
    g = -H @ d - multipliers[:n] - J.T @ multipliers[n:]
    return QP(H, g, J, lower, upper, weights, delta), d, multipliers


def in_sparse_form(qp):
    return replace(qp, H=SparsePlusLowRank(sparse.csr_array(qp.H), definite=False), J=sparse.csr_array(qp.J))


DIRECT_SOLVERS = {
    "daqp": solve_daqp,
    "constraint generation": partial(solve_by_constraint_generation, guess=None),
    "piqp": partial(solve_qpsolvers, name="piqp"),
    "quadprog": partial(solve_qpsolvers, name="quadprog"),
}
INTERIOR_POINT_SOLVERS = {
    "sparse interior point": lambda qp: solve_interior(in_sparse_form(qp), SparseKKT(), None),
    "condensed interior point": lambda qp: solve_interior(qp, CondensedKKT(), None),
}
SOLVERS = DIRECT_SOLVERS | INTERIOR_POINT_SOLVERS
every_kind = pytest.mark.parametrize("kind", ["hard", "elastic", "regularised"])


@every_kind
@pytest.mark.parametrize("name", SOLVERS)
def test_finds_the_solution_and_its_multipliers(name, kind):
    """Without elastic constraints, the interior-point method stops at a relative error of 1e-4 by design."""
    tolerance = 5e-3 if name in INTERIOR_POINT_SOLVERS and kind != "elastic" else 1e-5
    for seed in range(5):
        qp, d, multipliers = around_a_solution(seed, kind)
        step = SOLVERS[name](qp)
        assert_allclose(step.d, d, atol=tolerance)
        assert_allclose(step.multipliers, multipliers, atol=tolerance)


@every_kind
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_active_set_method_corrects_a_wrong_guess(kind, is_sparse):
    """The inactive constraints are distant. The method gives up where one step violates more than n of them."""
    for seed in range(5):
        qp, d, multipliers = around_a_solution(seed, kind, slack=10.0)
        qp, guess = in_sparse_form(qp) if is_sparse else qp, multipliers.copy()
        guess[[0, 11]] = 0.0
        step = solve_active_set(qp, guess_working_set(qp, guess), SparseKKT() if is_sparse else DenseKKT(), 8, False)
        assert_allclose(step.d, d, atol=1e-9)
        assert_allclose(step.multipliers, multipliers, atol=1e-9)


def inconsistent_qp():
    """d0 + d1 >= 3 within the unit box."""
    return QP(np.eye(2), np.ones(2), np.ones((1, 2)), np.array([0, 0, 3.0]), np.array([1, 1, np.inf]))


@pytest.mark.parametrize("name", ["daqp", *INTERIOR_POINT_SOLVERS])
def test_reports_inconsistent_constraints(name):
    with pytest.raises(Inconsistent):
        SOLVERS[name](inconsistent_qp())


def test_the_active_set_method_gives_no_step_for_inconsistent_constraints():
    qp = inconsistent_qp()
    assert solve_active_set(qp, guess_working_set(qp, None), DenseKKT(), 8, False) is None


def test_the_interior_point_method_solves_a_qp_that_is_convex_only_on_its_active_set():
    """-d0²/2 - d0 is least at its upper bound, and d1² - d1 at a half."""
    qp = QP(np.diag([-1.0, 2.0]), -np.ones(2), np.ones((1, 2)), np.array([0, -5, -9.0]), np.array([2, 5, 9.0]))
    assert_allclose(solve_interior(in_sparse_form(qp), SparseKKT(), None).d, [2, 0.5], atol=1e-3)


@every_kind
def test_a_dense_qp_that_is_too_large_for_daqp(kind, monkeypatch):
    monkeypatch.setattr("sqpmethods._large.qp.solver.MAX_DAQP_VARIABLES", 70)
    monkeypatch.setattr("sqpmethods._large.qp.solver.LARGE_DENSE_WORKING_SET_UPDATES", 0)
    monkeypatch.setattr(LargeQPSolver, "_solve_fallback", None)
    qp, d, _ = around_a_solution(0, kind, n=80, m=60)
    assert_allclose(LargeQPSolver().solve(qp).d, d, atol=1e-8)


def test_the_callers_weights_are_not_changed():
    qp, _, _ = around_a_solution(0, "elastic")
    qp.weights[:4] = np.inf
    qp, weights = in_sparse_form(qp), qp.weights.copy()
    assert_allclose(LargeQPSolver().solve(qp).violation, 0.8, rtol=1e-4)
    assert_array_equal(qp.weights, weights)


@pytest.mark.parametrize("rounding", [-1e-9, 0.0, 1e-9])
@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_a_singular_hessian_gives_a_step_downhill(rounding, sign):
    """The Hessian of a sum of squared differences is zero along a constant, but for rounding of either sign."""
    differences = np.diff(np.eye(200), axis=0)
    H, free = differences.T @ differences + rounding * np.eye(200), np.full(200, np.inf)
    qp = in_sparse_form(QP(H, np.full(200, sign), np.zeros((0, 200)), -free, free))
    assert qp.g @ LargeQPSolver().solve(qp).d < 0


def test_a_subproblem_ends_at_its_limit_of_factorisations(monkeypatch):
    qp, solver = in_sparse_form(around_a_solution(0)[0]), LargeQPSolver()
    assert solver.solve(qp) is not None
    assert 3 < solver.factorisations <= MAX_QP_FACTORISATIONS
    monkeypatch.setattr("sqpmethods._large.qp.solver.MAX_QP_FACTORISATIONS", 3)
    solver = LargeQPSolver()
    assert solver.solve(qp) is None
    assert solver.factorisations == 3


@pytest.mark.parametrize("form", [in_sparse_form, replace])
def test_the_time_limit_holds_within_a_subproblem(form):
    solver = LargeQPSolver()
    solver.budget = Budget(maxtime=0.0)
    solver.budget.enforce()
    with pytest.raises(Stop) as stop:
        solver.solve(form(around_a_solution(0, n=80)[0]))
    assert stop.value.status == Status.TIME_LIMIT


def with_equalities(H, g, J, values):
    free = np.full(g.size, np.inf)
    return QP(H, g, J, np.r_[-free, values], np.r_[free, values])


@pytest.mark.parametrize("seed", range(5))
def test_redundant_equalities_do_not_change_daqps_step(seed):
    rng = np.random.default_rng(seed)
    A, root, g, x = (rng.normal(size=shape) for shape in ((30, 50), (50, 50), 50, 50))
    J, H = rng.permutation(np.vstack([A, rng.normal(size=(5, 30)) @ A])), root @ root.T / 50 + np.eye(50)
    expected = np.linalg.solve(np.block([[H, A.T], [A, np.zeros((30, 30))]]), np.r_[-g, A @ x])[:50]
    assert_allclose(solve_daqp(with_equalities(H, g, J, J @ x)).d, expected, atol=1e-8)


def test_daqp_allows_an_equality_with_no_gradient_its_rounding_error_and_no_more():
    for residual in (1e-17, -1e-12):
        assert_allclose(solve_daqp(with_equalities(np.eye(2), np.ones(2), np.zeros((1, 2)), [residual])).d, -1)
    with pytest.raises(Inconsistent):
        solve_daqp(with_equalities(np.eye(2), np.ones(2), np.zeros((2, 2)), [1e-17, 1e-9]))


@pytest.mark.parametrize("total", [1e16, 1e25])
def test_daqp_does_not_call_a_long_step_infeasible(total):
    assert_allclose(solve_daqp(with_equalities(np.eye(2), np.zeros(2), np.ones((1, 2)), [total])).d, total / 2)


@pytest.mark.parametrize("name", ["clarabel", "osqp", "scs"])
def test_a_back_end_does_not_warn_of_unconstrained_or_inconsistent_qps(name, recwarn):
    pytest.importorskip(name)
    unconstrained = with_equalities(np.eye(2), np.ones(2), np.zeros((0, 2)), [])
    assert_allclose(solve_qpsolvers(unconstrained, name).d, -1, atol=1e-3)
    assert solve_qpsolvers(with_equalities(np.eye(2), np.ones(2), np.ones((2, 2)), [1, 2]), name) is None
    assert [str(item.message) for item in recwarn] == []
