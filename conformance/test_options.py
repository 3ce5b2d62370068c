"""Every option of SLSQP and of trust-constr."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeWarning, minimize, rosen, rosen_der

from .side_by_side import BOTH, SLSQP, TRUST_CONSTR, Form, Recorder, each, needs_scipy, objective, plane, problem, solve

VALLEY = {"fun": rosen, "jac": rosen_der, "x0": np.full(4, -1.0), "bounds": None, "constraints": ()}
FLAT = {**VALLEY, "fun": lambda x: np.sum(x**4), "jac": lambda x: 4 * x**3, "x0": np.array([1.0, -2.0, 0.7, 1.5])}


def option(peer, **options):
    return Form(lambda: {"options": options}, [peer])


ACCEPTED = {
    "maxiter float": option(SLSQP, maxiter=1e3),
    "maxiter NumPy int": option(TRUST_CONSTR, maxiter=np.int64(500)),
    "ftol": option(SLSQP, ftol=1e-12),
    "gtol": option(TRUST_CONSTR, gtol=1e-12),
    "xtol": option(TRUST_CONSTR, xtol=1e-12),
    "finite_diff_rel_step None": option(SLSQP, finite_diff_rel_step=None),
}
WITHOUT_EFFECT = {
    "initial_tr_radius": 2.0,
    "initial_constr_penalty": 2.0,
    "barrier_tol": 1e-9,
    "initial_barrier_parameter": 0.01,
    "initial_barrier_tolerance": 0.01,
    "sparse_jacobian": True,
    "factorization_method": "SVDFactorization",
}


@each("form", ACCEPTED)
def test_accepted(method, form):
    form.check(method)


@pytest.mark.parametrize("name", WITHOUT_EFFECT)
def test_options_for_the_machinery_of_trust_constr_change_nothing(method, name):
    options = {name: WITHOUT_EFFECT[name]}
    assert solve(TRUST_CONSTR, bounds=None, constraints=plane(), options=options).success
    assert_array_equal(solve(method, options=options).x, solve(method).x)


@pytest.mark.parametrize("maxiter", [3, 3.0])
def test_maxiter(method, maxiter):
    results = {solver: solve(solver, **VALLEY, options={"maxiter": maxiter}) for solver in (*BOTH, method)}
    assert {(result.success, result.nit) for result in results.values()} == {(False, 3)}
    assert results[method].status == results[SLSQP].status == 9


def test_maxiter_zero_returns_x0(method):
    for solver in (SLSQP, method):
        result = solve(solver, options={"maxiter": 0})
        assert not result.success
        assert_array_equal(result.x, problem()["x0"])


def test_ftol_is_an_accuracy_of_the_objective(method):
    for solver in (SLSQP, method):
        loose, tight = (solve(solver, **FLAT, options={"ftol": ftol}) for ftol in (1e-3, 1e-14))
        assert loose.success and tight.success
        assert tight.fun <= 1e-10  # SLSQP reaches 1e-11
        assert tight.nit > loose.nit


def test_ftol_beyond_the_reach_of_differences_still_succeeds(method):
    for solver in (SLSQP, method):
        assert solve(solver, jac=None, constraints=(), options={"ftol": 1e-15}).success


def test_gtol_bounds_the_optimality(method):
    for solver in (TRUST_CONSTR, method):
        loose, tight = (solve(solver, **FLAT, options={"gtol": gtol}) for gtol in (1e-3, 1e-11))
        assert loose.optimality <= 1e-3
        assert tight.optimality <= 1e-11
        assert tight.nit > loose.nit


def test_xtol_ends_the_refinement(method):
    for solver in (TRUST_CONSTR, method):
        loose, tight = (solve(solver, **VALLEY, options={"gtol": 0, "xtol": xtol}) for xtol in (1e-3, 1e-13))
        assert loose.success
        assert loose.nit < tight.nit


def test_tol_sets_the_accuracy(method):
    for solver in (*BOTH, method):
        assert solve(solver, **FLAT, tol=1e-13).fun < 1e-3 * solve(solver, **FLAT, tol=1e-3).fun


@pytest.mark.parametrize(("peer", "options"), [(SLSQP, {"ftol": 1e-3}), (TRUST_CONSTR, {"gtol": 1e-3})], ids=BOTH)
def test_the_specific_option_wins_over_tol(method, peer, options):
    for solver in (peer, method):
        assert solve(solver, **FLAT, tol=1e-13, options=options).nit == solve(solver, **FLAT, options=options).nit


PRINTING = {
    "default": (SLSQP, {}, "nothing"),
    "disp": (SLSQP, {"disp": True}, "summary"),
    "iprint without disp": (SLSQP, {"iprint": 2}, "nothing"),
    "iprint 0": (SLSQP, {"disp": True, "iprint": 0}, "nothing"),
    "iprint 2": (SLSQP, {"disp": True, "iprint": 2}, "iterations"),
    "disp of trust-constr": (TRUST_CONSTR, {"disp": True}, "summary"),
    "verbose 0": (TRUST_CONSTR, {"verbose": 0}, "nothing"),
    "verbose 1": (TRUST_CONSTR, {"verbose": 1}, "summary"),
    "verbose 2": (TRUST_CONSTR, {"verbose": 2}, "iterations"),
    "verbose 3": (TRUST_CONSTR, {"verbose": 3}, "iterations"),
}


@each("case", PRINTING)
def test_printing(method, case, capsys):
    peer, options, expected = case
    for solver in (peer, method):
        result = solve(solver, **VALLEY, options={"maxiter": 15, **options})
        text = capsys.readouterr().out
        assert expected == ("nothing" if not text else "summary" if text.count("\n") < result.nit else "iterations")
        assert (result.message in text) == (expected != "nothing")


def first_steps(solver, jac, options):
    """How far the first four differences of the objective move from x0."""
    fun, x0 = Recorder(objective), np.array([2.0, 4.0, 2.0, 4.0])
    solve(solver, fun=fun, x0=x0, constraints=(), jac=jac, options={"maxiter": 1, **options})
    return np.abs(np.array(fun.points[1:5]) - x0).max(axis=1)


@pytest.mark.parametrize("eps", [1e-4, np.array([1e-4, 1e-5, 1e-6, 1e-3])], ids=["scalar", "array"])
def test_eps_is_an_absolute_step(method, eps):
    for solver in (SLSQP, method):
        assert first_steps(solver, jac=None, options={"eps": eps}) == pytest.approx(np.broadcast_to(eps, 4))


def test_finite_diff_rel_step_is_a_relative_step(method):
    for solver in (*BOTH, method):
        steps = first_steps(solver, jac="2-point", options={"finite_diff_rel_step": 1e-4})
        assert steps == pytest.approx([2e-4, 4e-4, 2e-4, 4e-4])


@needs_scipy("1.16")
def test_workers_as_a_map(method):
    def counting_map(function, points):
        points = list(points)
        batches.append(len(points))
        return map(function, points)

    for solver in (*BOTH, method):
        batches = []
        assert_array_equal(solve(solver, jac=None, options={"workers": counting_map}).x, solve(solver, jac=None).x)
        assert max(batches) >= 4


def test_workers_as_an_int(method):
    assert_array_equal(solve(method, jac=None, options={"workers": 2}).x, solve(method, jac=None).x)


def test_unknown_options_warn_in_the_words_of_slsqp(method):
    for solver in (SLSQP, method):
        with pytest.warns(OptimizeWarning, match="Unknown solver options: colour, flavour") as caught:
            assert minimize(method=solver, **problem(options={"colour": 1, "flavour": 2})).success
        assert [w.filename for w in caught if "Unknown" in str(w.message)] == [__file__]
