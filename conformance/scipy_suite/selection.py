"""Which of scipy's tests run. A name that the installed scipy lacks has no effect."""

import scipy
from numpy.lib import NumpyVersion

# Every test of the other three modules runs. test_optimize.py covers all of scipy.optimize, and these are its
# tests that reach SLSQP or trust-constr through `minimize`.
FROM_TEST_OPTIMIZE = {
    "TestAnnotations::test_callable_annotations",
    "TestOptimizeResultAttributes::test_attributes_present",
    "TestOptimizeSimple::test_duplicate_evaluations",
    "TestOptimizeSimple::test_callback_stopiteration",
    "TestOptimizeSimple::test_finite_differences_hess",
    "TestOptimizeSimple::test_minimize_automethod",
    "TestOptimizeSimple::test_minimize_callback_copies_array",
    "TestOptimizeSimple::test_minimize_invalid_bounds",
    "TestOptimizeSimple::test_minimize_tol_parameter",
    "TestOptimizeSimple::test_nan_values",
    "TestOptimizeSimple::test_no_increase",
    "TestOptimizeSimple::test_respect_maxiter",
    "TestOptimizeSimple::test_respect_maxiter_trust_constr_ineq_constraints",
    "TestOptimizeSimple::test_slsqp_respect_bounds",
    "TestWorkers::test_equal_bounds",
    "TestWorkers::test_smoke",
    "test_all_bounds_equal",
    "test_eb_constraints",
    "test_equal_bounds",
    "test_minimize_maxiter_noninteger",
    "test_minimize_multiple_constraints",
    "test_result_x_shape_when_len_x_is_one",
    "test_sparse_hessian",
    "test_x_overwritten_user_function",
}

# Tests of scipy's own implementation, which another solver need not pass, and what each demands.
EXCLUDED = {
    "test_minimize_constrained": {
        "TestTrustRegionConstr::test_raise_exception": "trust-constr's wording for refusing to difference twice",
        "TestTrustRegionConstr::test_issue_9044": "nit == 1, although x0 is already optimal",
        "test_gh20665_too_many_constraints": "an error for three equalities in two variables, which (-1, 1) solves",
        "test_issue_18882": "failure where a constraint's gradient vanishes at x0, though (0, 4) solves the problem",
    },
    "test_constraint_conversion": {
        "TestNewToOldSLSQP::test_warn_mixed_constraints": "a warning about the cost of SLSQP's constraint conversion",
        "TestNewToOldSLSQP::test_warn_ignored_options": "a warning that keep_feasible is ignored; we honour it",
    },
    # A class's name stands for all its tests, and "*::" for a test of every class.
    "test_least_squares": {
        "TestDogbox": "the same tests as TestTRF, since scipy's method names all mean our default",
        "TestLM": "the same tests as TestTRF, or errors for what MINPACK lacks, such as bounds and sparse Jacobians",
        "*::test_x_scale_options": "errors for values of x_scale, which we ignore",
        "*::test_x_scale_jac_scale": "an error for x_scale='jac' with a LinearOperator; we ignore x_scale",
        "*::test_incorrect_options_usage": "errors for entries of tr_options, which we ignore",
        "*::test_exact_tr_solver": "an error for a value of tr_solver, which we ignore",
        "*::test_wrong_parameters": "errors for values of tr_solver and tr_options, which we ignore",
        "*::test_linear_operator": "an error for tr_solver='exact' with a LinearOperator; we ignore tr_solver",
        "*::test_error_raised_when_all_tolerances_below_eps": "an error for tolerances that we ignore",
        "test_small_tolerances_for_lm": "an error for tolerances that MINPACK cannot take",
        "*::test_full_result": "nfev < 10, where ours counts the calls for finite differences too",
        "*::test_full_result_single_fev": "nfev == 1, where ours counts the calls for finite differences too",
        "*::test_bvp": "nfev < 100 for 100 variables, where ours counts the calls for finite differences too",
        "*::test_numerical_jac": "the same nfev with a given pattern as without; ours counts the calls that detect it",
        "*::test_workers": "the same nfev with workers, where one call more checks that they compute the same",
        "*::test_options": "x within 1e-15 of zero, which scipy's first trust radius hits exactly",
        "test_gh_18793_and_19351": "status == 1, which names one of scipy's stopping tests",
    },
    "test_minpack": {
        "TestCurveFit::test_full_output": "MINPACK's internal arrays fjac, ipvt and qtf",
        "TestCurveFit::test_gh4555b": "pcov to 2e-7 of what MINPACK once returned, which is itself further from exact",
        "TestCurveFit::test_pcov": "an all-infinite pcov for one unused parameter, where the others keep their errors",
        "TestCurveFit::test_bounds": "an error for bounds with method='lm', which for us means the default",
    },
    "test_optimize": {
        "TestOptimizeSimple::test_minimize_invalid_bounds": "scipy's wording for bounds of the wrong length",
        "TestOptimizeSimple::test_minimize_tol_parameter": "a worse answer at tol=1, where our first step is exact",
        "test_all_bounds_equal": "the wording of the messages that minimize writes before it would call SLSQP",
    },
}
if NumpyVersion(scipy.__version__) < "1.16.0":
    EXCLUDED["test_slsqp"] = {
        "TestSLSQP::test_parameters_stay_within_bounds": "a warning that SLSQP stepped outside the bounds; we never do",
    }
