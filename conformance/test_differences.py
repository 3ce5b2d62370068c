"""The deliberate differences from SLSQP and trust-constr. Each test shows both sides of one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

from sqpmethods import Status, rfsqp

from .side_by_side import (
    SLSQP,
    TRUST_CONSTR,
    Recorder,
    ball,
    gradient,
    hessian,
    needs_scipy,
    objective,
    plane,
    problem,
    solve,
    squared_norm,
)

UNCONSTRAINED = {"bounds": None, "constraints": ()}


def test_status_is_numbered_as_in_slsqp(method):
    exits = [{}, {"options": {"maxiter": 1}}, {"callback": lambda xk, state: True}]
    assert [solve(TRUST_CONSTR, **changes).status for changes in exits] == [1, 0, 3]
    assert [solve(method, **changes).status for changes in exits] == [0, 9, 99]


def test_the_message_is_our_own(method):
    assert solve(SLSQP, options={"maxiter": 1}).message == "Iteration limit reached"
    assert "maxiter" in solve(method, options={"maxiter": 1}).message


def test_jac_is_the_gradient_and_not_a_list_of_jacobians(method):
    assert len(solve(TRUST_CONSTR).jac) == 3
    ours = solve(method)
    assert_allclose(ours.jac, gradient(ours.x))


def test_the_internals_of_trust_constr_are_not_in_the_result(method):
    internals = {"method", "tr_radius", "constr_penalty", "cg_niter", "cg_stop_cond", "barrier_parameter"}
    internals |= {"barrier_tolerance", "constr_nfev", "constr_njev", "constr_nhev"}
    assert internals <= solve(TRUST_CONSTR).keys()
    assert not internals & solve(method).keys()


def test_an_unknown_option_warns_and_suggests_a_name(method):
    with pytest.raises(TypeError):
        solve(TRUST_CONSTR, options={"maxitr": 5})
    with pytest.warns(OptimizeWarning, match="maxitr.*maxiter"):
        assert minimize(method=method, **problem(options={"maxitr": 5})).success


def test_a_negative_tolerance_is_refused(method):
    assert solve(SLSQP, options={"ftol": -1e-6}).nit > 0
    with pytest.raises(ValueError, match="ftol"):
        solve(method, options={"ftol": -1e-6})


def test_the_default_maxiter_is_higher(method):
    valley = {"fun": rosen, "jac": rosen_der, "x0": np.resize([-1.2, 1.0], 40), **UNCONSTRAINED}
    theirs, ours = solve(SLSQP, **valley), solve(method, **valley)
    assert (theirs.success, theirs.nit) == (False, 100)
    assert ours.success
    assert ours.nit > 100


def test_a_hessian_update_strategy_is_replaced_by_our_quasi_newton_updates(method):
    class Watched(SR1):
        updates = 0

        def update(self, delta_x, delta_grad):
            self.updates += 1
            super().update(delta_x, delta_grad)

    theirs, ours = Watched(), Watched()
    solve(TRUST_CONSTR, hess=theirs)
    assert_array_equal(solve(method, hess=ours).x, solve(method).x)
    assert theirs.updates > ours.updates == 0


def test_a_hessian_is_used_where_slsqp_ignores_it(method):
    theirs, ours = Recorder(hessian), Recorder(hessian)
    solve(SLSQP, hess=theirs)
    solve(method, hess=ours)
    assert len(ours.points) > len(theirs.points) == 0


def test_keep_feasible_is_honoured_where_slsqp_ignores_it(method):
    theirs, ours = Recorder(objective), Recorder(objective)
    solve(SLSQP, fun=theirs, constraints=ball(keep_feasible=True))
    assert solve(method, fun=ours, constraints=ball(keep_feasible=True)).success
    assert max(map(squared_norm, ours.points)) <= 3.5 < max(map(squared_norm, theirs.points))


def test_scipy_drops_a_jac_scheme_so_diff_scheme_names_it(method):
    def takes_complex_steps(solver, **changes):
        fun = Recorder(objective)
        solve(solver, fun=fun, jac="cs", **changes)
        return any(np.iscomplexobj(x) for x in fun.points)

    assert takes_complex_steps(SLSQP)
    assert not takes_complex_steps(method)
    assert takes_complex_steps(method, options={"diff_scheme": "cs"})


def test_a_constraint_keeps_its_own_scheme(method):
    for solver, expected in ((SLSQP, False), (method, True)):
        row = Recorder(squared_norm)
        solve(solver, constraints=ball(fun=row, jac="cs"))
        assert any(np.iscomplexobj(x) for x in row.points[-10:]) == expected


def test_bounds_always_hold_and_x0_is_clipped_to_them(method):
    outside = {"x0": [-1.0, 0.5, 0.5, 0.5], "bounds": Bounds(np.zeros(4), np.full(4, 5.0), keep_feasible=True)}
    with pytest.raises(ValueError, match=r"x0|bound"):
        solve(TRUST_CONSTR, **outside)
    assert solve(method, **outside).success
    theirs, ours = Recorder(objective), Recorder(objective)
    solve(TRUST_CONSTR, fun=theirs, x0=outside["x0"])
    solve(method, fun=ours, x0=outside["x0"])
    assert np.min(theirs.points) < 0 <= np.min(ours.points)


def test_state_goes_only_to_a_callback_that_requires_two_arguments(method):
    theirs, ours = [], []
    solve(TRUST_CONSTR, callback=lambda xk, state=None: theirs.append(state))
    solve(method, callback=lambda xk, state=None: ours.append(state))
    assert theirs[0] is not None
    assert set(ours) == {None}


def test_a_truthy_intermediate_result_callback_does_not_stop_the_run(method):
    assert not solve(TRUST_CONSTR, callback=lambda intermediate_result: True).success
    assert solve(method, callback=lambda intermediate_result: True).success


def test_a_solution_as_x0_takes_no_iteration(method):
    at_solution = {"fun": squared_norm, "jac": lambda x: 2 * x, "x0": np.zeros(4), **UNCONSTRAINED}
    assert solve(TRUST_CONSTR, **at_solution).nit == 1
    ours = solve(method, **at_solution)
    assert (ours.success, ours.nit) == (True, 0)


def test_more_equalities_than_variables_are_solved(method):
    rows = LinearConstraint(np.vstack([np.eye(4), np.ones(4)]), [1, 1, 1, 1, 4], [1, 1, 1, 1, 4])
    assert solve(SLSQP, constraints=rows).status == 2
    ours = solve(method, constraints=rows)
    assert ours.success
    assert_allclose(ours.x, 1)


def test_an_infeasible_problem_ends_at_least_violation(method):
    apart = [NonlinearConstraint(lambda x, c=c: (x[0] - c) ** 2 + x[1] ** 2, -np.inf, 1) for c in (-2, 2)]
    arguments = {"fun": np.sum, "jac": None, "x0": [0.5, 1.0], "bounds": None, "constraints": apart}
    assert solve(SLSQP, **arguments).status not in (0, Status.INFEASIBLE)
    ours = solve(method, **arguments)
    assert ours.status == Status.INFEASIBLE
    assert_allclose(ours.x, 0, atol=1e-3)


def test_success_does_not_depend_on_the_units_of_the_objective(method):
    tiny = {"fun": lambda x: 1e-9 * objective(x), "jac": lambda x: 1e-9 * gradient(x)}
    solution, theirs = solve(SLSQP).x, solve(SLSQP, **tiny)
    assert theirs.success
    assert np.abs(theirs.x - solution).max() > 0.1
    assert_allclose(solve(method, **tiny).x, solution, atol=1e-3)


def test_with_all_variables_fixed_the_result_is_complete(method):
    fixed = {"bounds": [(0.75, 0.75)] * 4}
    assert "status" not in solve(SLSQP, **fixed)
    ours = solve(method, **fixed)
    assert (ours.status, ours.nit) == (0, 0)


@needs_scipy("1.16")
def test_workers_also_difference_the_constraints(method):
    def calls_within_map(solver):
        row, counts = Recorder(squared_norm), []

        def counting_map(function, points):
            before = len(row.points)
            values = [function(x) for x in points]
            counts.append(len(row.points) - before)
            return values

        solve(solver, jac=None, constraints=ball(fun=row, jac="2-point"), options={"workers": counting_map})
        return sum(counts)

    assert calls_within_map(method) > calls_within_map(SLSQP) == 0


def test_rfsqp_calls_no_objective_outside_the_inequalities():
    theirs, ours = Recorder(objective), Recorder(objective)
    start = {"x0": np.full(4, 2.0), "constraints": [plane(), ball()]}
    solve(SLSQP, fun=theirs, **start)
    assert solve(rfsqp, fun=ours, **start).success
    assert max(map(squared_norm, ours.points)) <= 3.5 < max(map(squared_norm, theirs.points))
